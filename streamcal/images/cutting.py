"""The size of a window, and the windows of the stars that were chosen."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, fields

import numpy as np

from streamcal._ext.sources import FLUX, XX, XY, YY, X, Y
from streamcal._ext.stamps import cut
from streamcal.arrays import Array, Floats
from streamcal.images.detection import BLUR, fwhm_of, sigma_of
from streamcal.images.sky import Sky, chequered
from streamcal.images.stamps import Stamps, cut_mask
from streamcal.images.template import Match, Template

_HALVES = (6, 63)
_WIDE_HALF = 15  # beyond it, a window is only as large as the light asks for: its fit is slow


@dataclass(frozen=True)
class Stars:
    """Stamps are [star, y, x] in the sky's units, centred on (`row`, `column`). `source` indexes the sources.

    `samples` are NaN where they are masked, and `sky_variance` may be (n, 1, 1).
    `starlight` is the template's, and brings a variance of as much
    over the gain: a pixel that set its own weight would count for more when its noise is negative.
    """

    source: Array
    row: Array
    column: Array
    x: Floats
    y: Floats
    fwhm: Floats
    flux: Floats
    pedestal: Floats
    samples: Array
    sky_variance: Array
    starlight: Array


def working_half(fwhm: float, longest_fwhm: float) -> int:
    """Three FWHM to either side, but less for very wide stars, and more for a trail."""
    return int(np.clip(math.ceil(max(min(3 * fwhm, max(36, 2 * fwhm)), 1.2 * longest_fwhm)), *_HALVES))


def window_size(template: Template, fwhm: float) -> int:
    """A ring or a trail has a large FWHM but no wings to match, and so needs less than its working stamp."""
    side = math.isqrt(template.planes.shape[1])
    if side // 2 <= _WIDE_HALF:
        return side
    reach = np.abs(np.indices((side, side)) - side // 2).max(axis=0).ravel()
    enclosed = np.cumsum(np.bincount(reach, template.planes[0]))
    half = 1.6 * np.argmax(enclosed >= 0.97 * enclosed[-1]) * fwhm / template.fwhm
    return 2 * min(max(math.ceil(half), _WIDE_HALF), side // 2) + 1


def cut_stars(sky: Sky, footprints: Array, match: Match, index: Array, kept: Array, size: int) -> Stars:
    """The windows of the `kept` among the sources `index`.

    No sample depends on `size`, so that a window can be cropped to what a smaller size would have given.
    """
    work, shapes = match.candidates.stamps, match.candidates.shapes[kept]
    x, y = _centroids(match)[kept].T
    stamps = Stamps.cut(sky, x, y, size // 2)
    if work.response is not None:
        stamps = stamps.divided(work.response[kept])
    corners = stamps.corners - work.corners[kept]
    corners[:, 0] = np.flatnonzero(kept)
    pedestal = _believed(match, sky.correlation)[kept]
    samples = stamps.light - pedestal[:, None, None]

    # Beyond the template, the wings go on as a power law, and a source where they are faint is a neighbour.
    beyond = cut_mask(np.zeros_like(match.masked), corners, size, True)
    rim = np.abs(match.model[:, [0, -1]]).mean(axis=(1, 2))[kept, None, None]
    fall = (work.half / np.maximum(np.hypot(*np.indices((size, size)) - size // 2), work.half)) ** 3
    wings, noise = rim * fall.astype(np.float32) * beyond, np.sqrt(stamps.variance)
    is_other = (wings < 0.5 * noise) | (samples > 3 * wings + 4 * noise)
    is_other &= beyond & cut_mask(footprints[None], stamps.corners, size, False)
    np.putmask(samples, is_other | cut_mask(match.masked, corners, size, False) | stamps.bad, np.nan)

    starlight = np.maximum(cut(match.model, corners, size, 0), wings)
    if stamps.response is not None:
        starlight /= chequered(stamps.response, stamps.corners, size)
    places, fwhm = (index[kept], stamps.rows, stamps.columns, x, y), fwhm_of(sigma_of(shapes))
    return Stars(*places, fwhm, shapes[:, FLUX], pedestal, samples, stamps.variance, starlight)


def joined(parts: Iterable[Stars], most: int) -> Stars:
    """Copies each part as it comes, so that a large frame's windows are never held twice."""
    wholes: list[Array] = []
    n = 0
    for part in parts:
        arrays = [getattr(part, one.name) for one in fields(Stars)]
        wholes = wholes or [np.empty((most, *one.shape[1:]), one.dtype) for one in arrays]
        for whole, one in zip(wholes, arrays, strict=True):
            whole[n : n + len(one)] = one
        n += len(part.source)
    return Stars(*(whole[:n] for whole in wholes))


def thinned(stars: Stars, is_kept: Array) -> Stars:
    """In place, for the same reason."""
    arrays, n = [getattr(stars, one.name) for one in fields(Stars)], np.count_nonzero(is_kept)
    for one in arrays:
        one[:n] = one[is_kept]
    return Stars(*(one[:n] for one in arrays))


def _centroids(match: Match) -> Floats:
    """(n, 2): x and y under a Gaussian as wide as the locus, on which a basis from seeing is centred too.

    The weight is never narrower than a pixel, or it would draw sharp stars to their pixels' centres. It is
    round, but for a trail, along which it would find no hold.
    """
    candidates = match.candidates
    size, e1, e2 = candidates.expected.T
    stretch = np.hypot(e1, e2).clip(1e-9, 0.48)
    share = np.interp(stretch, [0.15, 0.25], [0, 2]) * stretch / np.hypot(e1, e2).clip(1e-9)
    variance = np.maximum(np.exp(2 * size) - BLUR, 1.0) / np.sqrt(1 - (share * np.hypot(e1, e2)) ** 2)
    shapes = candidates.shapes.copy()
    shapes[:, [XX, XY, YY]] = variance[:, None] * np.column_stack(
        [1 + share * e1, share * e2, 1 - share * e1]
    )
    shapes = candidates.stamps.fitted(match.filled, shapes, candidates.snr, adapt=False)
    return np.where(shapes[:, [FLUX]] > 0, shapes[:, [X, Y]], candidates.shapes[:, [X, Y]])


def _believed(match: Match, correlation: float) -> Array:
    """Each pedestal, shrunk by its error: a faint star's is noise, and a bright one's its own wings."""
    stamps = match.candidates.stamps
    n_used = np.maximum((~match.masked).sum(axis=(1, 2)), 1)
    wings = np.abs(match.model[:, [0, -1]]).mean(axis=(1, 2))
    error = 1.5 * correlation**2 * stamps.central_variance / n_used + wings**2
    share = np.maximum(1 - 4 * error / np.maximum(match.pedestal**2, 1e-30), 0)
    return np.asarray(match.pedestal * share, np.float32)
