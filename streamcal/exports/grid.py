"""The points at which an exported profile is drawn."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from streamcal.arrays import Floats
from streamcal.errors import StreamcalError, StreamcalWarning, UsageError
from streamcal.instrument.schema import suggestion
from streamcal.model.estimate import Estimate, model_of
from streamcal.model.spec import Dependence

# The keywords that photutils reads, DET_YX0 to DET_YX99, have room for no more.
MAX_PLANES = 100
SCANS = ("+y", "-y", "+x", "-x")

GridRequest = Mapping[str, int | tuple[float, float, int]]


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


def read_axes(grid: GridRequest) -> list[Axis]:
    if len(grid) > 2:
        raise UsageError("A grid has one axis, or two different ones.")
    axes = []
    for name, entry in grid.items():
        *span, count = np.ravel(entry).tolist() or [0]
        rising = len(span) == 2 and -np.inf < span[0] < span[1] < np.inf
        if count not in range(2, MAX_PLANES + 1) or (span and not rising):
            raise UsageError(
                f"The grid of `{name}` must be NAME=N or NAME=A:B:N, with A < B and N from 2 to {MAX_PLANES}."
            )
        axes.append(Axis(name, int(count), (span[0], span[1]) if span else None))
    return axes


def check_scan(scan: str) -> str:
    if scan not in SCANS:
        raise UsageError(f"`scan` is {scan!r}. Choose from: {', '.join(SCANS)}.")
    return scan


def require_pixels(solution: Estimate, what: str) -> None:
    geometry = model_of(solution).spec.geometry
    if geometry.kind == "lsf" or geometry.bin_al * geometry.bin_ac > 1:
        raise StreamcalError(
            f"{what} is a 2D profile of single pixels, but the windows of {solution.unit} are "
            f"{'1D' if geometry.kind == 'lsf' else 'binned'}. Export a .fits image, or use `Solution.image`."
        )


def to_image_axes(images: Floats, scan: str) -> Floats:
    """From (..., AL, AC) to (..., y, x)."""
    turned = np.flip(images, -2) if scan[0] == "-" else images
    return np.ascontiguousarray(turned.swapaxes(-1, -2) if scan[1] == "x" else turned)


def position_names(solution: Estimate, scan: str) -> list[Dependence | None]:
    """The dependences that say where a star is along the image's x and y, if the profile follows them."""
    model = model_of(solution)
    used = {model.dependences[index].name: model.dependences[index] for index in model.spec.dependences}
    in_scan = ("phase", "mu") if scan[1] == "x" else ("mu", "phase")
    return [used.get(own) or used.get(other) for own, other in zip("xy", in_scan, strict=True)]


def to_pixels(solution: Estimate, name: str, values: Floats, scan: str) -> Floats:
    """In a scan whose time counts lines, the phase becomes the line within the image."""
    if name != "phase":
        return values
    interval = model_of(solution).origin.interval
    return interval - 1 - values * interval if scan[0] == "-" else values * interval


def image_axes(solution: Estimate, scan: str) -> list[Axis]:
    """A grid over the image that is fine enough for straight lines between its planes."""
    model, axes = model_of(solution), []
    splines = [spline for term in model.spec.shape_terms + model.spec.shift_terms for spline in term]
    for dependence in filter(None, position_names(solution, scan)):
        size = max(one.size for one in splines if model.dependences[one.dependence] == dependence)
        axes.append(Axis(dependence.name, 2 if size <= 2 else 7 if size == 3 else 9))
    return axes


def fixed_values(solution: Estimate, given: Mapping[str, float], time: float | None) -> dict[str, float]:
    """A value for all that the profile depends on: as given, or as the time implies, or the default."""
    model = model_of(solution)
    used = {model.dependences[index].name: index for index in model.spec.dependences}
    _check(given, [model.dependences[index] for index in used.values()])
    implied = {"time": (solution.start + solution.stop) / 2}
    if time is not None:
        # A time beyond the interval takes the phase of its nearer end.
        within = min(max(time, solution.start), solution.stop - 1e-6 * (solution.stop - solution.start))
        implied = {"time": time, "phase": within / model.origin.interval % 1}
    windows, _ = model.windows({name: value for name, value in implied.items() if name in used} | dict(given))
    result = {}
    for name, index in used.items():
        scaled = float(windows.dependences[0, index])
        result[name] = 10**scaled if model.dependences[index].log else scaled
    if model.spec.exposure is not None:
        result |= {name: given.get(name, 0.0) for name in ("al_rate", "ac_rate")}
    return result


def make_grid(solution: Estimate, axes: Sequence[Axis], scan: str) -> Grid:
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
    x, y = (to_pixels(solution, name, mesh, scan) for name, mesh in zip(names, meshes, strict=True))
    return Grid({name: mesh for name, mesh in zip(names, meshes, strict=True) if name}, x, y, *names)


def _points(solution: Estimate, axis: Axis) -> Floats:
    model = model_of(solution)
    # Along a dependence that the instrument has and this model leaves out, the planes are equal.
    dependences = {dependence.name: dependence for dependence in model.dependences}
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
    if any(np.ndim(value) for value in given.values()):
        raise StreamcalError("Give each keyword a single number. For a range, export a grid.")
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
