"""A sequence of sources whose size and shape change smoothly over the field, and little with brightness."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.linalg import lapack

from streamcal._ext.sources import XX, XY, YY, X, Y
from streamcal.arrays import Array, Floats
from streamcal.images.detection import sigma_of

LEAST_SCATTER = 0.008  # of the size and the ellipticity, between stars without noise
_MOST_SCATTER = 0.12
# Galaxies and pairs lie on one side of the locus only.
_SMALLER_SIGMA, _LARGER_SIGMA, _SHAPE_SIGMA = 4.0, 3.2, 4.0
# The numbers of leading `_terms` that make a sensible surface, and the sources that each term needs.
_COUNTS, _SOURCES_A_TERM = np.array([1, 3, 4, 6, 7, 11, 15]), 2.3
_LEAST_FOR_SKEW = 24
_RIPPLE = 0.06  # what its phase does to the values of a point with no width at all
_LEAST_FOR_PHASE, _UNDERSAMPLED = 8, 0.2  # sources, and the size below which their phase shows in it


@dataclass(frozen=True)
class Points:
    """Sources as a locus sees them.

    Attributes
    ----------
    terms : (n, 15) polynomials of the position
    waves : (n, 2) the cosine of the phase within the pixel, along x and y
    values : (n, 3) the logarithm of σ, and half of each ellipticity, so that all three have the same `noise`
    """

    terms: Floats
    waves: Floats
    values: Floats
    noise: Floats
    snr: Floats

    @classmethod
    def of(cls, shapes: Floats, noise: Floats, snr: Floats, image_shape: tuple[int, ...]) -> "Points":
        trace = shapes[:, XX] + shapes[:, YY]
        values = [
            np.log(sigma_of(shapes)),
            (shapes[:, XX] - shapes[:, YY]) / trace / 2,
            shapes[:, XY] / trace,
        ]
        u, v = ((2 * shapes[:, k] - image_shape[axis]) / max(image_shape) for k, axis in ((X, 1), (Y, 0)))
        return cls(_terms(u, v), np.cos(2 * np.pi * shapes[:, [X, Y]]), np.column_stack(values), noise, snr)

    def __len__(self) -> int:
        return len(self.snr)

    def __getitem__(self, index: Array) -> "Points":
        return Points(*(one[index] for one in (self.terms, self.waves, self.values, self.noise, self.snr)))


@dataclass(frozen=True)
class Locus:
    """`coefficients` (15, 3) and `scatter` (3,) are of the points' values.

    `ripple` (2, 3) is of their `waves`: a sharp star looks wider when it lies between pixels.
    `root` (15, k) gives the error of the surface, as the length of `terms @ root`.
    """

    coefficients: Floats
    scatter: Floats
    root: Floats
    ripple: Floats = field(default_factory=lambda: np.zeros((2, 3)))

    def expected(self, points: Points) -> Floats:
        """On average over the phases."""
        return points.terms @ self.coefficients

    def residuals(self, points: Points) -> Floats:
        return points.values - self.expected(points) - points.waves @ self.ripple

    def sigmas(self, points: Points) -> Floats:
        unsure = np.minimum(np.square(points.terms @ self.root).sum(axis=1), 0.04**2)
        return np.asarray(np.sqrt(self.scatter**2 + (points.noise**2 + unsure)[:, None]))

    def distances(self, points: Points, slack: float = 0.0) -> Floats:
        """1 at the edge of the locus, which `slack` widens."""
        errors = self.residuals(points) / (self.sigmas(points) + slack)
        size = errors[:, 0] / np.where(errors[:, 0] > 0, _LARGER_SIGMA, -_SMALLER_SIGMA)
        return np.asarray(np.maximum(size, np.hypot(errors[:, 1], errors[:, 2]) / _SHAPE_SIGMA))

    def holds(self, points: Points) -> Array:
        return self.distances(points) < 1


def follow(points: Points, members: Array, scatter: float = 0.02, steps: int = 20) -> Locus:
    """Fit these members, take in the points that agree and drop the others, and fit again."""
    locus = Locus(np.zeros((15, 3)), np.full(3, scatter), np.zeros((15, 1)))
    for _ in range(steps):
        locus = _fit(points[members], locus.scatter)
        before, members = members, locus.holds(points)
        if not members.any() or np.count_nonzero(members != before) <= 0.01 * np.count_nonzero(members):
            break
    return locus


def _fit(points: Points, scatter: Floats) -> Locus:
    """Each value gets as many terms as the points can pay for, by a BIC."""
    weights = 1 / np.sqrt(np.mean(scatter**2) + points.noise**2)
    locus, residuals = _surface(points.terms, points.values, weights)
    if len(points) >= _LEAST_FOR_PHASE and np.median(points.values[:, 0]) < _UNDERSAMPLED:
        waves = (points.waves - np.average(points.waves, axis=0, weights=weights**2)) * weights[:, None]
        normal = waves.T @ waves + np.eye(2) * 0.03 * (weights @ weights)
        ripple = np.linalg.solve(normal, waves.T @ (residuals * weights[:, None])).clip(-_RIPPLE, _RIPPLE)
        locus, residuals = _surface(points.terms, points.values - points.waves @ ripple, weights)
        locus = replace(locus, ripple=ripple)
    if len(points) < 3:
        return replace(locus, scatter=np.minimum(scatter, 0.02))
    bright = np.argsort(points.noise)[: max(len(points) // 2, min(len(points), 12))]
    squares = np.sort(residuals[bright] ** 2, axis=0)[len(bright) // 2] / 0.455  # the median of a χ²
    if len(bright) >= _LEAST_FOR_SKEW:
        # Blends and galaxies draw the mean up. The median and the scatter below it are the stars' own.
        low, middle = np.sort(residuals[bright, 0])[[len(bright) // 6, len(bright) // 2]]
        locus.coefficients[0, 0] += middle
        squares[0] = (middle - low) ** 2
    squares -= points.noise[bright[len(bright) // 2]] ** 2
    squares[1:] = squares[1:].mean()
    return replace(locus, scatter=np.sqrt(np.clip(squares, LEAST_SCATTER**2, _MOST_SCATTER**2)))


def _surface(terms: Floats, values: Floats, weights: Floats) -> tuple[Locus, Floats]:
    """Also gives the residual that each point would have if it were left out."""
    n = len(values)
    counts = _COUNTS[: max(1, np.searchsorted(_COUNTS, n / _SOURCES_A_TERM, side="right"))]
    design, targets = terms[:, : counts[-1]] * weights[:, None], values * weights[:, None]
    # The ridge is a prior of 1 on each coefficient. One factorisation serves every number of leading terms.
    ridge = np.diag([1e-9] + [1.0] * (counts[-1] - 1))
    inverse = lapack.dtrtri(np.linalg.cholesky(design.T @ design + ridge), lower=1)[0].T
    orthogonal = design @ inverse
    parts = orthogonal.T @ targets
    left = np.square(targets).sum(axis=0) - np.cumsum(parts**2, axis=0)[counts - 1]
    least = np.square(weights).sum() * (LEAST_SCATTER / 2) ** 2
    costs = (
        n * np.log(np.maximum(left, 0) + least) + (counts * (2 + np.log(n)) * n / (n + 1 - counts))[:, None]
    )
    used = np.arange(counts[-1])[:, None] < counts[np.argmin(costs, axis=0)]
    coefficients, root = np.zeros((15, 3)), np.zeros((15, np.count_nonzero(used[:, 0])))
    coefficients[: counts[-1]], root[: counts[-1]] = inverse @ (parts * used), inverse[:, used[:, 0]]
    leverage = np.minimum(orthogonal**2 @ used, 0.9)
    return Locus(coefficients, np.zeros(3), root), (values - terms @ coefficients) / (1 - leverage)


def _terms(u: Floats, v: Floats) -> Floats:
    """Up to the fourth degree, with the round terms of field curvature before the others of their degree."""
    square, cross, diagonal = u * u + v * v, u * u - v * v, 2 * u * v
    return np.column_stack([
        np.ones_like(u), u, v, square, cross, diagonal, square * square,
        u * square, v * square, u * cross, v * cross,
        square * cross, square * diagonal, cross * diagonal, cross * cross - diagonal * diagonal,
    ])  # fmt: skip
