"""Memory, disk and the cost of a whole focal plane. It needs about 20 GB of scratch space in TMPDIR."""

import functools
import os
import shutil
import time
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq

import streamcal
from benchmarks.harness import LSF, PSF, seconds, simulated, table, usage


def measured_run(source: Path, store: Path, *options: str) -> tuple[float, float]:
    """Peak megabytes and seconds by the clock of a run into a new store, in a process of its own."""
    shutil.rmtree(store, ignore_errors=True)
    began = time.perf_counter()
    return usage("-m", "streamcal", "run", source, "--store", store, *options)[1], time.perf_counter() - began


def megabytes(folder: Path) -> float:
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file()) / 1e6


def length(folder: Path) -> None:
    rows = []
    for unit, windows in ((LSF, 20_000), (PSF, 2_000)):
        for groups in ("many", "one"):
            peaks = []
            for revolutions in (10, 100):
                source = simulated(folder / f"{unit}-{revolutions}.parquet", unit, windows, revolutions)
                if groups == "one":
                    whole, source = pq.read_table(source), folder / "one.parquet"
                    pq.write_table(whole, source, row_group_size=len(whole))
                peaks.append(measured_run(source, folder / "cal", "--fold", "condensed")[0])
            rows.append([unit, groups, *(f"{peak:.0f}" for peak in peaks), f"{peaks[1] / peaks[0]:.2f}"])
    table("Peak MB against the stream's length", ["Unit", "Row groups", "10 intervals", "100", "Ratio"], rows)


def embedded(folder: Path) -> None:
    interval = pq.read_table(simulated(folder / "small.parquet", LSF, 50, 1)).combine_chunks()
    times, rows, spent = interval["time"].to_numpy(), [], []
    with streamcal.Calibrator(store=folder / "embedded") as calibrator:
        for number in range(1, 10_001):
            batch = interval.drop_columns("time").append_column("time", [times + number])
            spent.append(seconds(functools.partial(calibrator.update, batch)))
            if number in (1_000, 5_000, 10_000):
                pages = int(Path("/proc/self/statm").read_text().split()[1])
                resident = pages * os.sysconf("SC_PAGE_SIZE") / 1e6
                rows.append([f"{number:,}", f"{resident:.0f}", f"{1000 * np.median(spent[-500:]):.1f}"])
    table(
        "An embedded Calibrator that commits every interval",
        ["Intervals", "Resident MB", "ms an interval"],
        rows,
    )


def plane(folder: Path) -> None:
    revolutions, rows = 3, []
    source = simulated(folder / "plane.parquet", "*", 50, revolutions)
    for memory in ("1GB", "20GB"):
        peak, elapsed = measured_run(
            source, folder / memory, "--memory", memory, "--threads", "2", "--keep-covariance", "1"
        )
        sizes = megabytes(folder / memory / "state"), megabytes(folder / memory / "solutions") / revolutions
        rows.append(
            [memory, f"{peak:,.0f}", f"{elapsed / revolutions:.0f}", *(f"{size:,.0f}" for size in sizes)]
        )
    header = ["`--memory`", "Peak MB", "Seconds a revolution", "State, MB", "Solutions, MB a revolution"]
    table("All 1268 units, 50 windows a unit and revolution, two threads", header, rows)
    capped, free = (pq.read_table(folder / memory / "solutions") for memory in ("1GB", "20GB"))
    verdict = "equal" if capped == free else "NOT EQUAL"
    print(f"\n{len(capped):,} solutions; with and without the cap they are {verdict}.")
