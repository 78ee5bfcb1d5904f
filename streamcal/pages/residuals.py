"""Figures of windows against their model."""

import itertools
import warnings

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from streamcal.arrays import Array, Floats, groups
from streamcal.figures import canvas
from streamcal.model.compiled import Model
from streamcal.model.spec import Geometry
from streamcal.pages.sample import Residuals

_N_STARS = 5
_N_BINS = 4
_FEWEST_IN_BIN = 5
_MAX_SPLITS = 6
_LIMIT_SIGMA = 5

Splits = dict[str, list[tuple[str, Array]]]


def stars(found: Residuals, rows: Array, geometry: Geometry) -> Figure:
    """Data, model and residual for a few of `rows`, from bright to faint."""
    by_flux = rows[np.argsort(-found.flux[rows])]
    chosen = [part[len(part) // 2] for part in np.array_split(by_flux, min(_N_STARS, len(rows)))]
    is_lsf = geometry.kind == "lsf"
    shape, size, gap = (3, len(chosen)), canvas.window_size(geometry, 1.75), (0.15, 0.12)
    if is_lsf:
        shape, size, gap = (2, len(chosen)), (2.5, 1.4), (0.65, 0.2)
    with canvas.styled():
        figure, grid = canvas.panels(shape, size, gap, right=0.75, sharex=True, sharey=not is_lsf)
        for column, row in zip(grid.T, chosen, strict=True):
            data, model = found.windows.samples[row], found.model[row]
            sigmas = (data - model) / np.sqrt(found.variance[row])
            column[0].set_title(f"{found.flux[row]:,.0f} e⁻, χ²/n {np.nanmean(sigmas**2):.2f}")
            column[-1].set_xlabel("AL (pixels)")
            if is_lsf:
                pixels = _sample_places(geometry)
                column[0].plot(pixels, model, color=canvas.ORANGE, drawstyle="steps-mid", label="model")
                column[0].plot(pixels, data, "o", color=canvas.BLUE, label="data")
                column[1].bar(pixels, sigmas, 0.8 * geometry.bin_al, color=canvas.BLUE)
                limit = max(_LIMIT_SIGMA, 1.1 * float(np.nanmax(np.abs(sigmas))))
                column[1].set_ylim(-limit, limit)
                continue
            samples, stretch = (
                (geometry.n_al, geometry.n_ac),
                PowerNorm(0.5, 0, np.abs(model).max(), clip=True),
            )
            for axes, values in zip(column, (data, model), strict=False):
                canvas.show_window(axes, values.reshape(samples), geometry, cmap="magma", norm=stretch)
            drawn = canvas.show_window(
                column[2],
                sigmas.reshape(samples),
                geometry,
                cmap=canvas.DIVERGING,
                vmin=-_LIMIT_SIGMA,
                vmax=_LIMIT_SIGMA,
            )
        labels = ("electrons", "residual (σ)") if is_lsf else ("data", "model", "residual")
        for axes, label in zip(grid[:, 0], labels, strict=True):
            axes.set_ylabel(label)
        if is_lsf:
            grid[0, 0].legend(loc="upper left", bbox_to_anchor=(0.55, 1.04), handlelength=0.8)
        else:
            canvas.colour_bar(drawn, "σ")
    return figure


def splits(found: Residuals, rows: Array, model: Model) -> Splits:
    """For each quantity that varies among `rows`, bins that hold equally many of them, with their labels."""
    windows, quantities = found.windows, {}
    if model.spec.exposure is not None:
        quantities["ac_rate"] = windows.ac_rate
    quantities["magnitude"] = -2.5 * np.log10(found.flux)
    quantities["source_ac"] = windows.source_ac
    for index in model.spec.dependences:
        dependence, values = model.dependences[index], windows.dependences[:, index]
        quantities[dependence.name] = 10**values if dependence.log else values
    if model.spec.exposure is not None:
        quantities["al_rate"] = windows.al_rate
    result: Splits = {}
    for name, values in quantities.items():
        known = rows[np.isfinite(values[rows])]
        if len(known) >= _N_BINS * _FEWEST_IN_BIN and np.ptp(values[known]) > 0:
            parts = np.array_split(known[np.argsort(values[known])], _N_BINS)
            result[name] = [(_span(values[part[0]], values[part[-1]]), part) for part in parts]
    return dict(itertools.islice(result.items(), _MAX_SPLITS))


def medians(found: Residuals, split: Splits, geometry: Geometry) -> Figure:
    """The median of data − model in each bin, as a percentage of each window's peak."""
    percent = 100 * (found.windows.samples - found.model) / found.model.max(axis=1, keepdims=True)
    with canvas.styled(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "All-NaN slice")  # a sample that is masked in every window
        if geometry.kind == "lsf":
            return _median_lines(percent, _sample_places(geometry) - found.windows.source_al[:, None], split)
        return _median_images(percent, split, geometry)


def _median_lines(percent: Floats, pixels: Floats, split: Splits) -> Figure:
    n_columns = 2 if len(split) == 4 else min(len(split), 3)
    figure, grid = canvas.panels((-(-len(split) // n_columns), n_columns), (4.5, 1.9), (0.6, 0.75))
    for axes, (name, bins) in zip(grid.flat, split.items(), strict=False):
        for (label, rows), colour in zip(bins, canvas.shades(_N_BINS), strict=True):
            _median_line(axes, pixels[rows].ravel(), percent[rows].ravel(), color=colour, label=label)
        axes.axhline(0, color=canvas.GREY, linewidth=0.6, zorder=0)
        axes.set_xlabel("AL from the source (pixels)")
        axes.set_title(canvas.literal(name), fontweight="bold")
    limit = max(max(np.abs(axes.get_ylim())) for axes in grid.flat[: len(split)])
    for axes in grid.flat[: len(split)]:
        axes.set_ylim(-limit, limit)
        canvas.legend_above(axes, 2)
    for axes in grid.flat[len(split) :]:
        axes.set_visible(False)
    for axes in grid[:, 0]:
        axes.set_ylabel("% of peak")
    return figure


def _median_line(axes: Axes, pixels: Floats, percent: Floats, color: Array, label: str) -> None:
    halves = [(key / 2, index) for key, index in groups(np.rint(2 * pixels)) if len(index) >= _FEWEST_IN_BIN]
    values = [np.nanmedian(percent[index]) for _, index in halves]
    axes.plot([place for place, _ in halves], values, color=color, label=label)


def _median_images(percent: Floats, split: Splits, geometry: Geometry) -> Figure:
    maps = np.array([[np.nanmedian(percent[rows], axis=0) for _, rows in bins] for bins in split.values()])
    limit = max(float(np.nanpercentile(np.abs(maps), 99.7)), 1e-6)
    size = canvas.window_size(geometry, min(1.8, 9.2 / len(split) - 0.15))
    figure, grid = canvas.panels((_N_BINS, len(split)), size, (0.15, 0.3), 0.5, 0.9, sharex=True, sharey=True)
    for column, (name, bins), images in zip(grid.T, split.items(), maps, strict=True):
        for axes, (label, _), image in zip(column, bins, images, strict=True):
            values = image.reshape(geometry.n_al, geometry.n_ac)
            drawn = canvas.show_window(axes, values, geometry, cmap=canvas.DIVERGING, vmin=-limit, vmax=limit)
            axes.set_title(label, fontsize=8, pad=3)
        column[0].annotate(
            canvas.literal(name),
            (0.5, 1),
            (0, 17),
            "axes fraction",
            "offset points",
            ha="center",
            fontweight="bold",
        )
        column[-1].set_xlabel("AL (pixels)")
    for axes in grid[:, 0]:
        axes.set_ylabel("AC (pixels)")
    canvas.colour_bar(drawn, "% of peak")
    return figure


def _sample_places(geometry: Geometry) -> Floats:
    return (np.arange(geometry.n_al) - (geometry.n_al - 1) / 2) * geometry.bin_al


def _span(low: float, high: float) -> str:
    return f"{canvas.short(low)} to {canvas.short(high)}"
