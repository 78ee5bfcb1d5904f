"""Speed and memory, as ratios to baselines in the same run. docs/performance.md holds the current figures."""

import argparse
import tempfile
from collections.abc import Callable
from pathlib import Path

from benchmarks import drifts, extraction, folds, locating, memory, psf, sdss, small
from benchmarks.harness import hardware

from streamcal._ext import simd

Sections = dict[str, Callable[[Path], None]]

USUAL: Sections = {
    "folds": folds.folds,
    "imperfect": folds.imperfect,
    "threads": folds.threads,
    "interleaved": folds.interleaved,
    "agreement": folds.agreement,
    "simulating": folds.simulating,
    "sdss": sdss.sdss,
    "locating": locating.locating,
    "pairs": locating.pairs,
    "start-up": small.start_up,
    "interval": small.interval,
    "revolution": small.revolution,
    "ledger": small.ledger,
    "trend": drifts.trend,
    "replay": drifts.replay,
    "psf": psf.beside_source_extractor,
    "psf-threads": psf.threads,
    "extract-threads": extraction.extract_threads,
}
# These take minutes or much disk, and `psf-peers` needs PSFEx and Piff.
BY_NAME_ONLY: Sections = {
    "embedded": memory.embedded,
    "length": memory.length,
    "plane": memory.plane,
    "trend-memory": drifts.trend_memory,
    "extract-area": extraction.extract_area,
    "psf-peers": psf.beside_peers,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    choices = f"by default {', '.join(USUAL)}; only if named, {', '.join(BY_NAME_ONLY)}"
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=choices)
    sets = simd.instruction_sets()
    parser.add_argument("--instructions", choices=sets, default=sets[-1], help="the folds' vector kernels")
    arguments, sections = parser.parse_args(), USUAL | BY_NAME_ONLY
    if unknown := set(arguments.sections) - set(sections):
        parser.error(f"no section {min(unknown)}")
    simd.use_instruction_set(arguments.instructions)
    print(f"{hardware()}, {arguments.instructions}")
    for name in arguments.sections or USUAL:
        with tempfile.TemporaryDirectory(prefix="streamcal-") as scratch:
            sections[name](Path(scratch))


if __name__ == "__main__":
    main()
