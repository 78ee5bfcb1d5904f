"""What all figures share. None goes through pyplot, so that no window opens and no global state changes."""

import contextlib
import io
from collections.abc import Iterator
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colorbar import Colorbar
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.ticker import MaxNLocator

from streamcal.arrays import Array
from streamcal.model.spec import Geometry

_WIDTH = 11.0  # inches
BLUE, ORANGE, RED, GREY = "#2166ac", "#d9820b", "#c0392b", "#6b7480"
DIVERGING = "RdBu_r"
_STYLE = {
    "font.size": 8.5,
    "axes.titlesize": 9,
    "axes.titley": 1.0,
    "axes.edgecolor": "#9aa3ad",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-4, 8),
    "xtick.color": "#9aa3ad",
    "ytick.color": "#9aa3ad",
    "xtick.labelcolor": "#39424e",
    "ytick.labelcolor": "#39424e",
    "legend.columnspacing": 1.0,
    "legend.frameon": False,
    "legend.fontsize": 8,
    "legend.handlelength": 1.2,
    "lines.linewidth": 1.3,
    "lines.markersize": 3,
}


class Picture(Figure):
    def _repr_png_(self) -> bytes:
        """A notebook shows a plain figure only once pyplot has been used."""
        return png(self)


@contextlib.contextmanager
def styled() -> Iterator[None]:
    with matplotlib.style.context(["default", _STYLE]):
        yield


def panels(
    shape: tuple[int, int],
    size: tuple[float, float],
    gap: tuple[float, float] = (0.75, 0.6),
    top: float = 0.3,
    right: float = 0.2,
    **options: Any,
) -> tuple[Figure, Array]:
    """Rows and columns of axes, each at most `size` inches wide and high, with `gap` between them.

    The margins are fixed, since matplotlib's own layout takes as long again as the drawing.
    """
    (rows, columns), left, bottom = shape, 0.8, 0.5
    spare = left + right + (columns - 1) * gap[0]
    each = min(size[0], (_WIDTH - spare) / columns)
    width, height = spare + columns * each, top + bottom + rows * size[1] + (rows - 1) * gap[1]
    margins = {
        "left": left / width,
        "right": 1 - right / width,
        "bottom": bottom / height,
        "top": 1 - top / height,
    }
    margins |= {"wspace": gap[0] / each, "hspace": gap[1] / size[1]}
    figure = Picture((width, height))
    grid = figure.subplots(rows, columns, squeeze=False, gridspec_kw=margins, **options)
    for axes in grid.flat:
        axes.locator_params(nbins=5)
    return figure, grid


def window_size(geometry: Geometry, width: float) -> tuple[float, float]:
    """Inches for a panel that shows a window: `width`, unless that makes it too tall or too flat."""
    ratio = geometry.half_extent[1] / geometry.half_extent[0]
    return width, min(max(width * ratio, 0.6), width)


def colour_bar(image: AxesImage, label: str = "") -> None:
    """To the right of the image, in the gap or the margin."""
    bar = image.axes.inset_axes((1.04, 0, 0.05, 1))
    Colorbar(bar, image, label=label, ticks=MaxNLocator(4))


def legend_above(axes: Axes, columns: int) -> None:
    """In a band that is kept free of data."""
    if count := len(axes.get_legend_handles_labels()[0]):
        low, high = axes.get_ylim()
        axes.set_ylim(low, high + (0.04 + 0.11 * -(-count // columns)) * (high - low))
        axes.legend(
            loc="upper center", ncols=columns, borderaxespad=0, frameon=True, edgecolor="none", framealpha=1
        )


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    with styled():
        figure.savefig(buffer, format="png", dpi=130, metadata={"Software": None})
    return buffer.getvalue()


def literal(text: str) -> str:
    """The user's own words, which must not be read as mathematics."""
    return text.replace("$", r"\$")


def short(value: float) -> str:
    return (f"{value:.0f}" if 100 <= abs(value) < 1e7 else f"{value:.3g}").replace("-", "−")


def shades(count: int) -> Array:
    """Colours for lines that differ by one rising value."""
    return np.asarray(matplotlib.colormaps["viridis"](np.linspace(0, 0.88, count)))


def show_window(axes: Axes, values: Array, geometry: Geometry, **options: Any) -> AxesImage:
    """AL runs to the right and AC upwards, in pixels from the window's centre."""
    al, ac = geometry.half_extent
    axes.spines[:].set_visible(False)
    axes.set_facecolor("#c9ced4")  # shows through masked samples
    return axes.imshow(
        values.T, origin="lower", extent=(-al, al, -ac, ac), interpolation="nearest", **options
    )
