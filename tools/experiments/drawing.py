"""Where an experiment puts its figures and its picture."""

import io
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from streamcal.arrays import Floats

matplotlib.rcParams.update({"font.size": 9, "axes.titlesize": 9, "legend.frameon": False})


@dataclass(frozen=True)
class Page:
    path: Path

    def say(self, text: str) -> None:
        print(f"  {text}", flush=True)

    def panels(self, rows: int, columns: int, height: float = 2.9, **options: Any) -> tuple[Figure, Any]:
        figure = Figure((9, height * rows), dpi=100, layout="constrained")
        return figure, figure.subplots(rows, columns, **options)

    def save(self, figure: Figure) -> None:
        """With a palette, which takes a third of the bytes."""
        buffer = io.BytesIO()
        figure.savefig(buffer, format="png")
        Image.open(buffer).convert("RGB").quantize(255, Image.Quantize.MAXCOVERAGE).save(
            self.path, optimize=True
        )


def show(axes: Any, image: Floats, title: str, limit: float | None = None, step: float = 1.0) -> Any:
    """An AL × AC image with samples `step` pixels apart; with a `limit`, as a difference within ± that."""
    al, ac = np.array(image.shape) * step / 2
    colours = {"cmap": "cubehelix"} if limit is None else {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
    axes.set_title(title)
    if axes.get_subplotspec().is_last_row():
        axes.set_xlabel("AL, pixels")
    if axes.get_subplotspec().is_first_col():
        axes.set_ylabel("AC, pixels")
    return axes.imshow(image.T, origin="lower", aspect="auto", extent=(-al, al, -ac, ac), **colours)
