"""Figures of stars' sizes and shapes beside the model's."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from streamcal.arrays import Array, Floats, groups
from streamcal.figures import canvas
from streamcal.model.spec import Dependence

Columns = Mapping[str, Floats]

_RESIDUALS = {"dt_over_t": "dT/T", "de1": "de₁", "de2": "de₂"}
_STARS_A_CELL, _MOST_CELLS = 4, 12
_STARS_A_BIN, _MOST_BINS = 10, 8
_MOST_DOTS = 3000
_MOST_VERDICTS = 6
_MEDIAN_ERROR = 1.2533 * 1.4826  # of a median, in median absolute deviations, times √n


def size_and_brightness(sources: pa.Table) -> Figure:
    """Every detection of one image. The chosen stars should lie along a narrow, level line."""
    flux, fwhm = (sources[name].to_numpy().astype(float) for name in ("flux", "fwhm"))
    verdicts, shown = np.array(sources["verdict"].to_pylist()), (flux > 0) & (fwhm > 0)
    names, counts = np.unique(verdicts[shown & (verdicts != "star")], return_counts=True)
    common = names[np.argsort(-counts)][:_MOST_VERDICTS].tolist()
    colours = ["#b8bfc8", canvas.ORANGE, "#4c9a5f", canvas.RED, "#8e6bb3", "#8a6d3b"]
    kinds = [(name, verdicts == name, colour) for name, colour in zip(common, colours, strict=False)]
    kinds += [
        ("other", ~np.isin(verdicts, [*common, "star"]), "black"),
        ("chosen", verdicts == "star", canvas.BLUE),
    ]
    with canvas.styled():
        figure, ((axes,),) = canvas.panels((1, 1), (6.5, 2.8), right=2.3)
        for name, members, colour in kinds:
            if len(index := np.flatnonzero(members & shown)):
                some, label = (
                    index[:: -(-len(index) // _MOST_DOTS)],
                    canvas.literal(f"{name} ({len(index):,})"),
                )
                axes.plot(
                    flux[some], fwhm[some], ".", color=colour, label=label, markeredgewidth=0, markersize=5
                )
        usual = np.median(fwhm[shown & (verdicts == "star")]) if (shown & (verdicts == "star")).any() else 2.0
        axes.set(xscale="log", xlabel="flux", ylabel="FWHM (pixels)", ylim=(0, 3 * usual))
        axes.legend(loc="upper left", bbox_to_anchor=(1.01, 1), markerscale=2, reverse=True)
    return figure


def field_maps(stars: Columns, across: Dependence, along: Dependence) -> Figure:
    """FWHM and ellipticity as medians in cells, for the stars, the model and the residual."""
    count = int(np.clip(np.sqrt(len(stars["chi2"]) / _STARS_A_CELL), 1, _MOST_CELLS))
    edges = [np.linspace(one.low, one.high, count + 1) for one in (across, along)]
    column, row = (
        np.digitize(stars[one.name], ends[1:-1]) for one, ends in zip((across, along), edges, strict=True)
    )

    def cells(values: Floats) -> Floats:
        result = np.full(count**2, np.nan)
        for cell, index in groups(row * count + column):
            result[cell] = np.median(values[index])
        return result.reshape(count, count)

    widths = [cells(stars["fwhm_star"]), cells(stars["fwhm_model"])]
    change = cells(100 * (1 - stars["fwhm_model"] / stars["fwhm_star"]))
    names = [("e1_star", "e2_star"), ("e1_model", "e2_model"), ("de1", "de2")]
    shapes = [cells(stars[first]) + 1j * cells(stars[second]) for first, second in names]
    longest = max(float(np.nanpercentile(np.abs(shapes[0]), 90)), 0.01)
    low, high = np.nanpercentile(widths, [2, 98])
    limit = max(float(np.nanpercentile(np.abs(change), 95)), 1.0)
    with canvas.styled():
        figure, grid = canvas.panels((2, 3), (2.6, 2.2), (0.85, 0.45), right=0.75, sharex=True, sharey=True)
        looks = [{"cmap": "viridis", "vmin": low, "vmax": high}] * 2
        looks += [{"cmap": canvas.DIVERGING, "vmin": -limit, "vmax": limit}]
        extent = across.low, across.high, along.low, along.high
        for (top, bottom), name, values, look, shape in zip(
            grid.T, ("stars", "model", "residual"), [*widths, change], looks, shapes, strict=True
        ):
            top.set_facecolor("#c9ced4")
            canvas.colour_bar(top.imshow(values, origin="lower", extent=extent, aspect="auto", **look))
            top.set_title(f"FWHM, {name} ({'%' if name == 'residual' else 'pixels'})")
            _whiskers(bottom, edges, shape, longest * count)
            bottom.set(
                title=f"Ellipticity, {name} (a cell: {longest:.2g})", xlabel=canvas.literal(across.name)
            )
        for axes in grid[:, 0]:
            axes.set_ylabel(canvas.literal(along.name))
    return figure


def _whiskers(axes: Axes, edges: Sequence[Floats], shapes: Array, scale: float) -> None:
    x, y = np.meshgrid(*((ends[1:] + ends[:-1]) / 2 for ends in edges))
    known = np.isfinite(shapes)
    lines = np.abs(shapes[known]) * np.exp(0.5j * np.angle(shapes[known]))
    look: dict[str, Any] = {
        "headwidth": 1,
        "headlength": 0,
        "headaxislength": 0,
        "pivot": "middle",
        "width": 0.006,
    }
    axes.quiver(x[known], y[known], lines.real, lines.imag, scale=scale, color=canvas.BLUE, **look)


def residual_trends(stars: Columns, against: Sequence[str]) -> Figure:
    """Each residual against each quantity: the stars, and their medians in bins."""
    with canvas.styled():
        figure, grid = canvas.panels((3, len(against)), (3.2, 1.3), (0.25, 0.2), sharex="col", sharey="row")
        for row, (name, label) in zip(grid, _RESIDUALS.items(), strict=True):
            values = stars[name]
            for axes, quantity in zip(row, against, strict=True):
                places, step = stars[quantity], -(-len(values) // _MOST_DOTS)
                axes.plot(
                    places[::step], values[::step], ".", color="#b8bfc8", markersize=2.5, markeredgewidth=0
                )
                axes.axhline(0, color=canvas.GREY, linewidth=0.6)
                bins = np.array_split(
                    np.argsort(places), int(np.clip(len(values) // _STARS_A_BIN, 1, _MOST_BINS))
                )
                medians = np.array([np.median(values[index]) for index in bins])
                errors = [
                    _MEDIAN_ERROR * np.median(np.abs(values[index] - median)) / np.sqrt(len(index))
                    for index, median in zip(bins, medians, strict=True)
                ]
                axes.errorbar(
                    [np.median(places[index]) for index in bins], medians, errors, fmt="o-", color=canvas.BLUE
                )
            limit = max(1.3 * float(np.percentile(np.abs(values), 90)), 1e-3)
            row[0].set(ylabel=label, ylim=(-limit, limit))
        for axes, quantity in zip(grid[-1], against, strict=True):
            axes.set_xlabel(canvas.literal(quantity))
    return figure


def correlations(rho: pa.Table) -> Figure:
    """Hollow points are negative."""
    separation = rho["separation"].to_numpy()
    with canvas.styled():
        figure, (row,) = canvas.panels((1, 2), (4.2, 2.2), right=0.4)
        for axes, numbers in zip(row, ((1, 3, 4), (2, 5)), strict=True):
            for number, colour in zip(numbers, (canvas.BLUE, canvas.ORANGE, canvas.GREY), strict=False):
                values, errors = (rho[f"rho{number}{suffix}"].to_numpy() for suffix in ("", "_error"))
                places = separation * 1.02**number
                axes.errorbar(
                    places, np.abs(values), errors, fmt="o-", color=colour, label=f"ρ{number}", elinewidth=0.5
                )
                axes.plot(
                    places[values < 0],
                    -values[values < 0],
                    "o",
                    color=colour,
                    mfc="white",
                    markersize=4.5,
                    zorder=3,
                )
            axes.set(xscale="log", yscale="log", xlabel="separation (pixels)", ylabel="|ρ|")
            axes.tick_params("x", which="minor", labelbottom=False)
            axes.set_xticks(
                ticks := [float(f"{one:.1g}") for one in separation[::2]], map("{:g}".format, ticks)
            )
            axes.legend(ncols=3, loc="lower center", bbox_to_anchor=(0.5, 0.97))
    return figure
