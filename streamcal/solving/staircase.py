"""Join the triangles of a unit's cells into one over its coefficients.

Rewritten over the coefficients, a cell's triangle is a staircase: the rows of one component start together,
at that component's first coefficient. A small rotation of each step fills the result's own rows at little
cost, so that only the rows beyond those need a dense fold: for Gaia's two cells, 6 of every 18.
"""

import functools
import itertools
from collections.abc import Iterable

import numpy as np

from streamcal.arrays import Floats
from streamcal.model.weights import Cell, Layout
from streamcal.solving.triangle import Triangle

# With fewer, the loop over the steps costs what it saves.
_LEAST_PARAMETERS = 500


def joined(layout: Layout, cells: Iterable[tuple[Cell, Floats]]) -> Triangle:
    """From each cell with its square triangle over (τ term, component, monomial) and the right-hand side."""
    total, rows = Triangle(layout.n_parameters), (layout.to_parameters(cell, local) for cell, local in cells)
    if layout.n_parameters >= _LEAST_PARAMETERS and (first := list(itertools.islice(rows, 2))):
        _fold_live(total, _settle(layout, first, total.matrix))
    for more in rows:
        _fold_live(total, more)
    return total


def _settle(layout: Layout, cells: list[Floats], triangle_out: Floats) -> Floats:
    """Fill an empty triangle from the cells' rows, and return the rows that are left, in order."""
    spec = layout.spec
    n_steps = spec.tau_order * spec.n_components
    steps = [rows[:-1].reshape(n_steps, -1, rows.shape[1]) for rows in cells]
    height = sum(one.shape[1] for one in steps)
    # A step has no coefficients of its own where the shifts have fewer τ terms than the shapes.
    turns: dict[int, tuple[int, int, Floats]] = {}
    for group in layout.groups:
        starts = np.arange(group.parameters.start, group.parameters.stop, group.size)
        numbers = group.tau * spec.n_components + group.components.start + np.arange(len(starts))
        columns = starts[:, None] + np.arange(group.size)
        corners = np.concatenate([one[numbers[:, None], :, columns] for one in steps], axis=2).swapaxes(1, 2)
        rotations = np.linalg.qr(corners, mode="complete").Q
        for number, start, rotation in zip(numbers.tolist(), starts.tolist(), rotations, strict=True):
            turns[number] = start, group.size, rotation.T
    n_placed = sum(min(size, height) for _, size, _ in turns.values())
    left, at = np.zeros((n_steps * height - n_placed + len(cells), len(triangle_out))), 0
    for number in range(n_steps):
        start, size, rotation = turns.get(number, (0, 0, None))
        step = np.concatenate([one[number, :, start:] for one in steps])
        step, count = step if rotation is None else rotation @ step, min(size, height)
        step[:, :size] *= _upper(height, size)
        triangle_out[start : start + count, start:] = step[:count]
        left[at : at + height - count, start:] = step[count:]
        at += height - count
    left[at:] = [rows[-1] for rows in cells]
    return left


@functools.cache
def _upper(n_rows: int, n_columns: int) -> Floats:
    return np.triu(np.ones((n_rows, n_columns)))


def _fold_live(total: Triangle, rows: Floats) -> None:
    """A few windows fill few rows; the others hold rounding errors, and folding them is wasted."""
    norms = np.einsum("ij,ij->i", rows, rows)
    is_dead = norms <= 1e-26 * norms.max()
    total.fold_joined(rows[~is_dead] if is_dead.sum() > len(rows) // 8 else rows)
