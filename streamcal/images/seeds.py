"""Small knots of sources that are alike, from each of which a locus may be followed.

Many surfaces of size over the field are guessed, each through a few sources, and scored by the others.
"""

import numpy as np

from streamcal.arrays import Array, Floats
from streamcal.images.locus import Locus, Points

_MOST_LEVELS, _N_CURVED, _POOL = 100, 100, 24
# How much the stars of a knot may differ beyond their noise: in a usual image, and in a very clean one.
USUAL, TIGHT = 0.015, 0.006
_LEAST_SCORE = 1.2
_BELOW_SIGMA = 3.5


class Seeds:
    """`trend` is the locus of all the points together, whose ellipticity galaxies share with the stars."""

    def __init__(self, points: Points, trend: Locus) -> None:
        residuals = trend.residuals(points)
        anchors, sizes, self._n_through = _guesses(points, residuals[:, 0])
        shapes, noise = residuals[:, 1:].astype("f4"), np.square(points.noise, dtype="f4")
        self._errors = (points.values[:, 0] - sizes).astype("f4")
        self._squares = self._errors**2 + sum((one[anchors, None] - one) ** 2 for one in shapes.T)
        self._noise = noise[anchors, None] + noise
        self._likeness = {width: self._likeness_within(width) for width in (USUAL, TIGHT)}

    def densest(self, free: Array, rival: Array) -> Array | None:
        """Among the `free` points, unless it is negligible beside the knots of `rival`."""
        least = max(_LEAST_SCORE, 0.1 * self._scores(USUAL, rival).max())
        return self._knot(USUAL, self._scores(USUAL, free), free, least)

    def lowest(self, free: Array, width: float) -> Array | None:
        """The densest that has few sources below it: stars are the smallest, however few they are."""
        below = self._errors < -_BELOW_SIGMA * np.sqrt(2 * width**2 + self._noise)
        scores = self._scores(width, free)
        ranks = np.where(scores >= _LEAST_SCORE, scores - 2 * np.count_nonzero(below & free, axis=1), -np.inf)
        return self._knot(width, ranks, free, -2.0 * _POOL)

    def _likeness_within(self, width: float) -> Array:
        """(guesses, points), up to 1."""
        inverse = 1 / (np.float32(2 * width**2) + self._noise)
        share = np.sqrt(np.float32(2 * width**2) * inverse)
        return np.asarray(share * np.exp(-0.5 * np.minimum(self._squares * inverse, 50)))

    def _scores(self, width: float, free: Array) -> Array:
        """A guess gets no credit for the further points that it was drawn through."""
        return np.asarray(self._likeness[width] @ free.astype("f4") - 1.5 * (self._n_through - 1))

    def _knot(self, width: float, scores: Array, free: Array, least: float) -> Array | None:
        if scores[best := np.argmax(scores)] < least:
            return None
        likeness = self._likeness[width][best] * free
        return np.asarray(likeness > 0.2 * likeness.max())


def _guesses(points: Points, excess: Floats) -> tuple[Array, Floats, Array]:
    """For each guess: one of its points, its size at every point, and how many it was drawn through.

    The points are in order of brightness, and `excess` is their size above the trend.
    """
    n, sizes = len(points), points.values[:, 0]
    smallest = np.argsort(excess + 2 * points.noise)[:_POOL]
    levels = np.union1d(np.linspace(0, n - 1, min(n, _MOST_LEVELS)).astype(int), smallest)
    parts = [
        (levels, np.repeat(sizes[levels, None], n, axis=1), 1),
        (smallest, sizes - excess + excess[smallest, None], 1),
    ]
    rng = np.random.default_rng(0)
    # A bowl, a plane, and both: field curvature and tilt.
    for columns in ([0, 3], [0, 1, 2], [0, 1, 2, 3]) if n >= 6 else ():
        shape, terms = (_N_CURVED // 2, len(columns)), points.terms[:, columns]
        picks = np.vstack([rng.integers(0, min(n, 2 * _POOL), shape), rng.choice(smallest, shape)])
        picks = picks[np.abs(np.linalg.det(terms[picks])) > 0.2]
        surfaces = np.linalg.solve(terms[picks], sizes[picks, None])[..., 0]
        parts.append((picks[:, 0], surfaces @ terms.T, len(columns)))
    return (
        np.concatenate([anchors for anchors, _, _ in parts]),
        np.vstack([guessed for _, guessed, _ in parts]),
        np.concatenate([np.full(len(anchors), count) for anchors, _, count in parts]),
    )
