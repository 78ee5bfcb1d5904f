"""The paper's equations in slow, plain NumPy. Shares no arithmetic with the package."""

import itertools
import math

import numpy as np


def cubic_integral(x):
    """The integral up to x of the centred cubic B-spline on unit knots, in truncated powers."""
    inside = -np.minimum(np.abs(x), 2)
    left = sum((-1) ** k * math.comb(4, k) * (np.maximum(inside + 2 - k, 0) ** 2) ** 2 for k in range(3)) / 24
    return np.where(x < 0, left, 1 - left)


def functions(n_functions, u):
    """f_i(u): cubic B-splines on half-pixel knots, integrated over a pixel; first and last, the two tails."""
    edge = (n_functions - 3) // 2
    reach = max(edge + 1, int(2 * np.abs(u).max()) + 5)
    m = np.arange(-reach, reach + 1)
    x = 2 * np.asarray(u)[..., None] - m
    spline = cubic_integral(x + 1) - cubic_integral(x - 1)
    tail = spline * (edge + 0.5) / (m**2 - 0.25)
    left, right = tail[..., m < -edge].sum(-1, keepdims=True), tail[..., m > edge].sum(-1, keepdims=True)
    return np.concatenate([left, spline[..., np.abs(m) <= edge], right], axis=-1)


def b_splines(low, high, order, knots, x):
    """The Cox-de Boor recursion."""
    t = [low] * order + list(knots) + [high] * order
    values = [
        float(t[i] <= x < t[i + 1] or (x == high and t[i] < t[i + 1] == high)) for i in range(len(t) - 1)
    ]
    for k in range(1, order):
        values = [
            (values[i] * (x - t[i]) / (t[i + k] - t[i]) if values[i] else 0)
            + (values[i + 1] * (t[i + k + 1] - x) / (t[i + k + 1] - t[i + 1]) if values[i + 1] else 0)
            for i in range(len(values) - 1)
        ]
    return np.array(values)


def spline_terms(terms, dependences):
    """y: tensor products, joined. A dependence that a later term brings in lacks its first B-spline."""
    parts, seen = [], set()
    for term in terms:
        y = np.ones(1)
        for s in term:
            values = b_splines(s.low, s.high, s.order, s.knots, dependences[s.dependence])
            y = np.kron(y, values[1:] if parts and s.dependence not in seen else values)
        seen |= {s.dependence for s in term}
        parts.append(y)
    return np.concatenate(parts)


def pixel_positions(n, binning, source):
    """(samples, pixels in a sample)."""
    centres = (np.arange(n) - (n - 1) / 2) * binning - source
    return centres[:, None] + np.arange(binning) - (binning - 1) / 2


def displacements(exposure, tau, al_rate, ac_rate):
    """Δu and Δv, with smears under 10⁻⁵ pixel left out."""
    al, ac = (rate * exposure.seconds * (abs(rate) * exposure.seconds >= 1e-5) for rate in (al_rate, ac_rate))
    fraction = (exposure.fiducial_line - tau) / (1 - exposure.last_line)
    return -fraction * al, fraction * ac


def components_at(spec, alpha, u, v):
    """G_n at each sample, as (samples, 1 + components)."""
    f = functions(alpha.shape[1], u).sum(axis=1)
    g = np.ones((1, 1)) if spec.geometry.n_ac == 1 else functions(alpha.shape[2], v).sum(axis=1)
    return (f @ alpha[: spec.n_components + 1] @ g.T).reshape(-1, spec.geometry.size).T


def tau_steps(spec, u, al_rate):
    """TDI lines and weights (adding up to 1) for the integral over the exposure."""
    exposure = spec.exposure
    cuts, count = [0.0, 1.0], exposure.n_nodes
    if spec.geometry.n_ac == 1:
        # The LSF's integral is exact: cut the exposure wherever the samples cross a knot.
        first, last = (
            2 * (u[0, 0] + displacements(exposure, t, al_rate, 0)[0]) for t in (1, exposure.last_line)
        )
        knots = range(math.floor(min(first, last)) + 1, math.ceil(max(first, last)))
        cuts, count = sorted(cuts + [(knot - first) / (last - first) for knot in knots]), 8
    nodes, weights = np.polynomial.legendre.leggauss(count)
    for (low, high), (node, weight) in itertools.product(
        itertools.pairwise(cuts), zip(nodes, weights, strict=True)
    ):
        yield 1 + (exposure.last_line - 1) * (low + (high - low) * (node + 1) / 2), (high - low) * weight / 2


def rows(spec, alpha, dependences, source_al, source_ac, al_rate, ac_rate):
    """The design matrix A of one window, and its mean profile."""
    geometry = spec.geometry
    u = pixel_positions(geometry.n_al, geometry.bin_al, source_al)
    v = pixel_positions(geometry.n_ac, geometry.bin_ac, source_ac)
    shift, shape = spline_terms(spec.shift_terms, dependences), spline_terms(spec.shape_terms, dependences)
    matrix, mean = 0, 0
    for tau, weight in [(0, 1)] if spec.exposure is None else tau_steps(spec, u, al_rate):
        du, dv = (0, 0) if spec.exposure is None else displacements(spec.exposure, tau, al_rate, ac_rate)
        x = 0 if spec.exposure is None else 2 * (tau - 1) / (spec.exposure.last_line - 1) - 1
        legendre = [1, x, (3 * x**2 - 1) / 2, (5 * x**3 - 3 * x) / 2]
        g = components_at(spec, alpha, u + du, v + dv)
        columns = [
            np.outer(g[:, n], shift if n <= spec.n_shifts else shape) * legendre[t]
            for t in range(spec.tau_order)
            for n in range(1, spec.n_components + 1)
            if n > spec.n_shifts or t < spec.shift_tau_order
        ]
        matrix, mean = matrix + weight * np.hstack(columns), mean + weight * g[:, 0]
    return matrix, mean


def window_rows(model, windows, index):
    placement = (getattr(windows, name)[index] for name in ("source_al", "source_ac", "al_rate", "ac_rate"))
    return rows(model.spec, model.components.alpha, windows.dependences[index], *placement)
