"""Memory, disk and the cost of a whole focal plane. docs/performance.md holds the current figures.

    python tools/benchmark_memory.py [SECTION...]

It needs about 20 GB of scratch space in TMPDIR.
"""

import functools
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
from harness import LSF, PSF, run_sections, seconds, simulated, table

import streamcal

# A child's peak would count this process's pages from before its exec, so a small one stands between.
_MEASURE = (
    "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True, capture_output=True);"
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)


def measured_run(source: Path, store: Path, *options: str) -> tuple[float, float]:
    """Peak megabytes and seconds of a run into a new store, in a process of its own."""
    shutil.rmtree(store, ignore_errors=True)
    run, began = (
        [sys.executable, "-m", "streamcal", "run", str(source), "--store", str(store), *options],
        time.perf_counter(),
    )
    peak = int(
        subprocess.run([sys.executable, "-c", _MEASURE, *run], check=True, stdout=subprocess.PIPE).stdout
    )
    return peak * (1 if sys.platform == "darwin" else 1024) / 1e6, time.perf_counter() - began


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


if __name__ == "__main__":
    run_sections(__doc__, {section.__name__: section for section in (embedded, length, plane)})
