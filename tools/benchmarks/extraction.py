"""Time and memory of `streamcal extract` on simulated frames."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pyarrow as pa
from astropy.io import fits

import streamcal
from benchmarks.harness import seconds, table

TILE = 1250
# The child reports its own peak: the system's count for children would start from this process's.
CHILD = r"""
import re, sys, time
import streamcal.images.survey
began = time.process_time()
n_windows = len(streamcal.extract(sys.argv[1], output=sys.argv[2]))
peak_kb = re.search(r"VmHWM:\s*(\d+)", open("/proc/self/status").read())[1]
print(n_windows, time.process_time() - began, peak_kb)
"""


def starry(side: int, n_stars: int, seed: int) -> np.ndarray:
    """Moffat stars of FWHM 3 pixels, most of them faint, on a sky of 300 electrons."""
    rng, image, axis = np.random.default_rng(seed), np.full((side + 25, side + 25), 300.0), np.arange(-12, 13)
    for (y, x), flux in zip(
        rng.uniform(0, side - 1, (n_stars, 2)), 2000 / rng.uniform(0.005, 1, n_stars), strict=True
    ):
        stamp = (1 + np.add.outer((axis - y % 1) ** 2, (axis - x % 1) ** 2) / 8.66) ** -3
        image[int(y) : int(y) + 25, int(x) : int(x) + 25] += flux * stamp / stamp.sum()
    return rng.poisson(image[12:-13, 12:-13]).astype(np.float32)


def extract_area(scratch: Path) -> None:
    tile, rows, first = starry(TILE, 1500, 0), [], None
    for count in (2, 4, 8):
        fits.writeto(scratch / "frame.fits", np.tile(tile, (count, count)), overwrite=True)
        arguments = [sys.executable, "-c", CHILD, f"{scratch}/frame.fits", f"{scratch}/windows.parquet"]
        n_windows, taken, peak_kb = map(float, subprocess.check_output(arguments).split())
        n_pixels = (count * TILE) ** 2
        first = first or taken / n_pixels
        rows.append([
            f"{count * TILE:,}²", f"{n_windows:,.0f}", f"{taken:.1f}", f"{taken / n_pixels / first:.2f}",
            f"{peak_kb * 1024 / 1e6:,.0f}",
        ])  # fmt: skip
    table("One frame", ["Pixels", "Windows", "CPU seconds", "Time a pixel, over the first", "Peak MB"], rows)


def extract_threads(scratch: Path) -> None:
    import dask
    from distributed import Client

    # By default a worker gives back all freed memory at once, and spends half its time asking for it again.
    dask.config.set({"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 1 << 28})
    dask.config.set({"distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_": 1 << 25})

    for name, side, n_stars, n_frames in (("Small", 600, 1500, 36), ("Large", 2048, 3000, 8)):
        (folder := scratch / name).mkdir()
        frames = [starry(side, n_stars, seed) for seed in range(3)]
        for k in range(n_frames):
            fits.writeto(folder / f"{k}.fits", frames[k % 3], fits.Header({"MJD-OBS": 60000 + k / 100}))
        expected, rows = pa.table(streamcal.extract(folder))["source_al"], []
        with Client(n_workers=2, threads_per_worker=1, dashboard_address=None, host="127.0.0.1") as client:
            ways = {"1 thread": {"threads": 1}, "2 threads": {"threads": 2}, "2 workers": {"client": client}}
            for way, options in ways.items():
                assert pa.table(streamcal.extract(folder, **options))["source_al"].equals(expected)
                taken = min(seconds(lambda: streamcal.extract(folder, **options)) for _ in range(2))  # noqa: B023
                rows.append((way, taken))
        table(
            f"{name} frames: {n_frames} of {side:,}² pixels, {len(expected):,} windows",
            ["On", "Seconds", "Speed-up"],
            [[way, f"{taken:.2f}", f"{rows[0][1] / taken:.2f} ×"] for way, taken in rows],
        )
