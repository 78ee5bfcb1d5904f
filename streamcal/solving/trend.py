"""A local linear fit in time, which follows a steady drift where the weighted mean of the past trails it.

The coefficients at time t are c + s (t − now), so a partial's rows [R | z] become [R, (t − now) R | z]. They
fade as they do in the running solution. With c before s the state is

    A  B | y
    0  D | u        and D s = u is all that the data say of the slope.

Moving `now` on by Δ takes Δ A off B, which leaves a triangle.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from streamcal.arrays import Floats
from streamcal.solving.running import Information, weight_at
from streamcal.solving.triangle import Triangle


@dataclass(frozen=True, eq=False)
class Trend:
    """The state as it stands at `time`, in the epoch that began at the reset `epoch`.

    `moments` (2, 3) are Σ w a τᵏ and Σ w² a τᵏ, over intervals of strength a and weight w at τ = t − `time`.
    """

    triangle: Triangle
    time: float
    epoch: float
    moments: Floats


def extend(now: Information, sources: Iterable[Trend | Information | None], time_constant: float) -> Trend:
    """The sum of the sources, earlier or later, faded and moved to the time of `now`. Changes none of them.

    An `Information` counts as if all of it had come at its `mean_time`.
    """
    total: Triangle | None = None
    moments = np.zeros((2, 3))
    for source in sources:
        if source is None or not (weight := weight_at(source, now, time_constant)):
            continue
        if isinstance(source, Trend):
            triangle, offset, own = source.triangle.copy(), source.time - now.time, source.moments
            n = triangle.n_parameters // 2
            triangle.matrix[:n, n:-1] += offset * triangle.matrix[:n, :n]
        else:
            offset, own = source.mean_time - now.time, np.array([[source.strength, 0, 0]] * 2)
            triangle = _with_slope(source.triangle, offset)
        triangle.scale(weight)
        binomials = np.array([[1, offset, offset**2], [0, 1, 2 * offset], [0, 0, 1]])
        moments += np.array([[weight], [weight**2]]) * own @ binomials
        if total is None:
            total = triangle
        else:
            total.merge(triangle)
    return Trend(total or Triangle(2 * now.triangle.n_parameters), now.time, now.epoch, moments)


def _with_slope(plain: Triangle, offset: float) -> Triangle:
    n = plain.n_parameters
    wide = Triangle(2 * n)
    wide.matrix[:n, :n], wide.matrix[:n, n:-1] = plain.matrix[:n, :n], offset * plain.matrix[:n, :n]
    wide.matrix[:n, -1], wide.matrix[-1, -1] = plain.matrix[:n, -1], plain.matrix[-1, -1]
    return wide


def at_present(trend: Trend, plain: Information, prior: Floats) -> Information:
    """What is known of c once the slope is eliminated. `plain` holds the same partials without a slope."""
    state, n = trend.triangle.matrix, len(prior)
    if not (rate := _drift_rate(trend, plain.n_data, prior)):
        return plain
    slope = _triangle_of(state[n:, n:])
    slope.fold_joined(np.eye(n, n + 1) / (rate * prior[:, None]))
    # With s before c, the last block of the triangle is the information on c whatever s may be.
    turned = Triangle(2 * n)
    turned.matrix[:n, :n], turned.matrix[:n, -1] = slope.matrix[:n, :n], slope.matrix[:n, -1]
    turned.matrix[-1, -1] = slope.matrix[-1, -1]
    turned.fold_joined(np.hstack([state[:n, n:-1], state[:n, :n], state[:n, -1:]]))
    return replace(plain, triangle=_triangle_of(turned.matrix[n:, n:]))


def _drift_rate(trend: Trend, n_data: float, prior: Floats) -> float:
    """The slope's prior σ, as a share of the coefficients' for each unit of time. The data choose it.

    A fixed width would cost a still telescope up to 60 % more noise, and the second interval after a reset
    40 %. For slopes of rms λ × prior, |u|² is on average n × noise + λ² |D × prior|². So λ is taken from the
    excess beyond one standard deviation, and without one the solution is exactly the weighted mean.
    """
    state, n = trend.triangle.matrix, len(prior)
    (m0, m1, m2), (q0, q1, q2) = trend.moments
    with np.errstate(all="ignore"):
        centre = m1 / m0
        if not (spread := m2 - m1 * centre) > 1e-12 * m2:
            return 0.0
        # A faded datum is less noisy than its weight says: u has a quarter of the variance in the long run.
        noise = (q2 - 2 * centre * q1 + centre**2 * q0) / spread
        noise *= max(trend.triangle.chi2 / max(n_data - 2 * n, n), 1)
        excess = state[n:-1, -1] @ state[n:-1, -1] / noise - n - math.sqrt(2 * n)
        # This is λ² / noise, which strikes the right balance with D, whose weights understate it as much.
        square = excess / (np.einsum("ij,ij->j", state[n:-1, n:-1], state[n:-1, n:-1]) @ prior**2)
    return math.sqrt(square) if 0 < square < math.inf else 0.0


def _triangle_of(matrix: Floats) -> Triangle:
    triangle = Triangle(len(matrix) - 1)
    triangle.matrix[:] = matrix
    return triangle
