"""Square cut-outs of sources, and what can be done to all of them at once. Stamps are [source, y, x]."""

import functools
from dataclasses import dataclass, replace

import numpy as np

from streamcal._ext import sources as kernels
from streamcal._ext.sources import X, Y
from streamcal._ext.stamps import cut
from streamcal.arrays import Array, Floats
from streamcal.images.sky import Sky, chequered

_MOSAIC_CONTRAST = 0.04


@dataclass(frozen=True)
class Stamps:
    """`light` and the sky's `variance` are in the sky's units. Beyond the image's edge, pixels are `bad`.

    `variance` may be (n, 1, 1). Under a colour mosaic, each pixel has been divided by the `response` (n, 4)
    of its place in a block of 2 × 2.
    """

    rows: Array
    columns: Array
    light: Array
    variance: Array
    bad: Array
    response: Array | None = None

    @classmethod
    def cut(cls, sky: Sky, x: Floats, y: Floats, half: int) -> "Stamps":
        rows, columns = (np.rint(place).astype(int) for place in (y, x))
        corners, side = _corners(rows, columns, half), 2 * half + 1
        bad = cut_mask(sky.bad[None], corners, side, True) | cut_mask(
            sky.saturated[None], corners, side, True
        )
        return cls(rows, columns, cut(sky.light[None], corners, side, 0), sky.variance_on(corners, side), bad)

    @property
    def half(self) -> int:
        return int(self.light.shape[1] // 2)

    @property
    def corners(self) -> Array:
        return _corners(self.rows, self.columns, self.half)

    @property
    def central_variance(self) -> Array:
        middle = self.variance.shape[1] // 2
        return self.variance[:, middle, middle]

    def divided(self, response: Array) -> "Stamps":
        """By a further response, (4,) or (n, 4)."""
        response = np.broadcast_to(response, (len(self.rows), 4)).astype(np.float32)
        each = chequered(response, self.corners, self.light.shape[1])
        whole = response if self.response is None else response * self.response
        return replace(self, light=self.light / each, variance=self.variance / each**2, response=whole)

    def by_phase(self, values: Array) -> Floats:
        """(n, 4) sums over the pixels of each place in a block."""
        places = chequered(np.eye(4, dtype=np.float32), np.zeros((4, 3), int), values.shape[1]).reshape(4, -1)
        first = 2 * ((self.rows - self.half) & 1) + ((self.columns - self.half) & 1)
        sums = values.reshape(len(values), -1) @ places.T
        return np.asarray(np.take_along_axis(sums, np.arange(4) ^ first[:, None], axis=1), float)

    def offsets(self, shapes: Floats) -> Floats:
        """(n, 2): y and x from the central pixel."""
        return np.column_stack([shapes[:, Y] - self.rows, shapes[:, X] - self.columns])

    def fitted(self, light: Array, shapes: Floats, snr: Floats, adapt: bool) -> Floats:
        """`shapes`, which are on the image, after a Gaussian fit to `light`. FLUX is NaN on failure."""
        corners, shapes = np.column_stack([self.columns, self.rows]) - self.half, shapes.copy()
        shapes[:, [X, Y]] -= corners
        kernels.stamp_moments(
            np.ascontiguousarray(light, "f4"), shapes, np.clip(0.1 / snr, 3e-4, 3e-3), adapt
        )
        shapes[:, [X, Y]] += corners
        return shapes


def mosaic_response(stamps: Stamps, shapes: Floats, fwhm: float, is_named: bool) -> Floats | None:
    """The response to stars of the four pixels in a block, if it is not the same for all."""
    axis = np.arange(-stamps.half, stamps.half + 1) - stamps.offsets(shapes)[:, :, None]
    down, across = np.exp(-0.5 * (axis / max(fwhm, 2)) ** 2).swapaxes(0, 1).astype(np.float32)
    sums = stamps.by_phase(stamps.light * down[:, :, None] * across[:, None])
    if not len(sums := sums[sums.sum(axis=1) > 0]):
        return None
    shares = sums / sums.mean(axis=1, keepdims=True)
    response = shares.mean(axis=0)
    error = shares.std(axis=0).mean() / np.sqrt(len(shares) - 2) if len(shares) > 2 else 0.2 / fwhm
    is_seen = np.abs(response - 1).max() > max(_MOSAIC_CONTRAST, 5 * error)
    return np.maximum(response, 0.05) if is_named or is_seen else None


def cut_mask(planes: Array, corners: Array, side: int, fill: bool) -> Array:
    return cut(planes.view(np.uint8), corners, side, fill).view(bool)


def _corners(rows: Array, columns: Array, half: int) -> Array:
    return np.column_stack([np.zeros_like(rows), rows - half, columns - half])


def blurred(stamps: Array, sigma: float | None = None) -> Array:
    """By a Gaussian, or else as `kernels.smoothed` does."""
    n, side, _ = stamps.shape
    matrix = _blur(side, sigma)
    return np.asarray(matrix @ (stamps.reshape(-1, side) @ matrix).reshape(n, side, side))


@functools.cache
def blurred_noise(sigma: float | None) -> float:
    """What `blurred` leaves of white noise."""
    return float(np.square(_blur(31, sigma)[15]).sum())


@functools.lru_cache(maxsize=64)
def _blur(side: int, sigma: float | None) -> Array:
    distance = np.abs(np.subtract.outer(np.arange(side), np.arange(side)))
    if sigma is None:
        return np.asarray(np.maximum(2 - distance, 0) / 4, np.float32)
    values = np.exp(-0.5 * (distance / sigma) ** 2) / (np.sqrt(2 * np.pi) * sigma)
    return np.asarray(np.where(distance < 4 * sigma, values, 0), np.float32)
