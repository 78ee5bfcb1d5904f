"""Square cut-outs of sources, and what can be done to all of them at once. Stamps are [source, y, x]."""

import functools
from dataclasses import dataclass, replace

import numpy as np

from streamcal._ext import sources as kernels
from streamcal._ext.sources import X, Y
from streamcal.arrays import Array, Floats
from streamcal.images.sky import Sky, phases

_MOSAIC_CONTRAST = 0.04


@dataclass(frozen=True)
class Stamps:
    """`light` and the sky's `variance` are in the sky's units. Beyond the image's edge, pixels are `bad`.

    Under a colour mosaic, each pixel has been divided by the `response` (n, 4) of its place in `phases`.
    """

    rows: Array
    columns: Array
    light: Array
    variance: Array
    bad: Array
    phases: Array | None = None
    response: Array | None = None

    @classmethod
    def cut(cls, sky: Sky, x: Floats, y: Floats, half: int) -> "Stamps":
        centres = [np.rint(place).astype(int) for place in (y, x)]
        wanted = [centre[:, None] + np.arange(-half, half + 1) for centre in centres]
        rows, columns = (one.clip(0, length - 1) for one, length in zip(wanted, sky.light.shape, strict=True))
        index = (rows * sky.light.shape[1])[:, :, None] + columns[:, None]
        bad = sky.bad.take(index) | sky.saturated.take(index)
        bad |= (rows != wanted[0])[:, :, None] | (columns != wanted[1])[:, None]
        return cls(*centres, np.where(bad, 0, sky.light.take(index)), sky.variance_at(rows, columns), bad)

    @property
    def half(self) -> int:
        return int(self.light.shape[1] // 2)

    def divided(self, response: Array) -> "Stamps":
        """By a further response, (4,) or (n, 4)."""
        axis = np.arange(-self.half, self.half + 1)
        places = phases(self.rows[:, None] + axis, self.columns[:, None] + axis)
        response = np.broadcast_to(response, (len(places), 4)).astype(np.float32)
        each = response[np.arange(len(places))[:, None, None], places]
        whole = response if self.response is None else response * self.response
        return replace(
            self, light=self.light / each, variance=self.variance / each**2, phases=places, response=whole
        )

    def by_phase(self, values: Array) -> Floats:
        """(n, 4) sums."""
        sums = np.stack([values[:, i::2, j::2].sum(axis=(1, 2)) for i, j in np.ndindex(2, 2)], axis=1)
        first = 2 * ((self.rows - self.half) & 1) + ((self.columns - self.half) & 1)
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


def shifters(offsets: Floats, side: int) -> Array:
    """(2, n, side, side): S[0] @ stamp @ S[1].T moves a source from `offsets` to the centre.

    The periodic sinc is orthogonal, so that the transpose moves it back, and white noise stays white.
    """
    angles = np.pi * (np.arange(1 - side, side) + offsets.T[:, :, None]) + 1e-9
    taps = (np.sin(angles) / (side * np.sin(angles / side))).astype(np.float32)
    return np.asarray(taps.take(np.subtract.outer(np.arange(side), np.arange(side)) + side - 1, axis=2))


def blurred(stamps: Array, sigma: float | None = None) -> Array:
    """By a Gaussian, or else as `kernels.smoothed` does."""
    n, side, _ = stamps.shape
    matrix = _blur(side, sigma)
    return np.asarray(matrix @ (stamps.reshape(-1, side) @ matrix).reshape(n, side, side))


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
