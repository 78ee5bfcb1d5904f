"""The sources of an image, with their positions, sizes and shapes."""

import math
from dataclasses import dataclass

import numpy as np

from streamcal._ext import sources as kernels
from streamcal._ext.sources import BAD_SHARE, FLUX, XX, XY, YY, X, Y
from streamcal.arrays import Array, Floats
from streamcal.images.grids import Box, Mapper, tiles
from streamcal.images.sky import SMOOTHED_NOISE, Sky

SIGMA_TO_FWHM = math.sqrt(8 * math.log(2))
BLUR = 0.5  # pixels²: the variance that `kernels.smoothed` adds
_TILE, _MARGIN = 1536, 96
_WIDEST_SIGMA = 30.0
# In σ of the smoothed image: where a source ends, and how far a peak must rise above that or its saddle.
_LIT_SIGMA, _PEAK_SIGMA = 2.5, 5.0
_SHALLOW = 0.7  # a peak whose saddle has more than this share of its height is a bump on a ring or a trail
_THINNEST = 0.16  # pixels²: the variance across a track; a star of FWHM 0.7 pixels has more
_SHARPEST = 0.06  # of the peak, one pixel away. A Gaussian of FWHM 0.8 pixels keeps more.


@dataclass(frozen=True)
class Sources:
    """`shapes` (n, N_SHAPE) are the Gaussians that fit the smoothed image best, which is well sampled.

    `snr` is that of their flux against the noise of the sky alone, and so needs no gain.
    `footprints` is an image, true on the pixels of any source.
    """

    footprints: Array
    shapes: Floats
    snr: Floats
    is_measured: Array
    is_sharp: Array
    is_saturated: Array

    @property
    def x(self) -> Floats:
        return self.shapes[:, X]

    @property
    def y(self) -> Floats:
        return self.shapes[:, Y]

    @property
    def bad_share(self) -> Floats:
        return self.shapes[:, BAD_SHARE]

    def star_length(self) -> float:
        """A rough FWHM along the longer axis, from the sources of the highest peaks that are no defects."""
        shapes = self.shapes[self.is_measured & ~self.is_sharp & (self.snr > 15)]
        if not len(shapes):
            return math.inf
        shapes = shapes[np.argsort(-shapes[:, FLUX] / sigma_of(shapes))[: max(10, len(shapes) // 3)]]
        middle = (shapes[:, XX] + shapes[:, YY]) / 2
        longer = middle + np.hypot(shapes[:, XX] - middle, shapes[:, XY])
        return float(fwhm_of(np.sqrt(np.percentile(longer, 40))))


def sigma_of(shapes: Floats) -> Floats:
    """On the smoothed image."""
    return np.asarray(np.maximum(shapes[:, XX] * shapes[:, YY] - shapes[:, XY] ** 2, 1e-4) ** 0.25)


def fwhm_of(sigma: Floats) -> Floats:
    """Without the smoothing."""
    return np.asarray(SIGMA_TO_FWHM * np.sqrt(np.maximum(sigma**2 - BLUR, 0.05)))


def detect(sky: Sky, each: Mapper) -> Sources:
    footprints = np.zeros(sky.light.shape, bool)
    found = list(
        each(lambda tile: _in_tile(sky, tile[0], tile[1], footprints), tiles(sky.light.shape, _TILE, _MARGIN))
    )
    return Sources(footprints, *map(np.concatenate, zip(*found, strict=True)))


def _in_tile(sky: Sky, box: Box, own: Box, footprints_out: Array) -> tuple[Array, ...]:
    light, noise = np.ascontiguousarray(sky.light[box]), sky.noise_over(box)
    smooth = kernels.smoothed(light)
    lit = np.flatnonzero(smooth > _LIT_SIGMA * SMOOTHED_NOISE * sky.correlation * noise)
    labels, peaks, meets, saddles, sums = kernels.basins(smooth, lit[np.argsort(-smooth.ravel()[lit])])
    rows, columns = peaks.T
    heights, sigma = smooth[rows, columns], SMOOTHED_NOISE * sky.correlation * noise[rows, columns]
    stands = heights - saddles > _PEAK_SIGMA * sigma
    owners = _owners(stands, meets)
    is_sharp = np.zeros_like(stands)
    is_sharp[stands] = _is_sharp(light, rows[stands], columns[stands], noise[rows[stands], columns[stands]])
    stands &= ~_lobes(stands & ~is_sharp, owners, meets, saddles / heights[owners[meets]], sums, peaks)
    stands &= saddles < _SHALLOW * heights
    owners = _owners(stands, meets)

    inside = (
        (own[0].start <= rows) & (rows < own[0].stop) & (own[1].start <= columns) & (columns < own[1].stop)
    )
    chosen = np.flatnonzero(stands & inside).astype(np.intc)
    first = _first_guess(sums, owners, rows, columns, chosen)
    saturated = labels[sky.saturated[box]]
    is_saturated = np.isin(chosen, owners[saturated[saturated >= 0]])
    footprints_out[box][own] = np.append(stands[owners], False).take(labels[own])
    labels[sky.bad[box]] = kernels.BAD_PIXEL
    shapes = first.copy()
    tolerances = np.clip(2 * sigma[chosen] / heights[chosen], 4e-3, 0.3).astype(float)
    kernels.moments(smooth, labels, owners, chosen, shapes, tolerances, _WIDEST_SIGMA)
    moved = np.hypot(*(shapes - first)[:, [X, Y]].T)
    is_measured = (shapes[:, FLUX] > 0) & (moved < 1 + 2 * sigma_of(first))
    shapes[~is_measured] = first[~is_measured]

    rows, columns = rows[chosen], columns[chosen]
    # The weight on the image itself is wider than on the smoothed one.
    width = sigma_of(shapes) ** 2
    snr = shapes[:, FLUX] * np.sqrt(width + BLUR) / (math.sqrt(4 * math.pi) * width * noise[rows, columns])
    middle = (shapes[:, XX] + shapes[:, YY]) / 2
    spread = np.hypot(shapes[:, XX] - middle, shapes[:, XY])
    is_track = is_measured & (middle - spread < BLUR + _THINNEST) & (spread > 0.3 * middle)
    shapes[:, [X, Y]] += box[1].start, box[0].start
    return shapes, snr, is_measured, is_sharp[chosen] | is_track, is_saturated


def _owners(stands: Array, meets: Array) -> Array:
    """For each basin, the one that stands for its source."""
    owners = np.where(stands, np.arange(len(meets), dtype=np.intc), meets)
    while (owners != (further := owners[owners])).any():
        owners = further
    return owners


def _lobes(stands: Array, owners: Array, meets: Array, depths: Array, sums: Floats, peaks: Array) -> Array:
    """Peaks that are parts of a star: most bright sources have one, at the same offset and as bright.

    A jolt to the telescope doubles every star, and its spider cuts a doughnut into arcs.
    """
    light, mains = np.bincount(owners, sums[:, kernels.LIGHT], len(owners)), owners[meets]
    joined = stands & stands[mains] & (depths > 0.05) & (light > 0.1 * light[mains])
    wholes = _owners(~joined, mains)
    tops, totals = np.flatnonzero(stands & ~joined), np.bincount(wholes, light, len(wholes))
    tops = tops[np.argsort(-totals[tops])[:40]]
    tops = tops[totals[tops] > 0.1 * np.median(totals[tops[:5]])] if len(tops) else tops
    lobes, least = np.flatnonzero(joined & np.isin(wholes, tops))[:400], max(3, 0.6 * len(tops))
    if len(np.unique(wholes[lobes])) < least:
        return np.zeros_like(stands)
    places = peaks @ [1j, 1]
    moments = sums[:, kernels.POWER_X] + 1j * sums[:, kernels.POWER_Y] + places * sums[:, kernels.POWER]
    power, x, y = (
        np.bincount(owners, one, len(owners)) for one in (sums[:, kernels.POWER], moments.real, moments.imag)
    )
    centres = (x + 1j * y) / np.maximum(power, 1e-30)
    offsets, ratios = centres - centres[mains], np.log(light[lobes] / light[mains[lobes]])
    own = offsets[lobes]
    apart = np.minimum(np.abs(own[:, None] - own), np.abs(own[:, None] + own))
    alike = (apart < 0.5 + 0.25 * np.abs(own[:, None])) & (np.abs(ratios[:, None] - ratios) < 0.4)
    n_wholes = (alike.astype("f4") @ (wholes[lobes, None] == tops).astype("f4") > 0).sum(axis=1)
    if n_wholes.max() < least:
        return np.zeros_like(stands)
    usual = lobes[alike[np.argmax(n_wholes)]]
    is_near = np.abs(offsets) < 1 + 2 * np.median(np.abs(offsets[usual]))
    return np.asarray(joined & is_near & (depths > 0.4 * np.median(depths[usual])))


def _first_guess(sums: Floats, owners: Array, rows: Array, columns: Array, chosen: Array) -> Floats:
    """The moments of the square of the light, in which wings and faint neighbours count little."""
    power, x, y, xx, xy, yy = sums[:, kernels.POWER :].T
    dx, dy = columns - columns[owners], rows - rows[owners]
    terms = (
        power, x + dx * power, y + dy * power,
        xx + dx * (2 * x + dx * power), xy + dx * y + dy * x + dx * dy * power,
        yy + dy * (2 * y + dy * power),
    )  # fmt: skip
    power, *totals = (np.bincount(owners, term, len(owners))[chosen] for term in terms)
    x, y, xx, xy, yy = (total / power for total in totals)
    shapes = np.zeros((len(chosen), kernels.N_SHAPE))
    shapes[:, X], shapes[:, Y] = columns[chosen] + x, rows[chosen] + y
    shapes[:, [XX, XY, YY]] = 1.5 * np.column_stack([xx - x * x + 0.2, xy - x * y, yy - y * y + 0.2])
    shapes[:, FLUX] = np.bincount(owners, sums[:, kernels.LIGHT], len(owners))[chosen]
    return shapes


def _is_sharp(light: Array, rows: Array, columns: Array, noise: Array) -> Array:
    """Whether the light drops to nothing on both sides of the peak, along a row or a column."""

    def at(down: int, across: int) -> Array:
        places = (rows + down).clip(0, light.shape[0] - 1), (columns + across).clip(0, light.shape[1] - 1)
        return np.asarray(light[places])

    sides = np.minimum(np.maximum(at(-1, 0), at(1, 0)), np.maximum(at(0, -1), at(0, 1)))
    return np.asarray((sides < _SHARPEST * at(0, 0) + noise) & (at(0, 0) > 15 * noise))
