"""The speed of `locate --sources 2`, as a ratio to SciPy in the same run. Each time is the best of three."""

import functools
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import scipy.optimize
from harness import LSF, NOGATE, command, one_core, run_seconds, run_sections, seconds, simulated, table

import streamcal
from streamcal.arrays import Floats
from streamcal.model.estimate import model_of
from streamcal.process import single_threaded_blas

_WHERE = "nu_eff", "mu", "al_rate", "ac_rate"


def with_companions(stars: pa.Table, solution: streamcal.Solution) -> pa.Table:
    """Companions 0.5 to 4 pixels away, with 0.1 to 1 of the flux. `start` is the truth, for SciPy."""
    rng, count, is_2d = np.random.default_rng(0), len(stars), solution.unit != LSF
    al, ac, flux = (stars[name].to_numpy() for name in ("source_al", "source_ac", "flux"))
    apart, angle = rng.uniform(0.5, 4, count), rng.uniform(0, 2 * np.pi, count)
    al_2 = al + apart * (np.cos(angle) if is_2d else np.sign(np.cos(angle)))
    ac_2, flux_2 = ac + apart * np.sin(angle) * is_2d, flux * rng.uniform(0.1, 1, count)
    profiles = solution.profile(
        source_al=al_2, source_ac=ac_2, **{name: stars[name].to_numpy() for name in _WHERE}
    )
    light = rng.poisson(np.maximum(profiles.reshape(count, -1), 0) * flux_2[:, None])
    samples = np.stack(stars["samples"].to_numpy(zero_copy_only=False)) + light.astype(np.float32)
    start = np.column_stack([flux, flux_2, al, al_2, ac, ac_2][: 6 if is_2d else 4])
    return (
        stars.drop_columns("samples")
        .append_column("samples", [list(samples)])
        .append_column("start", [list(start)])
    )


def scipy_seconds(solution: streamcal.Solution, stars: list[dict[str, Any]]) -> float:
    """Seconds a pair, with the compiled profile of `predict` and no search: it starts from the truth."""
    model, total = model_of(solution), 0.0
    profiles = model.profiles()
    for star in stars:
        windows = model.windows({name: [star[name]] * 2 for name in _WHERE})[0]
        fixed = (
            windows,
            model.amplitudes(solution.coefficients, windows),
            np.array(star["samples"]),
            star["background"],
        )

        def residuals(
            x: Floats, windows: Any, amplitudes: Floats, samples: Floats, background: float
        ) -> Floats:
            windows.source_al[:], windows.source_ac[:] = x[2:4], x[-2:]
            expected = x[:2] @ profiles.evaluate(windows.records, amplitudes)
            return np.asarray((samples - expected) / np.sqrt(np.abs(expected) + background + 4.33**2))

        total += seconds(
            functools.partial(scipy.optimize.least_squares, residuals, star["start"], method="lm", args=fixed)
        )
    return total / len(stars)


def row(folder: Path, label: str, unit: str, count: int) -> list[str]:
    singles, doubles, store = (
        simulated(folder / f"{unit}.parquet", unit, count, 1),
        folder / "pairs.parquet",
        folder / "cal",
    )
    run_seconds(singles, store, "--fold", "condensed")
    solution = streamcal.Store(store).solution(unit, 4400)
    assert solution is not None
    pq.write_table(stars := with_companions(pq.read_table(singles), solution), doubles)

    def ours(source: Path) -> float:
        arguments = "locate", source, "--store", store, "--sources", 2, "-o", folder / "out.arrow"
        return seconds(lambda: command(*arguments)) / count

    with one_core(), single_threaded_blas:
        turns = [
            [ours(singles), ours(doubles), scipy_seconds(solution, stars.slice(0, 50).to_pylist())]
            for _ in range(3)
        ]
    times = np.min(turns, axis=0)
    return [label, *(f"{1 / time:,.0f}" for time in times), f"{times[2] / times[1]:,.0f}×"]


def pairs(folder: Path) -> None:
    rows = [row(folder, "1D", LSF, 20_000), row(folder, "2D, NOGATE", NOGATE, 8000)]
    header = ["", "Single stars", "Pairs", "Pairs by `least_squares`", "Ratio"]
    table("Windows a second with `--sources 2`, one core", header, rows)


SECTIONS = {"pairs": pairs}

if __name__ == "__main__":
    run_sections(__doc__, SECTIONS)
