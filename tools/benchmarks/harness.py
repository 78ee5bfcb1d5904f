"""What the benchmarks share: commands run in this process, simulated input, and Markdown tables."""

import contextlib
import io
import os
import platform
import resource
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np

from streamcal.cli import main

LSF = "FOV1-ROW2-AF4-WC1"
PSF = "FOV1-ROW2-AF4-WC0-GATE9"
NOGATE = "FOV1-ROW2-AF4-WC0-NOGATE"
# Unit, windows an interval, and intervals.
CASES = {"LSF, 294": (LSF, 20_000, 12), "PSF, 348": (PSF, 2_000, 12), "PSF, 1044": (NOGATE, 2_000, 4)}
DATA = Path(os.environ.get("STREAMCAL_DATA", Path(__file__).resolve().parents[3] / "shared" / "data"))
# A child's peak would count this process's pages from before its exec, so a small one stands between.
_MEASURE = (
    "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True, capture_output=True);"
    "use = resource.getrusage(resource.RUSAGE_CHILDREN); print(use.ru_utime + use.ru_stime, use.ru_maxrss)"
)


def command(*arguments: object) -> None:
    """Run `streamcal ...` here, so that imports are not timed again."""
    with contextlib.redirect_stderr(io.StringIO()):
        main([str(argument) for argument in arguments], standalone_mode=False)


def case_file(folder: Path, name: str, times: int = 1) -> tuple[Path, int]:
    unit, windows, intervals = CASES[name]
    path = simulated(folder / f"{unit}-{times}.parquet", unit, windows, times * intervals)
    return path, windows * times * intervals


def simulated(path: Path, units: str, windows: int, revolutions: int, *options: object) -> Path:
    if not path.exists():
        span = f"4400:{4400 + revolutions}"
        command(
            "simulate", "--units", units, "--windows", windows, "--revolutions", span, *options, "-o", path
        )
    return path


def seconds(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def best(*timers: Callable[[], float]) -> list[float]:
    """Each one's least of three, taken in turns."""
    return list(np.min([[timer() for timer in timers] for _ in range(3)], axis=0))


def busy_seconds(work: Callable[..., object], *arguments: object) -> float:
    """The processor's time, for this process and its children."""

    def now() -> float:
        return time.process_time() + sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    began = now()
    work(*arguments)
    return now() - began


def usage(*arguments: object) -> tuple[float, float]:
    """The processor's seconds, and the peak megabytes, of Python with these arguments."""
    line = [sys.executable, "-c", _MEASURE, sys.executable, *map(str, arguments)]
    busy, peak = map(float, subprocess.run(line, check=True, stdout=subprocess.PIPE).stdout.split())
    return busy, peak * (1 if sys.platform == "darwin" else 1024) / 1e6


def run_seconds(source: Path, store: Path, *options: object) -> float:
    """One whole `streamcal run` into a new store."""
    shutil.rmtree(store, ignore_errors=True)
    return seconds(lambda: command("run", source, "--store", store, *options))


@contextlib.contextmanager
def one_core() -> Iterator[None]:
    """So that no hidden thread helps. Threads that exist already keep their cores, but none of them works."""
    if not hasattr(os, "sched_setaffinity"):
        yield
        return
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {max(cores)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


def table(title: str, header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    print(f"\n### {title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print(f"| {' | '.join(row)} |", flush=True)


def hardware() -> str:
    name = platform.processor() or platform.machine()
    with contextlib.suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        name = next(line for line in lines if line.startswith("model name")).partition(":")[2].strip()
    return f"{name}, {os.cpu_count()} cores, Python {platform.python_version()}"
