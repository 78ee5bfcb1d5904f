"""The points at which an exported profile is drawn."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from streamcal.arrays import Floats
from streamcal.errors import StreamcalError, StreamcalWarning
from streamcal.instrument.schema import suggestion
from streamcal.model.estimate import model_of
from streamcal.model.spec import Dependence
from streamcal.solution import Solution

# The keywords that photutils reads, DET_YX0 to DET_YX99, have room for no more.
MAX_PLANES = 100


@dataclass(frozen=True)
class Axis:
    """`count` values of one name, over `span` or else over the dependence's whole range."""

    name: str
    count: int
    span: tuple[float, float] | None = None


@dataclass(frozen=True)
class Grid:
    """`values` has, for each name, its value on each plane; `x` and `y` place the planes for photutils."""

    values: dict[str, Floats]
    x: Floats
    y: Floats
    x_name: str
    y_name: str


def fixed_values(
    solution: Solution, given: Mapping[str, float], time: float | None, interval: float
) -> dict[str, float]:
    """A value for all that the profile depends on: as given, or as the time implies, or the default."""
    model = model_of(solution)
    used = {model.dependences[index].name: index for index in model.spec.dependences}
    _check(given, [model.dependences[index] for index in used.values()])
    implied = {"time": (solution.start + solution.stop) / 2}
    if time is not None:
        # A time beyond the interval takes the phase of its nearer end.
        within = min(max(time, solution.start), solution.stop - 1e-6 * (solution.stop - solution.start))
        implied = {"time": time, "phase": within / interval % 1}
    windows, _ = model.windows({name: value for name, value in implied.items() if name in used} | dict(given))
    result = {}
    for name, index in used.items():
        scaled = float(windows.dependences[0, index])
        result[name] = 10**scaled if model.dependences[index].log else scaled
    if model.spec.exposure is not None:
        result |= {name: given.get(name, 0.0) for name in ("al_rate", "ac_rate")}
    return result


def make_grid(solution: Solution, axes: Sequence[Axis], scan: str, interval: float) -> Grid:
    """One or two axes. Those that are positions on the image go to its x and y; others fill what is left."""
    along = 0 if scan[1] == "x" else 1
    homes = {"x": 0, "y": 1, "phase": along, "mu": 1 - along}
    slots: list[Axis | None] = [None, None]
    for axis in sorted(axes, key=lambda axis: axis.name not in homes):
        home = homes.get(axis.name, 0)
        slots[home if slots[home] is None else 1 - home] = axis
    # photutils takes no grid of a single row, so that a missing axis becomes two equal rows.
    points = [np.array([0.0, 1.0]) if axis is None else _points(solution, axis) for axis in slots]
    if (count := len(points[0]) * len(points[1])) > MAX_PLANES:
        raise StreamcalError(f"The grid has {count} planes, but the limit is {MAX_PLANES}. Ask for fewer.")
    meshes = [mesh.ravel() for mesh in np.meshgrid(*points)]
    names = ["" if axis is None else axis.name for axis in slots]
    # In a scan whose time counts lines, this turns the phase into the line within the image.
    x, y = (mesh * (interval if name == "phase" else 1) for name, mesh in zip(names, meshes, strict=True))
    if scan[0] == "-" and names[along] == "phase":
        x, y = (x, interval - 1 - y) if along else (interval - 1 - x, y)
    return Grid({name: mesh for name, mesh in zip(names, meshes, strict=True) if name}, x, y, *names)


def _points(solution: Solution, axis: Axis) -> Floats:
    model = model_of(solution)
    dependences = {
        model.dependences[index].name: model.dependences[index] for index in model.spec.dependences
    }
    rates = [] if model.spec.exposure is None else ["al_rate", "ac_rate"]
    if axis.name not in (*dependences, *rates):
        raise StreamcalError(
            f"The profile of {solution.unit} does not depend on `{axis.name}`. "
            f"{suggestion(axis.name, [*dependences, *rates]) if dependences or rates else 'Drop --grid.'}"
        )
    if axis.span is not None:
        return np.linspace(*axis.span, axis.count)
    if (dependence := dependences.get(axis.name)) is None:
        raise StreamcalError(f"`{axis.name}` has no range of its own. Give one, as in {axis.name}=0:1:3.")
    spaced = np.geomspace if dependence.log else np.linspace
    return spaced(dependence.low, dependence.high, axis.count)


def _check(given: Mapping[str, float], dependences: Sequence[Dependence]) -> None:
    if placed := {"source_al", "source_ac"} & set(given) - {dependence.name for dependence in dependences}:
        raise StreamcalError(f"The source is always at the centre of the image. Drop --at {min(placed)}.")
    for one in dependences:
        if not one.low <= given.get(one.name, one.low) <= one.high:
            warnings.warn(
                f"{one.name} = {given[one.name]:g} is outside its range, {one.low:g} to {one.high:g}. "
                "The nearest limit is used.",
                StreamcalWarning,
                stacklevel=3,
            )
