"""The sky's level and noise, measured from the image. Nothing here depends on the image's scale."""

import math
from dataclasses import dataclass, replace

import numpy as np

from streamcal._ext import sources as kernels
from streamcal._ext.stamps import cut
from streamcal.arrays import Array
from streamcal.images.frames import Pixels
from streamcal.images.grids import Box, Mapper, Surface, edges, grown, tiles

SMOOTHED_NOISE = 0.375  # what `kernels.smoothed` leaves of white noise
_CELL = (64, 128)  # pixels; a small image takes the finer mesh, or could not follow a gradient
_FINEST_CELL, _CELL_IN_STARS = 12, 4.5
_COLD_SIGMA, _MOST_COLD = 7.0, 1_000_000
_ROUGH_SIGMA = 0.75
_TILE = 1024
_LIT_SIGMA = 4.0
_EVERYTHING = (slice(None), slice(None))
_QUIETEST = 1e-5  # of the brightest pixels: the noise that a simulated image without any is given
_BLOCK = 8
_FILL = 1e10  # times the noise: no star is so bright


@dataclass(frozen=True)
class Sky:
    """An image without its sky, in units of the sky's typical noise.

    Attributes
    ----------
    light : float32 array
        Zero where `bad`.
    counts : float
        The image's counts to one such unit.
    levels : list of Surface
        Their sum was subtracted.
    noises : list of Surface
        One for all pixels, or one for each of the four in a block of 2 × 2, where their skies differ.
    relative : float32 array or None
        The file's own variance of the sky, if it has one, by which the squares of `noises` are multiplied.
    plane_gain : float or None
        Electrons a unit, if the file's variance includes the stars' own noise.
    correlation : float
        The noise of a sum of pixels, over what it would be if they were independent.
    is_rough : bool
        Whether the level misses nebulae, or steps between amplifiers: see `followed_closely`.
    """

    light: Array
    bad: Array
    saturated: Array
    counts: float
    levels: list[Surface]
    noises: list[Surface]
    relative: Array | None
    plane_gain: float | None
    correlation: float
    is_rough: bool

    @property
    def grain_fwhm(self) -> float:
        """That of a Gaussian which would correlate white noise as much: what resampling made of a pixel."""
        share = min((SMOOTHED_NOISE * self.correlation) ** 2, 0.9)
        return 2.355 * math.sqrt(0.5 * share / (1 - share)) if self.correlation > 1.15 else 0.0

    def noise_over(self, box: Box) -> Array:
        """The σ of a typical pixel in each part of the box."""
        noise = np.maximum(_mean_square(self.noises).over(box), np.float32(1e-3))
        return noise if self.relative is None else noise * np.sqrt(self.relative[box])

    def variance_on(self, corners: Array, side: int) -> Array:
        """On the stamps that `cut` would give. Without a plane or a mosaic, it is (n, 1, 1)."""
        rows, columns = np.clip(corners[:, 1:] + side // 2, 0, np.subtract(self.light.shape, 1)).T
        each = np.column_stack([one.nearest(rows, columns) for one in self.noises]).astype(np.float32) ** 2
        variance = each[:, :, None] if len(self.noises) == 1 else chequered(each, corners, side)
        return variance if self.relative is None else variance * cut(self.relative[None], corners, side, 1)


def chequered(values: Array, corners: Array, side: int) -> Array:
    """Stamps that repeat each one's (4,) values over the image's blocks of 2 × 2."""
    first = 2 * (corners[:, 1] & 1) + (corners[:, 2] & 1)
    turned = np.take_along_axis(values, np.arange(4) ^ first[:, None], axis=1)
    parity = np.arange(side) & 1
    return np.asarray(turned.take(2 * parity[:, None] + parity, axis=1))


def measure_sky(pixels: Pixels, each: Mapper) -> Sky:
    """Takes over the arrays of `pixels`, and changes them."""
    light, bad = pixels.counts, pixels.bad
    _mask_padding(light, bad, pixels.saturated)
    parts, cells = _parts(_is_chequered(light, bad)), _cells(light.shape, _usual_cell(light.shape))

    rough = [_surfaces(light[part], bad[part], cells, 1 if light.size < 1e5 else 2) for part in parts]
    top = float(np.percentile(_sample(light, 150), 99.9)) or float(light.max())
    counts = max(float(np.median([noise.values for _, noise in rough])), _QUIETEST * abs(top)) or 1.0
    for part, (level, _) in zip(parts, rough, strict=True):
        _subtract(light[part], level, each)
    with np.errstate(over="ignore"):
        light /= np.float32(counts)
    if max(light.max(), -light.min()) > _FILL:
        bad |= (light > _FILL) | (light < -_FILL)
    light[bad] = 0

    is_rough = _is_rough(light, bad)

    # The wings of stars would raise the level, and so come off every window.
    noise = Surface(np.maximum(_mean_square([one for _, one in rough]).values / counts, 1e-3), light.shape)
    covered = _covered(light, bad, noise, each)
    final = [_surfaces(light[part], covered[part], cells) for part in parts]
    for part, (level, _) in zip(parts, final, strict=True):
        _subtract(light[part], level, each)
    light[bad] = 0
    levels = [
        first.values / counts + second.values for (first, _), (second, _) in zip(rough, final, strict=True)
    ]
    level = Surface(np.mean(levels, axis=0), light.shape)
    noises, relative, plane_gain = [one for _, one in final], pixels.variance, None
    if relative is not None:
        plane_gain = _leave_sky_variance(relative, light, bad, covered)
        noises = [_relative_noise(light[part], relative[part], covered[part]) for part in parts]
        if plane_gain is not None:
            plane_gain /= max(float(_mean_square(noises).values[0, 0]), 0.1) ** 2
    # Where most of the image is without noise, the floor under `counts` stands in for it.
    floor = 0.1 if np.median([one.values for one in noises]) > 0.1 else 1.0
    noises = [Surface(np.maximum(one.values, floor), light.shape) for one in noises]
    _mask_cold_pixels(light, bad, _mean_square(noises), relative)
    correlation = _correlation(light, covered)
    return Sky(
        light, bad, pixels.saturated, counts, [level], noises, relative, plane_gain, correlation, is_rough
    )


def followed_closely(sky: Sky, star_length: float) -> Sky | None:
    """With a mesh as fine as such stars allow, or None if that is no finer. Changes `sky.light`."""
    light, bad, parts = sky.light, sky.bad, _parts(len(sky.noises) > 1)
    side = max(round(_CELL_IN_STARS * star_length), _FINEST_CELL)
    if 1.5 * side > _usual_cell(light.shape):
        return None
    levels, noises, covered = list(sky.levels), sky.noises, bad
    # Each round finds the sources better, and so takes less of their wings for sky.
    for _ in range(3):
        level = _surfaces(light, covered, _cells(light.shape, side), may_stand_out=True)[0]
        _subtract(light, level)
        light[bad] = 0
        levels.append(level)
        noise = _surfaces(light, covered, _cells(light.shape, 4 * side), 2)[1]
        covered = _covered(light, bad, noise)
    if sky.relative is None:
        cells = _cells(light.shape, _usual_cell(light.shape))
        found = (_surfaces(light[part], covered[part], cells)[1] for part in parts)
        noises = [Surface(np.maximum(one.values, 0.01), light.shape) for one in found]
    else:
        noises = [_relative_noise(light[part], sky.relative[part], covered[part]) for part in parts]
    return replace(
        sky, levels=levels, noises=noises, correlation=_correlation(light, covered), is_rough=False
    )


def _parts(is_chequered: bool) -> list[Box]:
    if not is_chequered:
        return [_EVERYTHING]
    return [(slice(row, None, 2), slice(column, None, 2)) for row, column in np.ndindex(2, 2)]


def _usual_cell(shape: tuple[int, ...]) -> int:
    return int(np.clip(min(shape) // 8, *_CELL))


def _is_rough(light: Array, bad: Array) -> bool:
    """Sources only add light, so patches that lie well below the level show that it is too stiff."""
    cells = _cells(light.shape, 24)
    bounds = (
        np.linspace(0, n, k + 1).round().astype(int) for n, k in zip(light[::3].shape, cells, strict=True)
    )
    level, sigma, share = kernels.cell_statistics(light[::3], bad[::3].view(np.uint8), *bounds)
    is_hollow = (level < -_ROUGH_SIGMA * sigma) & (share > 0.5) & (sigma > 0)
    return bool(np.count_nonzero(is_hollow) > max(2, 0.02 * is_hollow.size))


def _sample(image: Array, side: int) -> Array:
    """At least side² evenly spread pixels, if there are so many."""
    step = max(1, math.isqrt(image.size) // side)
    return image[::step, ::step]


def _mean_square(noises: list[Surface]) -> Surface:
    return Surface(np.sqrt(np.mean([one.values**2 for one in noises], axis=0)), noises[0].shape)


def _cells(shape: tuple[int, ...], side: int) -> list[int]:
    return [math.ceil(length / side) for length in shape]


def _surfaces(
    image: Array, skip: Array, counts: list[int], step: int = 1, may_stand_out: bool = False
) -> tuple[Surface, Surface]:
    """The level and the σ, from every `step`th row. A quarter of a cell is enough."""
    sample = image[::step]
    bounds = [
        np.linspace(0, n, count + 1).round().astype(int)
        for n, count in zip(sample.shape, counts, strict=True)
    ]
    level, sigma, share = kernels.cell_statistics(sample, skip[::step].view(np.uint8), *bounds)
    usable = share >= min(0.25, 0.5 * share.max())
    return Surface.through(level, usable, image.shape, may_stand_out), Surface.through(
        sigma, usable, image.shape
    )


def _subtract(image: Array, surface: Surface, each: Mapper = map) -> None:
    def lower(tile: tuple[Box, Box]) -> None:
        image[tile[0]] -= surface.over(tile[0])

    list(each(lower, tiles(image.shape, _TILE, 0)))


def _covered(light: Array, bad: Array, noise: Surface, each: Mapper = map) -> Array:
    """Sources with a margin, which is narrower in a crowd."""
    # Where resampling has smoothed the noise, its peaks must not pass for sources: the level would sink.
    covered, least = bad.copy(), _LIT_SIGMA * SMOOTHED_NOISE * max(_correlation(light, bad) / 1.15, 1)

    def cover(tile: tuple[Box, Box]) -> None:
        box, own = tile
        lit = kernels.smoothed(np.ascontiguousarray(light[box])) > least * noise.over(box)
        for steps in (1, 2, 2):
            if np.count_nonzero(wider := grown(lit, steps)) > 0.5 * lit.size:
                break
            lit = wider
        covered[box][own] |= lit[own]

    list(each(cover, tiles(light.shape, _TILE, 8)))
    return covered


def _mask_padding(counts: Array, bad: Array, saturated: Array) -> None:
    """Stacks and mosaics have one value where they have no data. Counted photons also do, but scattered."""
    probes, skip = counts[::_BLOCK, ::_BLOCK], bad[::_BLOCK, ::_BLOCK]
    corner = probes[:-1, :-1]
    is_flat = (corner == probes[1:, :-1]) & (corner == probes[:-1, 1:]) & (corner == probes[1:, 1:])
    is_flat &= ~(skip | saturated[::_BLOCK, ::_BLOCK])[:-1, :-1]
    values, numbers = np.unique(corner[is_flat], return_counts=True)
    if not len(values) or numbers.max() < 3:
        return
    is_fill = counts == values[np.argmax(numbers)]
    n_rows, n_columns = (length // _BLOCK for length in counts.shape)
    blocks = is_fill[: n_rows * _BLOCK, : n_columns * _BLOCK].reshape(n_rows, _BLOCK, n_columns, _BLOCK)
    n_filled = blocks.sum(axis=1, dtype=np.uint8).sum(axis=2, dtype=np.uint8)
    empty = n_filled == _BLOCK**2
    if 0 < empty.mean() < 0.7 and np.mean(n_filled[~empty] < _BLOCK) > 0.8:
        near = grown(np.pad(empty, (0, 1))).repeat(_BLOCK, axis=0).repeat(_BLOCK, axis=1)
        bad |= is_fill & near[: counts.shape[0], : counts.shape[1]]


def _mask_cold_pixels(light: Array, bad: Array, noise: Surface, relative: Array | None) -> None:
    """Dead pixels and columns lie far below both sides. The dark ring of a sharpened star is spared."""
    rows, columns = np.divmod(np.flatnonzero(light < -_COLD_SIGMA), light.shape[1])
    sigma = noise.nearest(rows, columns) * (1 if relative is None else np.sqrt(relative[rows, columns]))
    rows, columns = (one[light[rows, columns] < -_COLD_SIGMA * sigma][:_MOST_COLD] for one in (rows, columns))
    around = cut(light[None], np.column_stack([0 * rows, rows - 2, columns - 2]), 5, 0)
    sides = np.maximum(around[:, 2, [1, 3]].min(axis=1), around[:, [1, 3], 2].min(axis=1))
    is_cold = (sides > around[:, 2, 2] / 2) & (-around[:, 2, 2] > 0.5 * around.max(axis=(1, 2), initial=0))
    bad[rows[is_cold], columns[is_cold]], light[rows[is_cold], columns[is_cold]] = True, 0


def _is_chequered(counts: Array, bad: Array) -> bool:
    """Whether the four pixels of a block see different skies, as they do under a colour mosaic."""
    if min(counts.shape) < 16:
        return False
    step = 2 * max(1, math.isqrt(counts.size) // 128)
    places = [(slice(i, i - 2 or None, step), slice(j, j - 2 or None, step)) for i in (0, 1) for j in (0, 1)]
    count = [min(one) for one in zip(*(counts[place].shape for place in places), strict=True)]
    values, skip = (
        np.array([one[place][: count[0], : count[1]] for place in places]) for one in (counts, bad)
    )
    if (values := values[:, ~skip.any(axis=0)].astype(float)).shape[1] < 50:
        return False
    offsets = values - values.mean(axis=0)
    offsets = offsets[:, np.abs(offsets).max(axis=0) <= np.percentile(np.abs(offsets).max(axis=0), 90)]
    spread = offsets.std(axis=1).mean()
    return bool(np.abs(offsets.mean(axis=1)).max() > spread * max(0.1, 6 / math.sqrt(offsets.shape[1])))


def _leave_sky_variance(variance: Array, light: Array, bad: Array, covered: Array) -> float | None:
    """Scale a file's variances to a typical 1, and take out what follows each pixel's own value.

    A pixel that set its own weight would count for more when its noise is negative, which biases a fit low.
    Returns the units of `light` that add a variance of 1, if they add any.
    """
    sample = _sample(variance, 300)[~_sample(bad, 300)]
    variance /= np.median(sample) if len(sample) else 1
    variance[bad] = 1
    base = _surfaces(variance, covered, _cells(light.shape, 32), 2)[0]
    rows, columns = np.divmod(np.flatnonzero(light > 10), light.shape[1])
    rows, columns = (one[:: 1 + len(rows) // 20_000] for one in (rows, columns))
    excess = variance[rows, columns] - base.at(rows, columns)
    slope = float(np.median(excess / light[rows, columns])) if len(rows) >= 10 else 0.0
    # Of the brighter pixels, nearly all must show it.
    if slope <= 0 or np.mean(excess[light[rows, columns] >= np.median(light[rows, columns])] > 0) < 0.8:
        return None
    for box, _ in tiles(light.shape, _TILE, 0):
        smooth, own = base.over(box), np.float32(slope) * light[box]
        rest = variance[box] - own
        variance[box] = np.where((own > 0.2 * smooth) | (rest < 0.2 * smooth), smooth, rest).clip(1e-6)
    return 1 / slope


def _relative_noise(light: Array, variance: Array, covered: Array) -> Surface:
    """One factor for the whole image: weights are often relative, and errors too small after resampling."""
    scaled = _sample(light, 500) / np.sqrt(_sample(variance, 500))
    return Surface(np.full((1, 1), _sigma(scaled, _sample(covered, 500))), light.shape)


def _correlation(light: Array, covered: Array) -> float:
    """From bands of rows, spread over the image."""
    ratios = []
    for start in edges(len(light), max(48, len(light) // 4))[:-1]:
        band, skip = light[start : start + 48], covered[start : start + 48]
        if (plain := _sigma(band, skip)) > 0:
            ratios.append(_sigma(kernels.smoothed(band), skip) / (SMOOTHED_NOISE * plain))
    return max(float(np.median(ratios)), 1.0) if ratios else 1.0


def _sigma(image: Array, skip: Array) -> float:
    whole = (np.array([0, length]) for length in image.shape)
    return float(kernels.cell_statistics(image, skip.view(np.uint8), *whole)[1, 0, 0])
