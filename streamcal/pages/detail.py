"""Pick the units that a report shows in detail, and write the section of each."""

import importlib.util
import math
from collections.abc import Mapping, Sequence
from fnmatch import fnmatchcase

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamcal.diagnostics.rho import FEWEST_STARS, rho_statistics
from streamcal.errors import StreamcalError
from streamcal.figures import profiles
from streamcal.instrument import Instrument
from streamcal.instrument.schema import suggestion
from streamcal.model.estimate import model_of
from streamcal.model.poor_fit import explain
from streamcal.pages import residuals, shapes, trends
from streamcal.pages.markup import Html, note, picture, tag, with_code
from streamcal.pages.sample import Residuals, unseen_shapes
from streamcal.pages.trends import Point
from streamcal.solution import Solution
from streamcal.store.history import MAX_POINTS, History
from streamcal.store.reader import Reader

N_CHOSEN, MAX_CHOSEN = 4, 12
_ENOUGH_RESERVED = 100
_FEWEST_SHAPES, _MOST_TRENDS = 5, 5

_STATUS_NOTES = {
    "weak": "This solution is weak: its windows leave the profile uncertain.",
    "failed": "This solution failed, and shows the basis's mean profile.",
    "borrowed": "This unit borrows its solution from another.",
}


def matching_units(names: Sequence[str], patterns: Sequence[str]) -> list[str]:
    found: dict[str, None] = {}
    for pattern in patterns:
        if not (matches := [name for name in names if name == pattern or fnmatchcase(name, pattern)]):
            raise StreamcalError(
                f"--units {pattern} matches no unit of the store. {suggestion(pattern, names)}"
            )
        found |= dict.fromkeys(matches)
    return list(found)


def telling_units(
    instrument: Instrument, history: History, newest: Mapping[str, Point], in_input: Mapping[str, int]
) -> list[str]:
    """The busiest 2D and 1D units, the worst fit, then the next busiest. Units with windows come first."""
    own = [name for name, point in newest.items() if point.status != "borrowed"]
    own.sort(key=lambda name: (name not in in_input, -history.used[name], name))
    busiest: dict[str, str] = {}
    for name in own:
        busiest.setdefault(instrument.require_unit(name).spec.geometry.kind, name)
    fitted = [name for name in own if math.isfinite(newest[name].chi2)]
    worst = sorted(fitted, key=lambda name: -newest[name].chi2)[:1]
    return list(dict.fromkeys([*busiest.values(), *worst, *own]))[:N_CHOSEN]


def solution_parts(
    instrument: Instrument, history: History, solution: Solution, points: Sequence[Point]
) -> list[Html]:
    unit = instrument.require_unit(solution.unit)
    geometry = unit.spec.geometry
    parts = [
        note(
            f"Newest solution: {solution.start:.10g} to {solution.stop:.10g}"
            f"{', provisional' if solution.provisional else ''}. {len(solution.coefficients):,} parameters; "
            f"{solution.n_used:,} windows of {geometry.n_al} × {geometry.n_ac} samples in that interval, and "
            f"{history.used[unit.name]:,} in all. {_STATUS_NOTES.get(solution.status, '')}"
        ),
        *_verdict(solution),
        picture(
            profiles.portrait(solution, {}, titled=False),
            "Profile",
            "Without drift, and with each dependence at its reference value or the middle of its range.",
        ),
    ]
    if varied := profiles.variables(solution, instrument.max_rates):
        caption = "One thing varies in each column. Cuts pass through the core."
        parts.append(picture(profiles.variations(solution, varied), "What it depends on", caption))
    if len(points) > 1:
        changes = [time for name, time in history.changes if name == unit.name]
        is_sampled = history.last[unit.name] - history.first[unit.name] >= MAX_POINTS - 2
        caption = (
            f"{len(points)} solutions{', evenly picked' if is_sampled else ''}; doubtful ones are hollow. "
            "The shift is from the location that the windows give."
        )
        marks = trends.Marks(instrument.time_unit, unit.resets, changes)
        parts.append(picture(trends.course(points, marks), "Over time", caption))
    return parts


def _verdict(solution: Solution) -> list[Html]:
    if solution.misfit is None:
        return []
    scatters = {
        "locations": (max(solution.al_scatter or 0, solution.ac_scatter or 0), "{:.2g} pixels"),
        "fluxes": (solution.flux_scatter, "{:.1%}"),
        "backgrounds": (solution.background_scatter, "{:.2g} electrons"),
    }
    found = ", ".join(f"{name} by {form.format(value)}" for name, (value, form) in scatters.items() if value)
    text = f"The misfit beyond noise is {solution.misfit:.1%}."
    text += f" The table's values were found to scatter, and were refitted: {found}." * bool(found)
    if not solution.poor_fit:
        return [note(text)]
    return [
        tag(
            "p",
            tag("b", "A poor fit. "),
            with_code(f"{text} {explain(solution.poor_fit)}"),
            class_="poor-fit",
        )
    ]


def source_parts(unit: str, sources: pa.Table) -> list[Html]:
    if not len(own := sources.filter(pc.equal(sources["unit"], unit))):
        return []
    caption = "Every source, by its verdict. The chosen stars should lie along a narrow, level line."
    return [picture(shapes.size_and_brightness(own), "Size against brightness", caption)]


def shape_parts(store: Reader, name: str, found: Residuals | None) -> list[Html]:
    if found is None or len((stars := unseen_shapes(store, name, found)).get("chi2", ())) < _FEWEST_SHAPES:
        return []
    model = store.telescope.model(store.instrument.require_unit(name))
    known = {one.name: one for one in model.dependences if one.name in stars and np.ptp(stars[one.name]) > 0}
    about = f"{len(stars['chi2']):,} stars, each beside a fit that it took no part in."
    parts: list[Html] = []
    for across, along in (("x", "y"), ("mu", "phase")):
        if not parts and {across, along} <= known.keys():
            figure = shapes.field_maps(stars, known[across], known[along])
            parts.append(picture(figure, "Over the field", f"{about} Medians of adaptive moments, in cells."))
    caption = (
        f"{about} Star − model; a slope is an effect that the model lacks. Bright stars are on the left."
    )
    figure = shapes.residual_trends(stars, ["magnitude", *known][:_MOST_TRENDS])
    parts.append(picture(figure, "Size and shape residuals", caption))
    if {"x", "y"} <= known.keys() and len(stars["chi2"]) >= FEWEST_STARS:
        if importlib.util.find_spec("treecorr") is None:
            return [*parts, note(with_code("The rho statistics need the extra `rho`."))]
        rho = rho_statistics(stars | {"unit": np.zeros(len(stars["chi2"]))})
        caption = "Correlations of the shape residuals, over pairs in one image. Hollow points are negative."
        parts.append(picture(shapes.correlations(rho), "Rho statistics", caption))
    return parts


def window_parts(solution: Solution, found: Residuals | None) -> list[Html]:
    if found is None:
        return [note("The input has no window of this unit that a solution covers.")]
    geometry = model_of(solution).spec.geometry
    every, reserved = np.arange(len(found.flux)), np.flatnonzero(found.reserved)
    title, caption = (
        ("Reserved stars", "These were never fitted. They run from bright to faint.")
        if len(reserved)
        else ("Stars", "No window is reserved, so these may have been fitted. They run from bright to faint.")
    )
    parts = [picture(residuals.stars(found, reserved if len(reserved) else every, geometry), title, caption)]
    rows = reserved if len(reserved) >= _ENOUGH_RESERVED else every
    if split := residuals.splits(found, rows, model_of(solution)):
        caption = (
            f"Data − model for {len(rows):,} {'reserved ' if rows is reserved else ''}windows, split into "
            "quarters. A pattern that changes from quarter to quarter is an effect that the model lacks. "
            "Magnitude is −2.5 log₁₀ of the electrons."
        )
        parts.append(picture(residuals.medians(found, split, geometry), "Median residuals", caption))
    return parts
