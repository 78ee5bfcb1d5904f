"""Calibrating real SDSS stars, beside Piff."""

import functools
import importlib.util
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow.parquet as pq

from benchmarks.harness import DATA, best, command, one_core, run_seconds, seconds, table
from streamcal.process import single_threaded_blas


def sdss(folder: Path) -> None:
    if not (source := DATA / "sdss-windows.parquet").exists():
        print("\nSDSS: skipped, since STREAMCAL_DATA names no folder with sdss-windows.parquet.")
        return
    stars = pq.read_table(source).to_pandas().query("not reserved")
    options = "--instrument", "sdss"
    train = functools.partial(command, "basis", "train", source, *options, "-o", folder / "sdss.npz")
    with one_core(), single_threaded_blas:
        run, training = best(lambda: run_seconds(source, folder / "cal", *options), lambda: seconds(train))
        times = {"`run`": run, "`basis train` and `run`": run + training}
        if importlib.util.find_spec("piff"):
            times["Piff, pixel grid"] = sum(piff_seconds(band) for _, band in stars.groupby("unit"))
    table(
        "Real SDSS stars a second, one core",
        list(times),
        [[f"{len(stars) / time:,.0f}" for time in times.values()]],
    )


def piff_seconds(band: Any) -> float:
    """The fit alone: a 21 × 21 grid, quadratic in position."""
    import galsim
    import piff

    wcs, stars = galsim.PixelScale(0.396), []
    for star in band.itertuples():
        x, y = int(star.mu), int(star.time - band.time.min())
        image, weight = (
            galsim.Image(np.reshape(values, (21, 21)).astype(float), xmin=x - 10, ymin=y - 10, wcs=wcs)
            for values in (star.samples, 1 / star.variance)
        )
        position = galsim.PositionD(x + star.source_ac, y + star.source_al)
        stars.append(piff.Star(piff.StarData(image, position, weight=weight), None))
    psf = piff.SimplePSF(piff.PixelGrid(0.396, 21), piff.BasisPolynomial(2))
    return seconds(lambda: psf.fit(stars, {0: wcs}, None))
