"""Fit a frame's stars with any form, from sums that are taken over their samples only once.

A star's equations are reduced to the Gram matrix of its weighted components and residual, with its flux and
location eliminated. The normal matrix of a form is then Σ gram ⊗ y yᵀ over stars, where y holds the form's
terms, and a fold is left out by subtracting its share. Normal equations lose digits that a choice can spare.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import lapack

from streamcal._ext.triangle import cholesky
from streamcal.arrays import Floats
from streamcal.choice.stars import ERROR_FLOOR, Stars
from streamcal.model.basis import Components
from streamcal.model.compiled import Model
from streamcal.model.spec import Geometry, ModelSpec
from streamcal.model.tables import LANES

# Like `map`, but perhaps on several threads.
Map = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]

N_SHIFTS = 2
_CHUNK_SAMPLES = 1_000  # their rows stay in the cache
_CLIP_SIGMA = 5


class Dictionary:
    """A mean and its shapes on square windows. Weights are (stars, shapes), without the shifts'."""

    def __init__(self, components: Components, side: int, count: int | None = None) -> None:
        self.components = components
        count = min(count or len(components), len(components))
        self.scales = components.scales[N_SHIFTS:count]
        self._model = Model(ModelSpec(Geometry(side, side), None, count, ((),), ((),)), components, ())

    def profiles(self, stars: Stars, weights: Floats) -> Floats:
        return self.nuisances(stars, weights)[:, :, 0]

    def rows(self, stars: Stars) -> Floats:
        """(stars, samples, shapes + 1), the mean last."""
        return self._model.component_rows(stars.windows())[:, :, N_SHIFTS:]

    def nuisances(self, stars: Stars, weights: Floats) -> Floats:
        """(stars, samples, 3): the profile, and its derivatives by the location."""
        amplitudes = np.zeros((len(stars), 1 + N_SHIFTS + len(self.scales), 1))
        amplitudes[:, 0], amplitudes[:, 1 + N_SHIFTS : 1 + N_SHIFTS + weights.shape[1], 0] = 1, weights
        found = self._model.sampler().with_slopes(np.ascontiguousarray(stars.offsets), amplitudes)
        return found.astype(float).swapaxes(1, 2)

    def grams(self, stars: Stars, nuisances: Floats) -> Floats:
        """(stars, shapes + 1, shapes + 1). The last column is the samples less the mean."""
        design, records = self._model.design, stars.windows().records
        roots = np.sqrt(stars.weights) * stars.flux[:, None]
        targets, free = stars.samples / stars.flux[:, None], nuisances.swapaxes(1, 2) * roots[:, None]
        # The kernel's tiles are used as they come, spare lanes and all. The last lane holds the mean.
        n_lanes = LANES * design.n_tiles
        whole, shared = np.empty((len(stars), n_lanes, n_lanes)), np.empty((len(stars), 3, n_lanes))
        for part in chunks(stars):
            rows = design.tiles(records[part]).swapaxes(1, 2).reshape(*roots[part].shape, n_lanes)
            rows[:, :, -1] = targets[part] - rows[:, :, -1]
            rows *= roots[part, :, None]
            whole[part], shared[part] = rows.swapaxes(1, 2) @ rows, free[part] @ rows
        whole -= shared.swapaxes(1, 2) @ np.linalg.solve(_regular(free @ free.swapaxes(1, 2)), shared)
        kept = np.append(N_SHIFTS + np.arange(len(self.scales)), -1)
        return whole[:, kept[:, None], kept]

    def refined(self, stars: Stars, terms: Floats, width: float, rounds: int) -> "Fit":
        """Fit the shapes' weights and the stars' own parameters in turns."""
        weights = np.zeros((len(stars), len(self.scales)))
        nuisances = self.nuisances(stars, weights)
        for _ in range(rounds):
            normal = normal_matrix(grams := self.grams(stars, nuisances), terms)
            weights = terms @ solve(normal, width * self.scales, [len(self.scales)])[0].T
            nuisances = self.nuisances(stars, weights)
            stars = placed(stars, nuisances)[0]
        return Fit(stars, weights, nuisances, grams)


@dataclass(frozen=True, eq=False)
class Fit:
    """`nuisances` and `grams` are those of the last step, which moved the stars too little to matter."""

    stars: Stars
    weights: Floats
    nuisances: Floats
    grams: Floats


def placed(stars: Stars, columns: Floats) -> tuple[Stars, Floats]:
    """One Gauss-Newton step in flux and location, new sample weights, and the residuals that remain.

    `columns` are `Dictionary.nuisances`.
    """
    weighted = (columns * stars.weights[:, :, None]).swapaxes(1, 2)
    found = np.linalg.solve(_regular(weighted @ columns), weighted @ stars.samples[:, :, None])[:, :, 0]
    flux = np.maximum(found[:, 0], 0.1 * stars.flux)
    step = np.clip(found[:, 1:] / flux[:, None], -0.5, 0.5)
    model = flux[:, None] * (columns[:, :, 0] + np.einsum("nsk,nk->ns", columns[:, :, 1:], step))
    residuals = np.where(np.isfinite(stars.variance), stars.samples - model, 0)
    # As the calibration weighs them: a star's noise is scaled up by its own misfit.
    squares = residuals**2 / (stars.variance + (0.1 * model) ** 2)
    usual = squares < _CLIP_SIGMA**2 * np.maximum(squares.mean(axis=1, keepdims=True), 1)
    misfit = np.maximum(chi2_a_sample(residuals * usual, stars.variance), 1)
    sample_weights = usual / ((stars.variance + (ERROR_FLOOR * model) ** 2) * misfit[:, None])
    offsets = np.clip(stars.offsets + step, -stars.side / 4, stars.side / 4)
    return replace(stars, offsets=offsets, flux=flux, weights=sample_weights), residuals


def _regular(normal: Floats) -> Floats:
    """Each star's 3 × 3 normal matrix, made safe for one whose samples are all masked."""
    return np.asarray(normal + np.eye(3) * (1e-9 * normal[:, :1, :1] + 1e-300))


def chunks(stars: Stars, n_samples: int = _CHUNK_SAMPLES) -> list[slice]:
    size = max(n_samples // stars.samples.shape[1], 1)
    return [slice(start, start + size) for start in range(0, len(stars), size)]


def chi2_a_sample(residuals: Floats, variance: Floats) -> Floats:
    """Each star's χ²/dof, where its flux and location were fitted."""
    return np.asarray((residuals**2 / variance).sum(axis=1) / (np.isfinite(variance).sum(axis=1) - 3))


def normal_matrix(grams: Floats, terms: Floats) -> Floats:
    """(parameters, parameters + 1), the right-hand side last. Parameters run over shapes, then terms."""
    count, size = grams.shape[1] - 1, terms.shape[1]
    first, second = np.triu_indices(size)
    pair = np.empty((size, size), np.intp)
    pair[first, second] = pair[second, first] = np.arange(len(first))
    blocks = grams[:, :-1, :-1].reshape(len(grams), count**2).T @ (terms[:, first] * terms[:, second])
    blocks = blocks.reshape(count, count, -1)
    normal = np.empty((count, size, count * size + 1))
    for term in range(size):
        normal[:, term, :-1] = blocks[:, :, pair[term]].reshape(count, -1)
    normal[:, :, -1] = grams[:, :-1, -1].T @ terms
    return normal.reshape(count * size, -1)


def solve(normal: Floats, prior: Floats, counts: list[int]) -> list[Floats]:
    """(count, terms) coefficients for each count of leading shapes. One Cholesky factor serves them all."""
    size = len(normal) // len(prior)
    matrix = normal[:, :-1].copy()
    matrix[np.diag_indices(len(matrix))] += np.repeat(prior**-2.0, size) + 1e-10 * np.diagonal(matrix)
    if not cholesky(matrix):
        return [np.zeros((count, size)) for count in counts]
    factor = matrix.T
    reduced = lapack.dtrtrs(factor, normal[:, -1], lower=True)[0]
    leading = np.where(np.arange(len(matrix))[:, None] < np.multiply(counts, size), reduced[:, None], 0)
    found = lapack.dtrtrs(factor, leading, lower=True, trans=1)[0]
    return [found[: count * size, index].reshape(count, size) for index, count in enumerate(counts)]


def chi2_of(grams: Floats, weights: Floats) -> Floats:
    """Each star's weighted sum of squares, for weights of the leading shapes."""
    vectors = np.zeros((*grams.shape[:2], 1))
    vectors[:, : weights.shape[1], 0], vectors[:, -1] = weights, -1
    return np.asarray(np.maximum((vectors * (grams @ vectors)).sum(axis=(1, 2)), 1e-12))


def downhill(
    score: Callable[[float], float], values: Sequence[float], start: float, least_gain: float = 0
) -> float:
    """Step from `start` to its neighbours among the values for as long as that lowers the score."""
    place = values.index(start)
    for step in (-1, 1):
        while (
            0 <= place + step < len(values)
            and score(values[place + step]) < score(values[place]) - least_gain
        ):
            place += step
        if values[place] != start:
            break
    return values[place]
