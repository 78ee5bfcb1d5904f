"""How well runs and replays follow a drift. It prints a table, and draws nothing."""

import tempfile
import warnings
from pathlib import Path
from typing import Any

import pyarrow as pa

import streamcal
from experiments import lab
from experiments.drawing import Page
from streamcal.simulate import Effects, simulate
from streamcal.store.reader import Reader

# The wavefront's change in nm, and the image's in pixels, each revolution.
_DRIFTS = {"None": (0, 0), "0.0005 pixel": (0, 0.0005), "0.1 nm": (0.1, 0), "0.4 nm": (0.4, 0)}
_CONSTANTS = (1, 2, 3, 5, 10, 20, 80)


def _windows(span: tuple[int, int], count: int, seed: int, evolution: float, creep: float) -> pa.Table:
    effects = Effects(evolution=evolution)
    table = pa.Table.from_batches(
        simulate(revolutions=span, windows=count, seed=seed, truth=True, effects=effects)
    )
    shifted = lab.column(table, "source_al") - creep * (lab.column(table, "time") - 4400)
    return lab.replaced(table, "source_al", shifted)


def _row(store: Path, fitted: pa.Table, scored: pa.Table) -> list[str]:
    def error() -> float:
        return lab.rms(lab.residuals(scored, store))

    def replayed(**options: Any) -> float:
        streamcal.replay(None, store, **options)
        return error()

    streamcal.run(fitted, store, keep_partials=True, fold="condensed")
    cells = [f"{error():.3f}"]
    streamcal.run(fitted, other := store.with_name("trend"), trend=True, fold="condensed")
    cells.append(f"{lab.rms(lab.residuals(scored, other)):.3f}")
    fixed = {constant: replayed(time_constant=constant) for constant in _CONSTANTS}
    cells += [f"{fixed[20]:.3f}", f"{replayed(trend=True):.3f}", f"{replayed(time_constant='auto'):.3f}"]
    cells[-1] += f" ({Reader(store).manifest['replay']['time_constants'][lab.LSF]:g})"
    best = min(fixed, key=fixed.__getitem__)
    return [*cells, f"{fixed[best]:.3f} ({best})"]


def errors(page: Page) -> None:
    page.say("| Drift a revolution | Run | `--trend` | Replay | `--trend` | `auto` | Best fixed |")
    for name, drift in _DRIFTS.items():
        fitted, scored = _windows((4320, 4480), 200, 0, *drift), _windows((4390, 4410), 50, 1, *drift)
        with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
            page.say(f"| {name} | {' | '.join(_row(Path(folder, 'plain'), fitted, scored))} |")
