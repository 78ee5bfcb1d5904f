"""Figures of one solution's profile."""

from collections.abc import Mapping

import numpy as np
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from streamcal.arrays import Floats
from streamcal.errors import StreamcalError
from streamcal.figures import canvas
from streamcal.figures.widths import AXES, View, view
from streamcal.model.estimate import Estimate, model_of

MAX_VARIABLES = 5
_N_LINES = 4
# The most drift that is drawn, in pixels an exposure. Gaia's stars reach about this much.
_SMEAR = {"al_rate": 0.25, "ac_rate": 4.0}


def portrait(solution: Estimate, where: Mapping[str, float], titled: bool = True) -> Figure:
    """The image of a PSF, and cuts through the core on a linear and a logarithmic scale."""
    if any(np.ndim(value) for value in where.values()):
        raise StreamcalError("`plot` draws one profile. Give each keyword a single number.")
    seen = view(solution, where)
    with canvas.styled():
        figure, ((*left, linear, wings),) = canvas.panels(
            (1, 1 + seen.image.ndim), (4.5, 2.2), (1.2, 0), top=0.65 if titled else 0.3
        )
        for axes in left:
            geometry, stretch = model_of(solution).spec.geometry, PowerNorm(0.5, 0, clip=True)
            drawn = canvas.show_window(axes, seen.image, geometry, cmap="magma", norm=stretch)
            axes.set(xlabel="AL (pixels)", ylabel="AC (pixels)", title="Square-root scale")
            canvas.colour_bar(drawn)
        for name, cut, colour in zip(AXES, seen.cuts, (canvas.BLUE, canvas.ORANGE), strict=False):
            for axes in (linear, wings):
                axes.plot(cut.pixels, cut.values, color=colour, label=f"{name} FWHM {cut.fwhm():.2f}")
                axes.set_xlabel("pixels from the source")
        linear.set(ylabel="share of the flux in a sample", title="Through the core")
        canvas.legend_above(linear, 2)
        top = float(np.abs(seen.image).max())
        wings.set(yscale="log", ylim=(1e-4 * top, 1.5 * top), title="Wings")
        wings.minorticks_off()
        if titled:
            place = "".join(f", {name} = {value:g}" for name, value in where.items())
            figure.suptitle(
                canvas.literal(f"{solution.unit} [{solution.start:.10g}, {solution.stop:.10g}){place}")
            )
    return figure


def variables(solution: Estimate, max_rates: tuple[float, float]) -> dict[str, Floats]:
    """What the profile depends on, each with a few values across its range."""
    model, found = model_of(solution), {}
    for index in model.spec.dependences:
        dependence = model.dependences[index]
        values = np.linspace(
            dependence.scaled(dependence.low), dependence.scaled(dependence.high), 2 * _N_LINES + 1
        )
        found[dependence.name] = 10 ** values[1::2] if dependence.log else values[1::2]
    if (exposure := model.spec.exposure) is not None:
        n_axes = 1 if model.spec.geometry.kind == "lsf" else 2
        for (name, pixels), fastest in list(zip(_SMEAR.items(), max_rates, strict=True))[:n_axes]:
            found.setdefault(name, np.linspace(0, min(pixels / exposure.seconds, fastest / 3), _N_LINES))
    return dict(list(found.items())[:MAX_VARIABLES])


def variations(solution: Estimate, varied: Mapping[str, Floats]) -> Figure:
    """A column for each variable: cuts as it runs through its values, and the change that this makes."""
    geometry = model_of(solution).spec.geometry
    n_rows = 2 if geometry.kind == "lsf" else 3
    with canvas.styled():
        figure, grid = canvas.panels((n_rows, len(varied)), (3.2, 1.5), (0.7, 0.7), right=0.7)
        for column, (name, values) in zip(grid.T, varied.items(), strict=True):
            views = [view(solution, {name: value}) for value in values]
            first = views[0].image
            for seen, value, colour in zip(views, values, canvas.shades(len(values)), strict=True):
                for axes, cut in zip(column, seen.cuts, strict=False):
                    axes.plot(cut.pixels, cut.values, color=colour, label=canvas.short(value))
                if geometry.kind == "lsf":
                    column[1].plot(
                        seen.cuts[0].pixels, 100 * (seen.image - first) / first.max(), color=colour
                    )
            column[0].set_title(canvas.literal(name), fontweight="bold")
            column[0].legend(loc="upper left", bbox_to_anchor=(0.68, 1.04), handlelength=0.8)
            for axes, axis in zip(column[:-1], AXES, strict=False):
                reach = _reach(views, AXES.index(axis))
                axes.set(xlabel=f"{axis} (pixels)", xlim=(-reach, reach))
            if geometry.kind == "lsf":
                column[1].set(xlabel="AL (pixels)", xlim=column[0].get_xlim())
            else:
                change = 100 * (views[-1].image - first) / first.max()
                limit = max(float(np.abs(change).max()), 1e-3)
                drawn = canvas.show_window(
                    column[2], change, geometry, cmap=canvas.DIVERGING, vmin=-limit, vmax=limit
                )
                column[2].set(xlabel="AL (pixels)", title="Last − first, % of peak")
                canvas.colour_bar(drawn)
        grid[0, 0].set_ylabel("share of the flux")
        grid[1, 0].set_ylabel("change, % of peak" if n_rows == 2 else "share of the flux")
        if n_rows == 3:
            grid[2, 0].set_ylabel("AC (pixels)")
            for axes in grid[2, 1:]:
                axes.set_yticks([])  # the colour bar to its left needs the room
    return figure


def _reach(views: list[View], axis: int) -> float:
    """Pixels that show the core well, without leaving the window."""
    cuts = [seen.cuts[axis] for seen in views]
    return float(np.fmin(2.2 * np.max([cut.fwhm() for cut in cuts]), cuts[0].pixels[-1]))
