"""Figures of a store's course in time."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from streamcal.figures import canvas
from streamcal.figures.widths import AXES, view
from streamcal.solution import Solution
from streamcal.store.history import Bin


@dataclass(frozen=True)
class Point:
    """What is kept of one solution. `fwhm` and `shift` are in pixels, AL and then, for a PSF, AC."""

    time: float
    status: str
    n_used: int
    chi2: float
    reserved_chi2: float
    fwhm: list[float]
    shift: list[float]
    misfit: float = math.nan
    poor_fit: str | None = None

    @property
    def verdict(self) -> str:
        return self.status + ", poor fit" * bool(self.poor_fit)

    @classmethod
    def of(cls, solution: Solution) -> "Point":
        cuts = view(solution).cuts
        return cls(
            (solution.start + solution.stop) / 2,
            solution.status,
            solution.n_used,
            solution.chi2 / solution.dof if solution.dof > 0 else math.nan,
            solution.reserved_chi2 or math.nan,
            [cut.fwhm() for cut in cuts],
            [cut.centre for cut in cuts],
            math.nan if solution.misfit is None else solution.misfit,
            solution.poor_fit,
        )


@dataclass(frozen=True)
class Marks:
    time_unit: str
    resets: Sequence[float]
    changes: Sequence[float]


def overall(bins: Sequence[Bin], marks: Marks) -> Figure:
    times = [one.time for one in bins]
    low, median, high = np.array([one.chi2 for one in bins]).T
    with canvas.styled():
        figure, ((fit, counts),) = canvas.panels((1, 2), (5, 2.1), (0.9, 0), right=0.4)
        fit.fill_between(
            times, low, high, color=canvas.BLUE, alpha=0.18, linewidth=0, label="10 to 90 % of units"
        )
        fit.plot(times, median, ".-", color=canvas.BLUE, label="median")
        fit.set_title("χ²/dof")
        counts.plot(times, [one.used for one in bins], ".-", color=canvas.BLUE, label="used")
        counts.plot(times, [one.rejected for one in bins], ".-", color=canvas.ORANGE, label="screened out")
        counts.set(title="Windows an interval", ylim=(0, None))
        for axes in (fit, counts):
            _finish(axes, marks)
    return figure


def course(points: Sequence[Point], marks: Marks) -> Figure:
    """FWHM, shifts, χ² and misfit of one unit."""
    times = np.array([point.time for point in points])
    doubtful = np.array([point.status in ("weak", "failed") or bool(point.poor_fit) for point in points])
    with canvas.styled():
        figure, ((width, shift, fit, misfit),) = canvas.panels((1, 4), (5, 2.0), (0.6, 0), right=0.4)
        series = [
            (width, "FWHM (pixels)", AXES, [point.fwhm for point in points]),
            (shift, "Shift of the core (pixels)", AXES, [point.shift for point in points]),
            (fit, "χ²/dof", ("fitted", "reserved"), [[point.chi2, point.reserved_chi2] for point in points]),
            (misfit, "Misfit (%)", ("",), [[100 * point.misfit] for point in points]),
        ]
        for axes, title, labels, rows in series:
            for label, values, colour in zip(
                labels, np.array(rows).T, (canvas.BLUE, canvas.ORANGE), strict=False
            ):
                if np.isfinite(values).any():
                    axes.plot(times, values, "o-", color=colour, label=label)
                    axes.plot(
                        times[doubtful], values[doubtful], "o", color=colour, mfc="white", markersize=4.5
                    )
            axes.set_title(title)
            _finish(axes, marks)
    return figure


def _finish(axes: Axes, marks: Marks) -> None:
    low, high = axes.get_xlim()
    for times, label, colour, style in (
        (marks.resets, "reset", canvas.GREY, "--"),
        (marks.changes, "change", canvas.RED, ":"),
    ):
        if shown := [time for time in times if low <= time <= high]:
            look: dict[str, Any] = {"colors": colour, "linestyles": style, "linewidth": 1, "zorder": 0}
            axes.vlines(shown, 0, 1, label=label, transform=axes.get_xaxis_transform(), **look)
    axes.set(xlabel=canvas.literal(f"time ({marks.time_unit})"), xlim=(low, high))
    axes.xaxis.set_major_locator(MaxNLocator(3 if len(f"{high:.0f}") > 4 else 5, steps=[1, 2, 5, 10]))
    canvas.legend_above(axes, 4)
