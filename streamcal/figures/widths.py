"""Cuts through a profile's core, and the width and place of that core."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from streamcal.arrays import Floats
from streamcal.model.estimate import Estimate, model_of

_OVERSAMPLE = 8
AXES = ("AL", "AC")


@dataclass(frozen=True)
class Cut:
    """Values along one axis, at `pixels` from the source's location. `centre` is the core's, on that axis."""

    pixels: Floats
    values: Floats
    centre: float

    def fwhm(self) -> float:
        """Between the outermost crossings of half the peak; NaN if the window does not reach them."""
        half = self.values.max() / 2
        above = np.flatnonzero(self.values > half)
        if not len(above) or above[0] == 0 or above[-1] == len(self.values) - 1:
            return math.nan
        rising, falling = [above[0] - 1, above[0]], [above[-1] + 1, above[-1]]
        left, right = (np.interp(half, self.values[pair], self.pixels[pair]) for pair in (rising, falling))
        return float(right - left)


@dataclass(frozen=True)
class View:
    """An oversampled profile, and its cuts: AL, then AC if it has that axis."""

    image: Floats
    cuts: list[Cut]

    def fwhm(self) -> float:
        """Of a PSF: the diameter of a disc as large as all that lies within its contour at half the peak."""
        above = self.image > self.image.max() / 2
        if above[[0, -1]].any() or above[:, [0, -1]].any():
            return math.nan
        area = math.prod(float(cut.pixels[1] - cut.pixels[0]) for cut in self.cuts)
        return 2 * math.sqrt(ndimage.binary_fill_holes(above).sum() * area / math.pi)


def view(solution: Estimate, where: Mapping[str, float] | None = None) -> View:
    image, geometry = solution.image(_OVERSAMPLE, **(where or {})), model_of(solution).spec.geometry
    # The centroid of what stands above half the peak. The highest point would jump about on a flat top.
    core = np.maximum(image - image.max() / 2, 0) + 1e-300
    centre = np.array([np.average(index, weights=core) for index in np.indices(image.shape)])
    cuts = []
    for axis, (length, binning) in enumerate(
        zip(image.shape, (geometry.bin_al, geometry.bin_ac), strict=False)
    ):
        points = np.repeat(centre[:, None], length, axis=1)
        points[axis] = np.arange(length)
        step, values = binning / _OVERSAMPLE, ndimage.map_coordinates(image, points, order=1)
        cuts.append(
            Cut((points[axis] - length // 2) * step, values, float(centre[axis] - length // 2) * step)
        )
    return View(image, cuts)
