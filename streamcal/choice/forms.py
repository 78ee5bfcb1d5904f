"""The forms that a component's weight may take over the field."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from streamcal.arrays import Floats
from streamcal.model.spec import Dependence, Geometry, ModelSpec, Spline, Term, count_coefficients
from streamcal.model.weights import Layout
from streamcal.model.windows import Windows

# Rising in freedom: the order and the knots along each axis, and whether the axes' splines are multiplied.
_LADDER = (
    (1, 0, True),
    (2, 0, False),
    (2, 0, True),
    (3, 0, False),
    (3, 0, True),
    (4, 0, False),
    (4, 0, True),
    (4, 1, True),
    (4, 3, True),
)


@dataclass(frozen=True)
class Form:
    """Terms over two axes, which are the first two dependences, and a straight line in any other."""

    dependences: tuple[Dependence, ...]
    order: int
    n_knots: int
    is_product: bool

    @functools.cached_property
    def terms(self) -> tuple[Term, ...]:
        first, second = (
            Spline(index, one.low, one.high, self.order, self._knots(one))
            for index, one in enumerate(self.dependences[:2])
        )
        spatial = [()] if self.order == 1 else [(first, second)] if self.is_product else [(first,), (second,)]
        others = [(Spline(index, one.low, one.high, 2),) for index, one in enumerate(self.dependences)][2:]
        return (*spatial, *others)

    @property
    def size(self) -> int:
        return count_coefficients(self.terms)

    def __str__(self) -> str:
        names = [one.name for one in self.dependences]
        kind = ("constant", "linear", "quadratic", "cubic")[self.order - 1]
        knots = f" with {self.n_knots} knot{'s' * (self.n_knots > 1)}" * bool(self.n_knots)
        axes = f" in {names[0]} {'×' if self.is_product else '+'} {names[1]}" * (self.order > 1)
        return kind + knots + axes + "".join(f", linear in {name}" for name in names[2:])

    def values(self, places: Mapping[str, Floats]) -> Floats:
        return term_values(self.terms, self.dependences, places)

    def _knots(self, dependence: Dependence) -> tuple[float, ...]:
        inner = np.linspace(dependence.low, dependence.high, self.n_knots + 2)[1:-1]
        return tuple(float(f"{knot:.4g}") for knot in inner)


def ladder(dependences: tuple[Dependence, ...], most_terms: float) -> list[Form]:
    """The constant form, and every other with no more terms than this."""
    constant, *others = (Form(dependences, *rung) for rung in _LADDER)
    return [constant, *(form for form in others if form.size <= most_terms)]


def term_values(
    terms: tuple[Term, ...], dependences: tuple[Dependence, ...], places: Mapping[str, Floats]
) -> Floats:
    """(stars, coefficients): each spline coefficient's factor, in the order of a solution's."""
    columns = [np.clip(places[one.name], one.low, one.high) for one in dependences]
    windows = Windows.zeros(len(columns[0]), len(columns), 0)
    windows.dependences[:] = np.transpose(columns)
    result = np.empty((len(windows), count_coefficients(terms)))
    for cell, index in _layout(terms).split(windows):
        result[index] = cell.monomials.evaluate(windows[index].records) @ cell.maps[True]
    return result


@functools.lru_cache(maxsize=32)
def _layout(terms: tuple[Term, ...]) -> Layout:
    return Layout(ModelSpec(Geometry(5, 5), None, 3, terms, terms))
