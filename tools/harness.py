"""What the benchmarks share: commands run in this process, simulated input, and Markdown tables."""

import argparse
import contextlib
import io
import os
import platform
import shutil
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path

from streamcal._ext.simd import instruction_sets
from streamcal.cli import main

LSF = "FOV1-ROW2-AF4-WC1"
PSF = "FOV1-ROW2-AF4-WC0-GATE9"
NOGATE = "FOV1-ROW2-AF4-WC0-NOGATE"
DATA = Path(os.environ.get("STREAMCAL_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))


def command(*arguments: object) -> None:
    """Run `streamcal ...` here, so that imports are not timed again."""
    with contextlib.redirect_stderr(io.StringIO()):
        main([str(argument) for argument in arguments], standalone_mode=False)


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


def run_sections(description: str | None, sections: Mapping[str, Callable[[Path], None]]) -> None:
    """Those named on the command line, or else all, each in a scratch folder of its own."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "sections", nargs="*", metavar="SECTION", help=f"{', '.join(sections)}; by default all"
    )
    if unknown := set(names := parser.parse_args().sections) - set(sections):
        parser.error(f"no section {min(unknown)}")
    print(hardware())
    for name in names or sections:
        with tempfile.TemporaryDirectory(prefix="streamcal-") as scratch:
            sections[name](Path(scratch))


def hardware() -> str:
    name = platform.processor() or platform.machine()
    with contextlib.suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        name = next(line for line in lines if line.startswith("model name")).partition(":")[2].strip()
    return f"{name}, {os.cpu_count()} cores, {instruction_sets()[-1]}, Python {platform.python_version()}"
