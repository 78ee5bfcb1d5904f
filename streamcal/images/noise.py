"""How much noise the stars' own light brings, measured without a gain."""

import math
from dataclasses import dataclass

import numpy as np

from streamcal.arrays import Array
from streamcal.images.stamps import blurred

_LEAST_PIXELS = 30


@dataclass(frozen=True)
class Photons:
    """The variance that a unit of light adds, in the sky's units: the inverse of the gain."""

    variance: float
    error: float


def measure_photons(residuals: Array, model: Array, sky_variance: Array, usable: Array) -> Photons:
    """From the residuals' finest grain, in which a template errs least, at several levels of light."""
    inner = usable.copy()
    inner[:, [0, -1]] = inner[:, :, [0, -1]] = False
    grain = (np.square(residuals - blurred(residuals)) / sky_variance)[inner]
    # An eighth of the grain's variance is that of the neighbouring pixels.
    light = ((0.82 * model + 0.18 * blurred(model)) / sky_variance)[inner]
    dark, grain, light = grain[light < 1], grain[light >= 1], light[light >= 1]
    levels = (np.log(light) / math.log(3)).astype(int)
    # The sky's own grain is the measure, since resampling smooths it and the stars' alike.
    base = _typical(dark[:: 1 + len(dark) // 8000]) if len(dark) > 10 * _LEAST_PIXELS else 0.64
    # The template's errors only add, so the level with the lowest upper bound is believed.
    best, lowest = Photons(0.0, math.inf), math.inf
    for level in np.flatnonzero(np.bincount(levels) >= _LEAST_PIXELS):
        chosen = levels == level
        ratio, mean = max(_typical(grain[chosen]) / max(base, 0.01), 1), float(light[chosen].mean())
        error = math.hypot(2 / math.sqrt(np.count_nonzero(chosen)), 0.04)
        if (bound := (ratio * math.exp(4 * error) - 1) / mean) < lowest:
            best, lowest = Photons((ratio - 1) / mean, ratio * error / mean), bound
    return best


def _typical(squares: Array) -> float:
    """The variance of a normal distribution, from the mean of all but the largest tenth of its squares."""
    kept = int(0.9 * len(squares))
    return float(np.partition(squares, kept)[:kept].mean()) / 0.623
