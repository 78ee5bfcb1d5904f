"""B-splines. SciPy has them too, but importing its interpolation takes longer than a small run."""

import numpy as np
from numpy.typing import ArrayLike

from streamcal.arrays import Floats


def evaluate(knots: Floats, coefficients: Floats, position: ArrayLike, slope: bool = False) -> Floats:
    """Splines, or their first derivatives, by the recurrence of Cox and de Boor.

    Parameters
    ----------
    knots : (n + degree + 1,) array
    coefficients : (n, n_splines) array

    Returns
    -------
    (..., n_splines) array, after the shape of `position`.
    """
    degree, at = len(knots) - len(coefficients) - 1, np.asarray(position, dtype=float)[..., None]
    span = np.clip(knots.searchsorted(at, side="right") - 1, degree, len(coefficients) - 1)
    values = np.ones_like(at)  # of the B-splines that are not zero there
    for order in range(1, degree + 1):
        above = span + np.arange(1, order + 1)
        low, high = knots[above - order], knots[above]
        if slope and order == degree:
            rising = order * values / (high - low)
            falling = -rising
        else:
            share = values / (high - low)
            falling, rising = share * (high - at), share * (at - low)
        values = np.concatenate([falling, np.zeros_like(at)], axis=-1)
        values[..., 1:] += rising
    total = np.zeros((*at.shape[:-1], coefficients.shape[1]))
    for index in range(degree + 1):
        total += values[..., index, None] * coefficients[span[..., 0] - degree + index]
    return total
