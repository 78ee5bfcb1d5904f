"""Screen a block's windows and fold them into a triangle, each cell by the fastest way that is safe."""

import functools
import itertools
from collections.abc import Iterable

import numpy as np

from streamcal._ext import bands
from streamcal._ext.folds import CondensedFold, Fold, HouseholderFold, normal_matrix
from streamcal._ext.screen import N_RESULTS, Screen
from streamcal._ext.triangle import cholesky, reciprocal_condition
from streamcal.arrays import Array, Floats
from streamcal.model import tables
from streamcal.model.compiled import Model
from streamcal.model.weights import Cell, Layout
from streamcal.model.windows import Windows
from streamcal.screening.pilot import Pilot
from streamcal.solving import staircase
from streamcal.solving.triangle import Triangle

# Forming the normal matrix squares the condition number. At this limit the covariance keeps six digits.
_MAX_CONDITION = 1e5
_CONDENSED_WINDOWS_A_TERM = 8
# Bands end in one small triangle for each position, whose rows must be far fewer than the samples.
_BAND_SAMPLES_A_ROW = 2


class Folding:
    """`weights` multiply the windows' information. A cell's local rows are over its own monomials."""

    def __init__(
        self, model: Model, windows: Windows, pilot: Pilot, screen: Screen, weights: Floats | None
    ) -> None:
        self._model, self._windows, self._pilot = model, windows, pilot
        self._screen, self._weights = screen, weights
        self._results = np.empty((len(windows), N_RESULTS))

    def run(self, condensed: bool) -> tuple[Triangle, Floats]:
        """The triangle, and the screen's results for each window."""
        layout = self._model.layout
        cells = layout.split(self._windows)
        grams = {
            cell: self._grams(cell, index)
            for cell, index in cells
            if condensed and len(index) >= _CONDENSED_WINDOWS_A_TERM * cell.monomials.size
        }
        # If the cells together fix every coefficient, one factorisation serves them all.
        if len(grams) == len(cells) == layout.n_cells:
            factor = _guarded_factor(_joint_normal(layout, grams))
            if factor is not None:
                total = Triangle(layout.n_parameters)
                total.matrix[...] = factor
                return total, self._results
        triangles = ((cell, self._local(cell, index, grams.get(cell))) for cell, index in cells)
        return staircase.joined(layout, triangles), self._results

    def _local(self, cell: Cell, index: Array, grams: Floats | None) -> Floats:
        if grams is not None:
            factor = _guarded_factor(normal_matrix(grams, self._model.layout.product_index))
            if factor is not None:
                return factor
        n_taps = self._band_taps(cell, index)
        return self._band_triangle(cell, index, n_taps) if n_taps else self._triangle(cell, index)

    def _grams(self, cell: Cell, index: Array) -> Floats:
        """(products, columns, columns): the sums of BᵀB times each product of two monomials."""
        if n_taps := self._band_taps(cell, index):
            return self._band_grams(cell, index, n_taps)
        model = self._model
        fold = CondensedFold(cell.products, model.design.n_tiles * model.spec.tau_order)
        self._sweep(fold, index)
        return fold.grams(model.columns)

    def _triangle(self, cell: Cell, index: Array) -> Floats:
        model = self._model
        fold = HouseholderFold(cell.monomials, model.columns, model.design.n_tiles * model.spec.tau_order)
        self._sweep(fold, index)
        size = (len(model.columns) - 1) * cell.monomials.size + 1
        return fold.triangle[:size, :size]

    def _sweep(self, fold: Fold, index: Array) -> None:
        design, pilot = self._model.design, self._pilot
        self._results[index] = design.sweep(
            self._windows.records,
            index,
            self._screen,
            pilot.monomials,
            pilot.lanes(design),
            fold,
            self._weights,
        )

    # The same for many 1D windows, through ext/bands.pyx.

    def _band_taps(self, cell: Cell, index: Array) -> int:
        """The width of the band; zero where folding the components' own rows is faster."""
        spec, terms = self._model.spec, cell.monomials.size
        if spec.geometry.kind != "lsf" or len(index) < 20 * terms:
            return 0
        n_taps = int(self._extents[1, index].max())
        n_rows = 2 * spec.geometry.bin_al * (n_taps * terms + 1)  # for each sample of a window
        return n_taps if 2 * n_taps <= spec.n_components and len(index) >= _BAND_SAMPLES_A_ROW * n_rows else 0

    def _band_grams(self, cell: Cell, index: Array, n_taps: int) -> Floats:
        fold = bands.CondensedBandFold(self._model.sampling, cell.products, n_taps)
        self._band_sweep(fold, index)
        used = np.flatnonzero(fold.moments[0].any(axis=0))
        low, high = (used[0], used[-1] + 1) if len(used) else (0, 1)
        moments, count, size = fold.moments[:, :, low:high], high - low, high - low + n_taps
        # Over the splines and then the right-hand side; each sum is entered once, and mirrored after.
        splines, places = np.zeros((len(moments), size + 1, size + 1)), np.arange(count)
        pairs = list(itertools.combinations_with_replacement(range(n_taps), 2))
        for number, (a, b) in enumerate(pairs):
            splines[:, places + a, places + b] += moments[:, number] * (0.5 if a == b else 1)
        for a in range(n_taps):
            splines[:, places + a, -1] += moments[:, len(pairs) + a]
        splines[:, -1, -1] = 0.5 * moments[:, -1].sum(axis=1)
        mapping = np.zeros((size + 1, self._model.spec.n_components + 1))
        mapping[:-1, :-1], mapping[-1, -1] = self._splines(n_taps)[1:, low : low + size].T, 1
        return np.asarray(mapping.T @ (splines + splines.swapaxes(1, 2)) @ mapping)

    def _band_triangle(self, cell: Cell, index: Array, n_taps: int) -> Floats:
        fold = bands.HouseholderBandFold(self._model.sampling, cell.monomials, n_taps)
        self._band_sweep(fold, index)
        terms, firsts = cell.monomials.size, self._extents[0, index]
        geometry, width = self._model.spec.geometry, n_taps * terms
        low, high = firsts.min(), firsts.max() + 2 * geometry.bin_al * (geometry.n_al - 1) + 1
        # The positions' triangles overlap along a band. Joined first, they leave one row for each spline and
        # monomial, and only those need be rewritten for the components.
        joined = _joined_band(fold.triangles[low:high, : width + 1, : width + 1], terms)
        splines = self._splines(n_taps)[1:, low : high + n_taps - 1]
        rows = (splines @ joined[:, :-1].reshape(len(joined), -1, terms)).reshape(len(joined), -1)
        local = Triangle(rows.shape[1])
        local.fold_joined(np.column_stack([rows, joined[:, -1]]))
        return local.matrix

    def _band_sweep(self, fold: bands.BandFold, index: Array) -> None:
        pilot, splines = self._pilot, self._splines(0)
        table = np.vstack([splines[:1], pilot.polynomials @ splines[1 : 1 + pilot.polynomials.shape[1]]])
        table[1] += table[0]
        order = index[np.argsort(self._extents[0, index].astype(np.int16), kind="stable")]
        self._results[order] = fold.sweep(
            self._windows.records, order, self._screen, pilot.monomials, table, self._weights
        )

    @functools.cached_property
    def _extents(self) -> Array:
        return bands.extents(self._model.sampling, self._windows.records)

    def _splines(self, spare: int) -> Floats:
        """(1 + components, positions + spare): the splines' coefficients, the mean's first."""
        spec, grid = self._model.spec, self._model.sampling
        table = tables.planes(self._model.components, spec.n_components, spec.geometry, grid.reach_al, 0)
        return np.pad(table[:, : grid.plane], ((0, 0), (0, spare)))


def _joined_band(triangles: Floats, terms: int) -> Floats:
    """One banded triangle from (positions, width + 1, width + 1), each `terms` columns further on."""
    width = triangles.shape[1] - 1
    n_columns = (len(triangles) - 1) * terms + width
    result, carried = np.zeros((n_columns + 1, n_columns + 1)), np.zeros((1, width + 1))
    for position, own in enumerate(triangles):
        front = Triangle(width)
        front.matrix[...] = own
        front.fold_joined(carried)
        start, done = position * terms, terms if position + 1 < len(triangles) else width + 1
        result[start : start + done, start : start + width] = front.matrix[:done, :-1]
        result[start : start + done, -1] = front.matrix[:done, -1]
        carried = np.zeros((width + 1 - terms, width + 1))
        carried[:, : width - terms], carried[:, -1] = front.matrix[terms:, terms:-1], front.matrix[terms:, -1]
    return result


def _joint_normal(layout: Layout, grams: dict[Cell, Floats]) -> Floats:
    """The upper part of the normal matrix over the coefficients, right-hand side last.

    In a cell, a product of two splines is a sum of products of monomials. So the entry of components i and j
    and splines a and b is the sum, over cells and products k, of share[a, b, k] grams[k, i, j].
    """
    stacked, n_components = np.concatenate(list(grams.values())), layout.spec.n_components
    shares = _shares(layout, grams)
    parts = [
        (int(group.is_shape), group.size, group.tau * n_components + group.components.start, group.parameters)
        for group in layout.groups
    ] + [(2, 1, stacked.shape[1] - 1, slice(layout.n_parameters, layout.n_parameters + 1))]
    normal = np.zeros((layout.n_parameters + 1,) * 2)
    for (left, n_a, i, rows), (right, n_b, j, columns) in itertools.combinations_with_replacement(parts, 2):
        block = normal[rows, columns]
        n_i, n_j = len(block) // n_a, block.shape[1] // n_b
        sums = shares[left, right] @ stacked[:, i : i + n_i, j : j + n_j].reshape(len(stacked), -1)
        block[...] = sums.reshape(n_a, n_b, n_i, n_j).transpose(2, 0, 3, 1).reshape(block.shape)
    return normal


def _shares(layout: Layout, cells: Iterable[Cell]) -> dict[tuple[int, int], Floats]:
    """(splines × splines, cells × products), for each pair of: shifts, shapes and the right-hand side."""
    picks = np.eye(layout.product_index.max() + 1)[layout.product_index]
    per_cell = [[*cell.maps, np.eye(cell.monomials.size, 1)] for cell in cells]
    maps = [np.array(kind).swapaxes(1, 2) for kind in zip(*per_cell, strict=True)]
    shares = {}
    for left, right in itertools.product(range(3), repeat=2):
        half = maps[right][:, None] @ picks  # (cells, monomials, right splines, products)
        whole = (maps[left] @ half.reshape(*half.shape[:2], -1)).reshape(len(half), -1, half.shape[3])
        shares[left, right] = whole.swapaxes(0, 1).reshape(whole.shape[1], -1)
    return shares


def _guarded_factor(normal: Floats) -> Floats | None:
    """The Cholesky factor, or None if the matrix is too ill-conditioned for that to be trusted."""
    norms = np.sqrt(np.diagonal(normal))
    if not np.all(norms > 1e-100):
        return None
    # Cholesky's rounding does not depend on the columns' scales, so only the estimate needs them evened.
    if not cholesky(normal) or not reciprocal_condition(normal / norms) * _MAX_CONDITION > 1:
        return None
    return normal
