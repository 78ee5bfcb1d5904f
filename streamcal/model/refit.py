"""Each window's own location, flux, background and width, against a known profile."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from streamcal._ext import refit as kernel
from streamcal._ext.sampler import Sampler
from streamcal.arrays import Array, Floats
from streamcal.model.spec import Geometry
from streamcal.model.windows import Windows

# The columns of `Fits.values`. The first four are what a table can get wrong, and the order of its errors.
AL, AC, FLUX, BACKGROUND, WIDTH_AL, WIDTH_AC = range(kernel.N_VALUES)
EVERYTHING = (True, True, True, True)


@dataclass(frozen=True)
class Noise:
    """What sets a sample's variance, besides its window. `slope`: see `table_variance` in ext/simd.h."""

    read_noise: float
    error_floor: float = 0.0
    slope: float = 0.0


@dataclass(frozen=True, eq=False)
class Fits:
    """One row a window, all NaN where the fit failed."""

    columns: Floats

    @classmethod
    def of(
        cls,
        sampler: Sampler,
        amplitudes: Floats,
        windows: Windows,
        noise: Noise,
        free: Sequence[bool] = EVERYTHING,
    ) -> "Fits":
        fitter = kernel.Refitter(
            sampler, windows.head, noise.read_noise, noise.error_floor, noise.slope, free
        )
        return cls(fitter.fit(windows.records, amplitudes))

    def __getitem__(self, index: Array) -> "Fits":
        return Fits(self.columns[index])

    @property
    def values(self) -> Floats:
        return self.columns[:, : kernel.N_VALUES]

    @property
    def variances(self) -> Floats:
        return self.columns[:, kernel.N_VALUES : 2 * kernel.N_VALUES]

    @property
    def flux_by_background(self) -> Floats:
        """The change of the flux when the background is held one electron above its fitted value."""
        return self.columns[:, kernel.FLUX_BY_BACKGROUND]

    @property
    def chi2(self) -> Floats:
        """With the widths fitted too."""
        return self.columns[:, kernel.CHI2]

    @property
    def dof(self) -> Floats:
        return self.columns[:, kernel.DOF]

    @property
    def noise_slope(self) -> Floats:
        return self.columns[:, kernel.NOISE_SLOPE]

    @property
    def peak(self) -> Floats:
        """In electrons."""
        return self.columns[:, kernel.PEAK]

    def applied(self, windows: Windows) -> Windows:
        """The windows at their fitted locations and fluxes, less their fitted backgrounds."""
        result, values = windows.copy(), self.values
        fitted = np.isfinite(values[:, FLUX])
        for field, column in ((result.source_al, AL), (result.source_ac, AC), (result.flux, FLUX)):
            np.copyto(field, values[:, column], where=fitted)
        result.subtract(np.where(fitted, values[:, BACKGROUND], 0))
        return result


def with_first_locations(block: Windows, geometry: Geometry) -> Windows:
    """Where the table has no location, the centroid of the brighter part of the window."""
    if (errors := block.errors) is None or not np.isinf(errors[:, [AL, AC]]).any():
        return block
    block = block.copy()
    images = block.samples.reshape(len(block), geometry.n_al, geometry.n_ac)
    images = np.fmax(images - np.fmin.reduce(images, axis=(1, 2), keepdims=True), 0)
    for axis, field, binning in (
        (AL, block.source_al, geometry.bin_al),
        (AC, block.source_ac, geometry.bin_ac),
    ):
        sums = images.sum(axis=2 - axis)
        weights = np.maximum(sums - 0.7 * sums.min(axis=1)[:, None] - 0.3 * sums.max(axis=1)[:, None], 0)
        places = (np.arange(sums.shape[1]) - (sums.shape[1] - 1) / 2) * binning
        centroids = (weights * places).sum(axis=1) / np.maximum(weights.sum(axis=1), 1e-30)
        np.copyto(field, centroids, where=np.isinf(errors[:, axis]))
    return block
