"""`locate`, beside SciPy's `least_squares` on the same compiled profile."""

import functools
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import scipy.optimize

import streamcal
from benchmarks.harness import (
    CASES,
    LSF,
    NOGATE,
    best,
    case_file,
    command,
    one_core,
    run_seconds,
    seconds,
    simulated,
    table,
)
from streamcal.arrays import Floats
from streamcal.model.estimate import model_of
from streamcal.model.windows import Windows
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


def scipy_seconds(solution: streamcal.Solution, stars: list[dict[str, Any]], n_sources: int) -> float:
    """Seconds a window, with no search. `start` holds the sources' fluxes, then AL, then any AC."""
    model, total = model_of(solution), 0.0
    profiles = model.profiles()

    def residuals(x: Floats, windows: Windows, amplitudes: Floats, samples: Floats, empty: float) -> Floats:
        windows.source_al[:], windows.source_ac[:] = x[n_sources : 2 * n_sources], x[-n_sources:]
        expected = x[:n_sources] @ profiles.evaluate(windows.records, amplitudes)
        return np.asarray((samples - expected) / np.sqrt(np.abs(expected) + empty))

    for star in stars:
        windows = model.windows({name: [star[name]] * n_sources for name in _WHERE})[0]
        amplitudes = model.amplitudes(solution.coefficients, windows)
        fixed = windows, amplitudes, np.array(star["samples"]), star["background"] + 4.33**2
        total += seconds(
            functools.partial(scipy.optimize.least_squares, residuals, star["start"], method="lm", args=fixed)
        )
    return total / len(stars)


def locating(folder: Path) -> None:
    rows = []
    for name in ("LSF, 294", "PSF, 1044"):
        source, count = case_file(folder, name)
        run_seconds(source, folder / "cal", "--fold", "condensed")
        locate = functools.partial(
            command, "locate", source, "--store", folder / "cal", "-o", folder / "out.arrow"
        )
        solution = streamcal.Store(folder / "cal").solution(CASES[name][0], 4400)
        assert solution is not None
        stars = [
            star | {"start": [star["flux"]] + [0.0] * model_of(solution).spec.n_shifts}
            for star in pq.read_table(source).slice(0, 50).to_pylist()
        ]
        with one_core(), single_threaded_blas:
            ours, theirs = best(
                functools.partial(seconds, locate), functools.partial(scipy_seconds, solution, stars, 1)
            )
        rows.append([name, f"{count / ours:,.0f}", f"{1 / theirs:,.0f}", f"{theirs * count / ours:,.0f}×"])
    table("Windows located a second, one core", ["", "`streamcal locate`", "`least_squares`", "ratio"], rows)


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
            [ours(singles), ours(doubles), scipy_seconds(solution, stars.slice(0, 50).to_pylist(), 2)]
            for _ in range(3)
        ]
    times = np.min(turns, axis=0)
    return [label, *(f"{1 / time:,.0f}" for time in times), f"{times[2] / times[1]:,.0f}×"]


def pairs(folder: Path) -> None:
    rows = [row(folder, "1D", LSF, 20_000), row(folder, "2D, NOGATE", NOGATE, 8000)]
    header = ["", "Single stars", "Pairs", "Pairs by `least_squares`", "Ratio"]
    table("Windows a second with `--sources 2`, one core", header, rows)
