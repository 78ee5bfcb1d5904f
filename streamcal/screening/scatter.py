"""Split measured errors into a trend that the model can take up, a scatter, and the noise of measuring."""

import math
from dataclasses import dataclass

import numpy as np

from streamcal.arrays import Array, Floats

CLIP_SIGMA = 4.0
_SIGNIFICANCE = 4.0
_MEDIAN_CHI2 = 0.4549  # of one degree of freedom
_ROUNDS = 4


@dataclass(frozen=True, eq=False)
class Split:
    """values = terms @ trend + error + noise.

    Attributes
    ----------
    variance : float
        Of the errors, beyond what was stated. Zero unless it is significant.
    shares : (n,) array
        How much of each residual is error and not noise.
    information, pull : (k, k) and (k,) arrays
        What the values alone say of the trend: its normal matrix, and the gradient that the prior holds.
    """

    trend: Floats
    residuals: Floats
    variance: float
    shares: Floats
    information: Floats
    pull: Floats


def split(
    values: Floats, noise: Floats, stated: Floats, terms: Floats, precision: Floats, enough: float = math.inf
) -> Split:
    """A robust regression with an unknown extra variance.

    `noise` and `stated` are variances; one that is stated as infinite leaves its value out. `precision`
    is the inverse covariance of the trend's prior. A variance of `enough` times the noise's is believed,
    however few the values.
    """
    known = noise + stated
    taken = np.isfinite(known)
    residuals, variance, significant = values - middle(values[taken]), 0.0, False
    if taken.any():
        variance = max(middle((residuals**2 / _MEDIAN_CHI2 - known)[taken]), 0)
    typical = middle(known[taken])
    for turn in range(_ROUNDS):
        weights = 1 / (known + variance)
        scores = residuals**2 * weights
        # The limit follows the scores, so that a trend which is not found yet does not lose its ends.
        kept = taken & (scores <= CLIP_SIGMA**2 * max(middle(scores[taken]) / _MEDIAN_CHI2, 1))
        weights *= kept
        weighted = terms.T * weights
        information = weighted @ terms
        covariance = np.linalg.inv(information + precision)
        trend = covariance @ (weighted @ values)
        residuals = values - terms @ trend
        left = 1 - np.sum(covariance * information) / max(np.count_nonzero(kept), 1)
        if not kept.any() or left * np.count_nonzero(kept) < 0.5:
            variance, significant = 0.0, False
            continue
        excess, weights = (residuals**2 / left - known)[kept], weights[kept]
        before, variance = variance, max(float(excess @ weights**2 / (weights @ weights)), 0.0)
        significant = variance**2 * left * np.sum(kept / (known * known)) > 2 * _SIGNIFICANCE**2
        significant |= variance > enough * typical
        if turn and abs(variance - before) < 0.02 * (variance + typical):
            break
    variance *= significant
    shares = 1 - noise / (known + variance)
    if variance:  # errors have tails, and a value far out in one is not noise
        shares[~kept] = 1
    return Split(trend, residuals, variance, shares, information, precision @ trend)


def upper_tail(values: Floats, noise: Floats, terms: Floats, sigma: float) -> Array:
    """The values that lie `sigma` above the trend of the others, by an iterated clip."""
    residuals, ridge = values - middle(values), np.eye(terms.shape[1])
    kept, variance = np.ones(len(values), bool), 0.0
    for _ in range(2 * _ROUNDS):
        # The lower side holds no companions, so it sets the scale.
        lower = residuals <= 0
        variance = max(middle((residuals**2 / _MEDIAN_CHI2 - noise)[lower]), 0)
        scores = residuals / np.sqrt(noise + variance)
        before, kept = kept, np.abs(scores) <= sigma
        if not kept.any():
            break
        weighted = terms.T * (kept / (noise + variance))
        normal = weighted @ terms
        residuals = residuals - terms @ np.linalg.solve(
            normal + 1e-6 * np.trace(normal) * ridge, weighted @ residuals
        )
        if np.count_nonzero(before != kept) <= len(kept) // 500 and not before.all():
            break
    return np.asarray(residuals > sigma * np.sqrt(noise + variance))


def middle(values: Floats) -> float:
    """The median of up to about 2,000 of them; the upper one of two, and zero of none."""
    values = values[:: len(values) // 2048 + 1]
    return float(np.partition(values, len(values) // 2)[len(values) // 2]) if len(values) else 0.0
