"""What `--trend`, `replay` and `--time-constant auto` cost.

Each command runs in a process of its own. Times are of the processor, less those of starting up.
"""

import functools
import shutil
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq

from benchmarks.harness import LSF, NOGATE, simulated, table, usage

_DRIFT = "--evolution", 0.4  # enough for the slope to be fitted, which is the dearer case


@functools.cache
def _start_up() -> float:
    return min(usage("-c", "import streamcal.cli, streamcal.live.engine")[0] for _ in range(3))


def measured(store: Path, *arguments: object) -> tuple[float, float]:
    """Seconds and peak megabytes of a command into a new store."""
    shutil.rmtree(store, ignore_errors=True)
    seconds, peak = usage("-m", "streamcal", *arguments, "--store", store)
    return seconds - _start_up(), peak


def trend(folder: Path) -> None:
    rows = []
    for name, unit, windows, intervals in (
        ("LSF", LSF, 50, 100),
        ("LSF", LSF, 20_000, 12),
        ("NOGATE", NOGATE, 50, 8),
        ("NOGATE", NOGATE, 2000, 3),
    ):
        source = simulated(folder / f"{name}-{windows}.parquet", unit, windows, intervals, *_DRIFT)
        for command in ("run", "replay"):
            turns = [
                measured(folder / "cal", command, source, flag) for flag in ["--no-trend", "--trend"] * 2
            ]
            plain, sloped = min(turns[::2]), min(turns[1::2])
            times = [f"{1000 * one[0] / intervals:,.0f}" for one in (plain, sloped)]
            peaks = [f"{one[1]:.0f}" for one in (plain, sloped)]
            rows.append(
                [f"{name}, {windows:,}", f"`{command}`", *times, f"{sloped[0] / plain[0]:.1f}×", *peaks]
            )
    header = [
        "Unit, windows an interval",
        "",
        "ms an interval",
        "With `--trend`",
        "Ratio",
        "Peak MB",
        "With it",
    ]
    table("The trend, best of two", header, rows)


def trend_memory(folder: Path) -> None:
    source = simulated(folder / "many.parquet", "FOV?-ROW2-AF?-WC0-NOGATE", 100, 3, *_DRIFT)
    rows = [
        [memory, f"{measured(folder / 'cal', 'run', source, '--trend', '--memory', memory)[1]:,.0f}"]
        for memory in ("700MB", "20GB")
    ]
    table("18 NOGATE units with `--trend`", ["`--memory`", "Peak MB"], rows)


def replay(folder: Path) -> None:
    def shuffled(path: Path) -> Path:
        windows = pq.read_table(path)
        order = np.random.default_rng(0).permutation(len(windows))
        pq.write_table(windows.take(order), path, row_group_size=len(windows))
        return path

    kept, store = folder / "kept", folder / "cal"
    one = shuffled(simulated(folder / "one.parquet", LSF, 1_000_000, 1))
    long = shuffled(simulated(folder / "long.parquet", LSF, 50, 200, *_DRIFT))
    cases: dict[str, tuple[Path, list[object]]] = {
        "1,000,000 LSF windows of one interval in one row group, condensed": (
            store,
            [one, "--fold", "condensed"],
        ),
        "200 intervals of 50 LSF windows, with `--keep-partials`": (kept, [long, "--keep-partials"]),
        "Those partials again": (store, ["--partials-from", kept]),
        "With `--time-constant auto`": (store, ["--partials-from", kept, "--time-constant", "auto"]),
    }
    rows = []
    for name, (into, arguments) in cases.items():
        seconds, peak = measured(into, "replay", *arguments)
        rows.append([name, f"{seconds:.1f}", f"{peak:.0f}"])
    table("Replays of shuffled windows", ["", "Seconds", "Peak MB"], rows)
