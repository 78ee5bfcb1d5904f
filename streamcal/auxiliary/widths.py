"""The AC FWHM of one device's windows, in narrow bins of AC rate and in constant memory."""

from dataclasses import dataclass, field

import numpy as np
from numpy.polynomial import chebyshev

from streamcal.arrays import Array, Floats, groups
from streamcal.model.spec import Geometry

BIN_PIXEL_S = 0.025
FEWEST_WINDOWS = 6  # in a bin; with fewer, a bad one cannot be told from the rest

_GROUP = 64  # windows that are screened together
_REACH_PIXELS = 4.0  # holds both half-maximum points up to a smear of 7 pixels
_ROUNDS = 3
_TRUSTED_SHARE = 0.7
_OUTLIER = 3.5  # times the median misfit
_HARMLESS = 0.05  # a misfit, as a share of the flux, that an extreme colour alone can give


@dataclass(frozen=True)
class Curve:
    """One entry a bin: the mean AC rate in pixel/s, the FWHM in pixels, and the windows behind them."""

    rate: Floats
    fwhm: Floats
    count: Array


@dataclass
class _Bin:
    """`normal` holds the sums of products of the polynomial's terms and the samples."""

    waiting: Floats
    normal: Floats
    rate_sum: float = 0.0
    count: int = 0
    n_outliers: int = 0


@dataclass
class Widths:
    """A window is held as one record: its AC rate, its AC location, then its profile summed along scan."""

    geometry: Geometry
    _bins: dict[int, _Bin] = field(default_factory=dict)

    @property
    def _degree(self) -> int:
        # Binned samples leave gaps between their phases, across which a high degree would swing.
        return 12 if self.geometry.bin_ac == 1 else 6

    def add(self, rate: Floats, source_ac: Floats, profiles: Floats) -> None:
        records = np.column_stack([rate, source_ac, profiles])
        for number, index in groups(np.floor(rate / BIN_PIXEL_S).astype(int)):
            empty = _Bin(records[:0].copy(), np.zeros((self._degree + 2, self._degree + 2)))
            found = self._bins.setdefault(number, empty)
            waiting = np.concatenate([found.waiting, records[index]])
            # Some stay behind, so that the last group is never too small to screen.
            while len(waiting) >= _GROUP + 2 * FEWEST_WINDOWS:
                found, waiting = self._folded(found, waiting[:_GROUP]), waiting[_GROUP:]
            found.waiting = waiting.copy()
            self._bins[number] = found

    def curve(self) -> tuple[Curve, int]:
        """The bins that show a FWHM, and the number of outliers in all bins. More windows may follow."""
        rows, n_outliers = [], 0
        for _, found in sorted(self._bins.items()):
            if len(found.waiting) >= FEWEST_WINDOWS:
                whole = self._folded(found, found.waiting)
                n_outliers += whole.n_outliers
                rows.append((whole.rate_sum / whole.count, _fwhm(_solve(whole.normal)), whole.count))
        rate, fwhm, count = np.array([row for row in rows if np.isfinite(row[1])]).reshape(-1, 3).T
        return Curve(rate, fwhm, count.astype(int)), n_outliers

    def _folded(self, found: _Bin, records: Floats) -> _Bin:
        n_ac, binning = self.geometry.n_ac, self.geometry.bin_ac
        x = ((np.arange(n_ac) - (n_ac - 1) / 2) * binning - records[:, 1:2]) / _REACH_PIXELS
        rows = np.concatenate([chebyshev.chebvander(x, self._degree), records[:, 2:, None]], axis=2)
        rows *= (np.abs(x) <= 1)[:, :, None]
        normals = rows.swapaxes(1, 2) @ rows
        # A window with its light in the wrong place would drag a first fit along, but not a median.
        misfit = np.linalg.norm(records[:, 2:] - np.median(records[:, 2:], axis=0), axis=1)
        for _ in range(_ROUNDS):
            trusted = misfit <= np.quantile(misfit, _TRUSTED_SHARE)
            misfit = np.linalg.norm(rows @ np.append(_solve(normals[trusted].sum(axis=0)), -1), axis=1)
        good = misfit <= max(_OUTLIER * np.median(misfit), _HARMLESS)
        return _Bin(
            found.waiting,
            found.normal + normals[good].sum(axis=0),
            found.rate_sum + float(records[good, 0].sum()),
            found.count + int(good.sum()),
            found.n_outliers + int(np.sum(~good)),
        )


def _solve(normal: Floats) -> Floats:
    """A slight penalty on the high terms keeps the polynomial tame where the samples leave gaps."""
    size = len(normal) - 1
    penalty = 1e-3 * (np.arange(1, size + 1) / size) ** 4 * max(normal[0, 0] / size, 1)
    return np.asarray(np.linalg.solve(normal[:-1, :-1] + np.diag(penalty), normal[:-1, -1]), dtype=float)


def _fwhm(coefficients: Floats) -> float:
    """Between the half-maximum points next to the maximum; NaN if one of them is out of reach."""
    v = np.linspace(-_REACH_PIXELS, _REACH_PIXELS, 401)
    values = chebyshev.chebval(v / _REACH_PIXELS, coefficients)
    peak = int(np.where(np.abs(v) <= _REACH_PIXELS / 2, values, -np.inf).argmax())
    half, width = values[peak] / 2, 0.0
    for side in (values[peak:], values[peak::-1]):
        if not (beyond := int((side < half).argmax())):
            return np.nan
        width += beyond - (half - side[beyond]) / (side[beyond - 1] - side[beyond])
    return float(width * (v[1] - v[0]))
