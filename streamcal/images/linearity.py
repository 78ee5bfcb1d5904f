"""The brightness beyond which stars grow, because the detector is no longer linear."""

import math

import numpy as np

from streamcal.arrays import Floats
from streamcal.images.locus import Locus, Points

# How far the size may rise with brightness: in a sudden bend, and along a sequence that is nowhere flat.
_BEND, _CURVE = 0.025, 0.1
_PLATEAU = 0.88
_LEAST_IN_BIN, _LEAST_RISING_BINS = 12, 4


def curve_limit(points: Points) -> float:
    """For a plate, on which most stars are swollen, so that no locus is to be found until they are dropped.

    Bright galaxies are large too, but differ from each other; and hot pixels make a step, not a curve.
    """
    n_bins = min(len(points) // _LEAST_IN_BIN, 16)
    if n_bins <= _LEAST_RISING_BINS:
        return math.inf
    order = np.argsort(points.snr)[len(points) % n_bins :].reshape(n_bins, -1)
    low, high = np.percentile(points.values[order], [25, 75], axis=1)
    sizes, steps = low[:, 0], np.diff(low[:, 0])
    is_rising = (steps > 0.01) & ((high - low)[1:].max(axis=1) < 0.06 + 1.5 * steps)
    start = int(np.argmin(sizes))
    n_flat = start + np.count_nonzero(np.cumprod(sizes[start:] < sizes[start] + _CURVE))
    if np.count_nonzero(is_rising[n_flat - 1 :]) < max(_LEAST_RISING_BINS - 1, 0.7 * (n_bins - n_flat)):
        return math.inf
    rising, snr = np.maximum.accumulate(sizes[start:]), np.median(points.snr[order], axis=1)[start:]
    return float(np.interp(sizes[start] + _CURVE, rising, snr))


def plateau(peaks: Floats, sizes: Floats) -> float:
    """The height from which peaks pile up and swell: saturation, once a flat field has blurred its level."""
    if len(peaks) < 6:
        return math.inf
    shares = peaks / np.sort(peaks)[-2]
    is_top, is_below = shares > _PLATEAU, (shares > 0.15) & (shares <= _PLATEAU)
    if is_top.sum() < 3 + 2 * np.count_nonzero(is_below & (shares > _PLATEAU**2)) or is_below.sum() < 3:
        return math.inf
    is_swollen = np.median(sizes[is_top]) > 1.08 * np.percentile(sizes[is_below], 30)
    return _PLATEAU * float(np.sort(peaks)[-2]) if is_swollen else math.inf


def bend_limit(locus: Locus, points: Points) -> float:
    """Where the brightest members of a locus leave it."""
    members = points[locus.holds(points)]
    if len(members) < 20:
        return math.inf
    order = np.argsort(-members.snr)[: len(members) // 2]
    rises = np.median(np.lib.stride_tricks.sliding_window_view(locus.residuals(members)[order, 0], 5), axis=1)
    n_bent = np.argmin(rises > max(_BEND, 1.5 * locus.scatter[0]))
    return float(members.snr[order[n_bent + 2]]) if n_bent else math.inf
