"""The weights of the components as splines in the dependences, and the order of their coefficients."""

import functools
import itertools
import math
from dataclasses import dataclass

import numpy as np

from streamcal._ext.monomials import Monomials
from streamcal.arrays import Array, Floats
from streamcal.model import splines
from streamcal.model.spec import ModelSpec, Spline, Term, count_coefficients, own_splines
from streamcal.model.windows import Windows


@dataclass(frozen=True)
class Group:
    """The shift components or the shape components, in one τ term."""

    tau: int
    is_shape: bool
    components: slice
    parameters: slice
    size: int  # coefficients for each component


@dataclass(frozen=True, eq=False)
class Cell:
    """A box between knots. Inside it, every spline is a polynomial.

    `maps` holds, for the shifts and for the shapes, the (monomials, coefficients) matrix that turns the
    monomials into B-spline values. `products` are the distinct products of two monomials.
    """

    monomials: Monomials
    products: Monomials
    maps: tuple[Floats, Floats]


class Layout:
    """Coefficients run over τ terms, then components, then terms, then each term's splines (last fastest).

    With τ outermost and expanded in Legendre polynomials, the leading block is the model averaged over τ.
    """

    def __init__(self, spec: ModelSpec) -> None:
        self.spec = spec
        self._terms = (spec.shift_terms, spec.shape_terms)
        self.groups = list(self._groups())
        self.n_parameters = self.groups[-1].parameters.stop

        n_dependences = max(spec.dependences, default=-1) + 1
        edges: list[set[float]] = [set() for _ in range(n_dependences)]
        powers = set()
        for term in spec.shift_terms + spec.shape_terms:
            orders = [1] * n_dependences
            for spline in term:
                edges[spline.dependence] |= {spline.low, *spline.knots, spline.high}
                orders[spline.dependence] = spline.order
            powers |= set(itertools.product(*map(range, orders)))
        self.edges = [np.array(sorted(found or (-1.0, 1.0))) for found in edges]
        self.n_cells = math.prod(len(edges) - 1 for edges in self.edges)
        self.exponents = np.array(sorted(powers), dtype=int).reshape(len(powers), n_dependences)
        self._sums, self.product_index = product_table(self.exponents)
        self.cell = functools.lru_cache(maxsize=256)(self._cell)

    def split(self, windows: Windows) -> list[tuple[Cell, Array]]:
        """The cells that hold windows, each with the indices of its windows."""
        numbers = np.zeros(len(windows), np.intp)
        for index, edges in enumerate(self.edges):
            if len(edges) > 2:
                numbers *= len(edges) - 1
                numbers += np.searchsorted(edges[1:-1], windows.dependences[:, index], side="right")
        occupied = np.flatnonzero(np.bincount(numbers))
        return [(self.cell(int(number)), np.flatnonzero(numbers == number)) for number in occupied]

    def to_parameters(self, cell: Cell, local: Floats) -> Floats:
        """Rewrite rows over (τ term, component, monomial) and a right-hand side as rows over coefficients."""
        spec, count = self.spec, len(local)
        blocks = local[:, :-1].reshape(count, spec.tau_order, spec.n_components, -1)
        rows = np.empty((count, self.n_parameters + 1))
        for group in self.groups:
            mapped = blocks[:, group.tau, group.components] @ cell.maps[group.is_shape]
            rows[:, group.parameters] = mapped.reshape(count, -1)
        rows[:, -1] = local[:, -1]
        return rows

    def polynomials(self, cell: Cell, coefficients: Floats) -> Floats:
        """The weights in a cell, as (monomials, components, τ terms, further axes of `coefficients`)."""
        extra = coefficients.shape[1:]
        result = np.zeros((cell.monomials.size, self.spec.n_components, self.spec.tau_order, *extra))
        for group in self.groups:
            block = coefficients[group.parameters].reshape(-1, group.size, math.prod(extra))
            mapped = (cell.maps[group.is_shape] @ block).swapaxes(0, 1)
            result[:, group.components, group.tau] = mapped.reshape(len(result), -1, *extra)
        return result

    def weights(self, coefficients: Floats, windows: Windows, count: int | None = None) -> Floats:
        """(windows, components, τ terms, further axes of `coefficients`), for the first `count`, or all."""
        shape = (count or self.spec.n_components, self.spec.tau_order, *coefficients.shape[1:])
        result = np.empty((len(windows), *shape))
        for cell, index in self.split(windows):
            values = cell.monomials.evaluate(windows.records).take(index, axis=0)
            polynomials = self.polynomials(cell, coefficients)[:, :count]
            result[index] = (values @ polynomials.reshape(len(polynomials), -1)).reshape(-1, *shape)
        return result

    def spread(self, per_component: Floats, per_tau: Floats) -> Floats:
        """For each coefficient, its component's value times its τ term's."""
        parts = [np.repeat(per_component[g.components], g.size) * per_tau[g.tau] for g in self.groups]
        return np.concatenate(parts)

    def _groups(self) -> list[Group]:
        spec, start, groups = self.spec, 0, []
        for tau, is_shape in itertools.product(range(spec.tau_order), (False, True)):
            if is_shape or tau < spec.shift_tau_order:
                first, last = (spec.n_shifts, spec.n_components) if is_shape else (0, spec.n_shifts)
                size = count_coefficients(self._terms[is_shape])
                stop = start + size * (last - first)
                groups.append(Group(tau, is_shape, slice(first, last), slice(start, stop), size))
                start = stop
        return groups

    def _cell(self, number: int) -> Cell:
        spans = np.unravel_index(number, [len(edges) - 1 for edges in self.edges]) if self.edges else ()
        bounds = np.array([edges[span : span + 2] for edges, span in zip(self.edges, spans, strict=True)])
        bounds = bounds.reshape(-1, 2)
        centres, half_widths = bounds.mean(axis=1), (bounds[:, 1] - bounds[:, 0]) / 2
        shift, shape = (self._map(terms, centres, half_widths) for terms in self._terms)
        return Cell(
            Monomials(self.exponents, centres, half_widths),
            Monomials(self._sums, centres, half_widths),
            (shift, shape),
        )

    def _map(self, terms: tuple[Term, ...], centres: Floats, half_widths: Floats) -> Floats:
        blocks = []
        for index, term in enumerate(terms):
            others = np.delete(self.exponents, [spline.dependence for spline in term], axis=1)
            block = np.where(others.any(axis=1), 0.0, 1.0)[:, None]
            for spline, own in zip(term, own_splines(terms, index), strict=True):
                powers = self.exponents[:, spline.dependence]
                pieces = np.zeros((powers.max() + 1, spline.size))
                pieces[: spline.order] = _pieces(
                    spline, centres[spline.dependence], half_widths[spline.dependence]
                )
                block = (block[:, :, None] * pieces[powers, None, int(own) :]).reshape(len(block), -1)
            blocks.append(block)
        return np.hstack(blocks)


def product_table(exponents: Array) -> tuple[Array, Array]:
    """The distinct exponents of products of two monomials, and which of them each pair gives."""
    pairs = [tuple(left + right) for left in exponents for right in exponents]
    places = {pair: place for place, pair in enumerate(sorted(set(pairs)))}
    sums = np.array(list(places), dtype=int).reshape(len(places), exponents.shape[1])
    return sums, np.array([places[pair] for pair in pairs], np.intc).reshape(len(exponents), -1)


def _pieces(spline: Spline, centre: float, half_width: float) -> Floats:
    """(power, B-spline): each B-spline's polynomial in (value - centre) / half_width."""
    knots = np.array([spline.low] * spline.order + list(spline.knots) + [spline.high] * spline.order)
    nodes = np.polynomial.chebyshev.chebpts1(spline.order)
    values = splines.evaluate(knots, np.eye(spline.size), centre + half_width * nodes)
    return np.asarray(np.linalg.solve(np.vander(nodes, increasing=True), values), dtype=float)
