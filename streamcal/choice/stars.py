"""The stars of one frame, as cross-validation takes them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
from scipy import ndimage

from streamcal.arrays import Array, Floats
from streamcal.model.spec import Dependence
from streamcal.model.windows import Windows

N_FOLDS = 5
ERROR_FLOOR = 0.01
MOST_STACKED = 100
# The brightest stars of a frame stand for all, up to this many samples, but no fewer than this many stars.
_MOST_SAMPLES, _ENOUGH_STARS = 200_000, 150


@dataclass(frozen=True, eq=False)
class Stars:
    """Brightest first.

    Attributes
    ----------
    samples, variance : (stars, side²) array
        A masked sample is zero, with an infinite variance.
    places : dict
        Each dependence's values.
    offsets : (stars, 2) array
        The locations in the window, AL and AC.
    flux : (stars,) array
    weights : (stars, side²) array
        What each sample counts for in a fit, with the error floor, outliers and reweighting allowed for.
    """

    samples: Floats
    variance: Floats
    places: dict[str, Floats]
    offsets: Floats
    flux: Floats
    weights: Floats

    @classmethod
    def of(
        cls,
        windows: pa.RecordBatch,
        dependences: Sequence[Dependence],
        interval: float,
        most: int | None = None,
    ) -> "Stars":
        """From a frame's windows as `extract` cuts them, without the reserved ones."""

        def column(name: str) -> Floats:
            if name == "phase":
                return column("time") / interval % 1
            return np.asarray(windows[name].cast(pa.float64()).to_numpy(zero_copy_only=False))

        samples, variance = (
            windows[name].flatten().to_numpy(zero_copy_only=False).reshape(windows.num_rows, -1)
            for name in ("samples", "variance")
        )
        places = {one.name: column(one.name) for one in dependences}
        totals = np.nansum(samples, axis=1)
        usable = ~windows["reserved"].to_numpy(zero_copy_only=False) & (totals > 0)
        usable &= np.isfinite(list(places.values())).all(axis=0)
        ranked = np.flatnonzero(usable)[np.argsort(-totals[usable], kind="stable")]
        kept = ranked[: max(_MOST_SAMPLES // samples.shape[1], _ENOUGH_STARS)][:most]
        good = np.isfinite(samples[kept]) & (variance[kept] > 0)
        values, noise = (
            np.where(good, one[kept], blank).astype(float)
            for one, blank in ((samples, 0), (variance, np.inf))
        )
        offsets = np.column_stack([column("source_al"), column("source_ac")])[kept]
        places = {name: found[kept] for name, found in places.items()}
        return cls(values, noise, places, offsets, values.sum(axis=1), 1 / noise)

    @classmethod
    def join(cls, parts: Sequence["Stars"]) -> "Stars":
        """One after another, and so no longer brightest first."""
        places = {name: np.concatenate([one.places[name] for one in parts]) for name in parts[0].places}
        names = "samples", "variance", "offsets", "flux", "weights"
        arrays = {name: np.concatenate([getattr(one, name) for one in parts]) for name in names}
        return cls(places=places, **arrays)

    def __len__(self) -> int:
        return len(self.flux)

    def __getitem__(self, index: slice | Array) -> "Stars":
        places = {name: values[index] for name, values in self.places.items()}
        arrays = (self.offsets[index], self.flux[index], self.weights[index])
        return Stars(self.samples[index], self.variance[index], places, *arrays)

    @property
    def side(self) -> int:
        return math.isqrt(self.samples.shape[1])

    @property
    def folds(self) -> Array:
        """Dealt out by brightness, so that the folds are alike."""
        return np.arange(len(self)) % N_FOLDS

    def windows(self) -> Windows:
        """Their locations, as the kernels take them."""
        windows = Windows.zeros(len(self), 0, 0)
        windows.source_al[:], windows.source_ac[:] = self.offsets.T
        return windows

    def stack(self) -> Floats:
        """(side, side): the median of the brighter stars, adding up to 1. It assumes no shape."""
        bright = self[: min(max(len(self) // 2, 15), MOST_STACKED)]
        shares = np.where(np.isfinite(bright.variance), bright.samples / bright.flux[:, None], np.nan)
        shares.sort(axis=0)  # NaN goes last; `nanmedian` takes ten times as long
        counts, columns = np.isfinite(shares).sum(axis=0), np.arange(shares.shape[1])
        middle = (shares[(counts - 1) // 2, columns] + shares[counts // 2, columns]) / 2
        median = np.nan_to_num(middle).reshape(self.side, self.side)
        return np.asarray(median / median.sum())

    def weighed_roughly(self, stack: Floats) -> "Stars":
        """With fluxes and weights for a first fit, in which no star and no sample can count for much."""
        known = np.isfinite(self.variance)
        reach = ndimage.maximum_filter(np.abs(stack), 3).ravel()
        flux = self.samples.sum(axis=1) / np.maximum(known @ stack.ravel(), 0.1)
        room = flux[:, None] * reach
        usual = (self.samples - flux[:, None] * stack.ravel()) ** 2 < 25 * self.variance + room**2
        return replace(self, flux=flux, weights=usual / (self.variance + (0.1 * room) ** 2))
