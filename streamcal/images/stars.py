"""Pick an image's isolated, unsaturated stars, and cut their windows."""

import math
from collections import Counter
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from streamcal.arrays import Array, Floats
from streamcal.images import shapes
from streamcal.images.detection import Sky, Sources, stellar_width
from streamcal.images.frames import Pixels

_MOST_MASKED = 0.1


@dataclass(frozen=True)
class Stars:
    """Stamps are [star, y, x], centred on (`row`, `column`). `source` indexes the image's sources."""

    source: Array
    row: Array
    column: Array
    x: Floats
    y: Floats
    fwhm: Floats
    samples: Array
    variance: Array
    background: Floats


class Selection:
    """The sources that are still in the running. `dropped` counts each of the others under one reason."""

    def __init__(self, sources: Sources, pixels: Pixels, sky: Sky, dropped: Counter[str]) -> None:
        self._sources, self._pixels, self._sky, self._dropped = sources, pixels, sky, dropped
        self._index = np.arange(len(sources.x))
        self._x, self._y = sources.x, sources.y
        self._sigma = math.nan
        self.verdicts = np.full(len(sources.x), "star", object)

    def __len__(self) -> int:
        return len(self._index)

    def keep(self, verdicts: ArrayLike, reason: str) -> None:
        wanted = np.asarray(verdicts, bool)
        self._dropped[reason] += len(wanted) - int(np.count_nonzero(wanted))
        self.verdicts[self._index[~wanted]] = reason
        self._index, self._x, self._y = self._index[wanted], self._x[wanted], self._y[wanted]

    def find_seeing(self, min_snr: float) -> float | None:
        """Drop all that is plainly no star. Gives the FWHM of the rest, if there are any."""
        sources = self._sources
        self.keep(sources.snr[self._index] >= min_snr, "faint")
        self.keep(~sources.sharp[self._index] & (sources.width[self._index] > 0), "cosmic ray")
        if not len(self):
            return None
        width = stellar_width(sources.width[self._index], sources.snr[self._index])
        half = math.ceil(2 * width)
        self.keep(~self._cut(self._pixels.saturated, half).any(axis=(1, 2)), "saturated")
        self.keep(np.abs(np.log(sources.width[self._index] / width)) < 0.6, "not star-shaped")
        self._sigma = width / shapes.SIGMA_TO_FWHM
        for _ in range(2):
            found = self._measure(half)
            self._x, self._y = np.rint(self._x) + found.x, np.rint(self._y) + found.y
            self.keep(
                good := (np.hypot(found.x, found.y) < 1 + self._sigma) & (found.sigma > 0), "not star-shaped"
            )
            if not len(self):
                return None
            self._sigma = stellar_width(found.sigma[good], found.snr[good])
        return self._sigma * shapes.SIGMA_TO_FWHM

    def cut(self, size: int) -> Stars:
        """Call after `find_seeing`."""
        half, (n_rows, n_columns) = size // 2, self._pixels.bad.shape
        row, column = self._centres()
        self.keep(
            (np.minimum(row, column) >= half) & (row < n_rows - half) & (column < n_columns - half), "edge"
        )
        self.keep(~self._cut(self._pixels.saturated, half).any(axis=(1, 2)), "saturated")
        in_core = self._cut(self._pixels.bad, min(half, math.ceil(3 * self._sigma))).any(axis=(1, 2))
        self.keep(~in_core & (self._cut(self._pixels.bad, half).mean(axis=(1, 2)) <= _MOST_MASKED), "masked")

        self.keep(~shapes.has_spike(*self._stamps(half), self._sigma), "cosmic ray")
        found = self._measure(half)
        alone = [
            not shapes.has_company(stamp, variance, x, y, self._sigma)
            for stamp, variance, x, y in zip(*self._stamps(half), found.x, found.y, strict=True)
        ]
        self.keep(np.array(alone, bool) & (found.sigma > 0), "not alone")
        if len(self):
            places = 2 * self._x / n_columns - 1, 2 * self._y / n_rows - 1
            self.keep(shapes.on_locus(self._measure(half), *places, self._sigma), "not star-shaped")
        if len(self):
            self.keep(~shapes.border_excess(*self._stamps(half), self._measure(half).flux), "not alone")

        (row, column), found, samples = (
            self._centres(),
            self._measure(half),
            self._cut(self._sky.residual, half),
        )
        variance = self._cut(self._sky.variance, half)
        variance += _starlight(samples, variance)
        samples[self._cut(self._pixels.bad, half)] = np.nan
        fwhm, level = found.sigma * shapes.SIGMA_TO_FWHM, self._sky.level[row, column].astype(float)
        return Stars(
            self._index, row, column, column + found.x, row + found.y, fwhm, samples, variance, level
        )

    def _centres(self) -> tuple[Array, Array]:
        return np.rint(self._y).astype(int), np.rint(self._x).astype(int)

    def _cut(self, image: Array, half: int) -> Array:
        """Beyond the image's edge, its last pixels repeat."""
        rows, columns = (
            np.clip(centre[:, None] + np.arange(-half, half + 1), 0, length - 1)
            for centre, length in zip(self._centres(), image.shape, strict=True)
        )
        return np.asarray(image[rows[:, :, None], columns[:, None, :]])

    def _stamps(self, half: int) -> tuple[Array, Array]:
        stamps = self._cut(self._sky.residual, half)
        if (bad := self._cut(self._pixels.bad, half)).any():
            # A hole would make its neighbours look like peaks.
            stamps[bad] = ndimage.median_filter(stamps, (1, 3, 3))[bad]
        return stamps, self._cut(self._sky.variance, half) + np.maximum(stamps, 0)

    def _measure(self, half: int) -> shapes.Moments:
        return shapes.moments(*self._stamps(half), self._sigma)


def _starlight(stamps: Array, sky_variance: Array) -> Array:
    """The star's share of the variance.

    In the wings it comes from a pixel's neighbours. A pixel that set its own weight would count for more when
    its noise is negative, which takes half an electron off every sample of the fit.
    """
    around = (9 * ndimage.uniform_filter(stamps, (1, 3, 3)) - stamps) / 8
    return np.asarray(np.maximum(np.where(around > 3 * np.sqrt(sky_variance), stamps, around), 0))
