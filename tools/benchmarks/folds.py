"""Calibrating large blocks of simulated windows."""

import functools
import multiprocessing
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import scipy.linalg
import scipy.optimize

import streamcal
from benchmarks.harness import (
    CASES,
    best,
    case_file,
    one_core,
    run_seconds,
    seconds,
    simulated,
    table,
)
from streamcal.process import single_threaded_blas
from streamcal.simulate import simulate
from streamcal.telescope import Telescope
from streamcal.windows import Decoder, TableWriter

FOLDS = ("householder", "condensed")


def dense_timer(source: Path) -> Callable[[], float]:
    """Seconds a window for dtpqrt on ready-made rows, at the best of several block sizes."""
    gaia = Telescope.load("gaia", None)
    decoder = Decoder(gaia.instrument, "calibrate")
    windows = decoder.decode(next(pq.ParquetFile(source).iter_batches(256)), "").groups[0].windows
    rows = gaia.model(decoder.units[0]).rows(windows[: 2200 // windows.n_samples])
    flat = np.asfortranarray(rows.reshape(-1, rows.shape[2]))
    triangle = np.asfortranarray(np.linalg.qr(np.vstack([flat, np.eye(flat.shape[1])]), mode="r"))

    def timer() -> float:
        times = []
        for block in (8, 16, 32, 64):
            arguments = 0, block, triangle.copy("F"), flat.copy("F")
            times.append(seconds(functools.partial(scipy.linalg.lapack.dtpqrt, *arguments, True, True)))
        return min(times) / len(rows)

    return timer


def householder_flops(unit: str) -> float:
    """What the structured fold needs for one window: its small triangle, then each of that one's rows."""
    spec = Telescope.load("gaia", None).instrument.units[unit].spec
    q, samples, terms = spec.n_components * spec.tau_order, spec.geometry.size, 9
    if spec.geometry.kind == "lsf":  # in bands: each sample is one row over six splines
        return 2 * samples * (6 * terms + 1) ** 2
    steps = range(min(samples, q + 1))
    return sum(4 * (samples - i) * (q + 1 - i) + 2 * ((q - i) * terms + 1) ** 2 for i in steps)


def folds(folder: Path) -> None:
    square = np.random.default_rng(0).normal(size=(1500, 1500))
    columns = []
    with one_core(), single_threaded_blas:
        for name, (unit, _, _) in CASES.items():
            source, count = case_file(folder, name)
            runs = [functools.partial(run_seconds, source, folder / "cal", "--fold", fold) for fold in FOLDS]
            dgemm, dense, *ours = best(lambda: seconds(lambda: square @ square), dense_timer(source), *runs)
            peak, reached = 2 * 1500**3 / dgemm, householder_flops(unit) * count / ours[0]
            speeds = [f"{count / time:,.0f} (**{dense * count / time:.1f}×**)" for time in ours]
            columns.append(
                [f"{1 / dense:,.0f}", *speeds, f"{reached / peak:.0%} of {peak / 1e9:.0f} GFLOP/s"]
            )
    labels = ["dense `dtpqrt`", *FOLDS, "householder's share of `dgemm`"]
    table("Windows a second, one thread", ["", *CASES], list(zip(labels, *columns, strict=True)))


def imperfect(folder: Path) -> None:
    """What allowing for errors costs: the search among clean windows, and the corrections."""
    rows = []
    with one_core(), single_threaded_blas:
        for fold in FOLDS:
            rows += [
                [f"{fold}: clean, over `--plain-fit`"],
                [f"{fold}: 0.1 pixel off and no `flux`, over clean"],
            ]
            for name, (unit, windows, intervals) in CASES.items():
                faults = "--location-error", 0.1, "--omit", "flux"
                faulty = simulated(folder / f"{unit}-faulty.parquet", unit, windows, intervals, *faults)
                source, options = case_file(folder, name)[0], (folder / "cal", "--fold", fold)
                plain, clean, corrected = best(
                    functools.partial(run_seconds, source, *options, "--plain-fit"),
                    functools.partial(run_seconds, source, *options),
                    functools.partial(run_seconds, faulty, *options),
                )
                rows[-2].append(f"{plain / clean:.0%}")
                rows[-1].append(f"{clean / corrected:.0%}")
    table("Rates with the allowance for errors", ["", *CASES], rows)


def simulating(_: Path) -> None:
    def rate(unit: str, count: int) -> str:
        batches = functools.partial(simulate, units=unit, windows=count, revolutions=(4400, 4402))
        return f"{2 * count / best(lambda: seconds(lambda: list(batches())))[0]:,.0f}"

    with one_core(), single_threaded_blas:
        rates = [rate(unit, count) for unit, count, _ in CASES.values()]
    table("Windows simulated a second, one core", list(CASES), [rates])


def threads(folder: Path) -> None:
    """The condensed fold gets longer streams, so that every run lasts some seconds."""
    rows, units = [], "FOV1-ROW[12]-AF[2-9]-WC0-GATE9"
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:

        def side_by_side(source: Path, fold: str) -> float:
            runs = [pool.submit(run_seconds, source, folder / store, "--fold", fold) for store in "ab"]
            return max(run.result() for run in runs) / 2

        for fold, times in zip(FOLDS, (1, 4), strict=True):
            rows.append([fold])
            many = simulated(folder / f"many-{times}.parquet", units, 2000, times)
            for source in [*(case_file(folder, name, times)[0] for name in CASES), many]:
                run = functools.partial(run_seconds, source, folder / "cal", "--fold", fold, "--threads")
                one, two, apart = best(
                    functools.partial(run, 1),
                    functools.partial(run, 2),
                    functools.partial(side_by_side, source, fold),
                )
                rows[-1].append(f"**{one / two:.2f}×** ({one / apart:.2f}×)")
    title = "Two threads against one (and what the machine gives two separate runs)"
    table(title, ["", *CASES, "16 units, 348"], rows)


def interleaved(folder: Path) -> None:
    """One interval's windows, repeated as 20 intervals of one unit, and as one interval of each of 200."""
    rows, names = [], pa.array([f"U{number}" for number in range(200)] * 5)
    for name in list(CASES)[:2]:
        unit, count, _ = CASES[name]
        found, instrument = Telescope.load("gaia", None).instrument.units[unit], folder / "any.toml"
        spec = found.spec
        instrument.write_text(
            f'extends = "gaia"\n[units.any]\nname = "*"\nsamples = [18, {spec.geometry.n_ac}]\n'
            f'gate = "{found.gate}"\nmodel = "{spec.geometry.kind}"\ncomponents = {spec.n_components}\n'
        )
        interval = pq.read_table(case_file(folder, name)[0]).slice(0, count).drop_columns("unit")
        single, mixed = folder / "single.parquet", folder / "mixed.arrows"
        with TableWriter(single) as writer:
            for number in range(20):
                later = interval.drop_columns("time").append_column(
                    "time", [interval["time"].to_numpy() + number]
                )
                writer.write(later.append_column("unit", [["U0"] * count]).combine_chunks().to_batches()[0])
        with TableWriter(mixed) as writer:
            for start in range(0, count, 5):
                batch = interval.take(np.repeat(np.arange(start, start + 5), 200)).append_column(
                    "unit", names
                )
                writer.write(batch.combine_chunks().to_batches()[0])
        for fold in FOLDS:
            options = folder / "cal", "--instrument", instrument, "--fold", fold
            with one_core():
                before, many, after = (run_seconds(source, *options) for source in (single, mixed, single))
            rates = 40 * count / (before + after), 200 * count / many
            rows.append([name, fold, *(f"{rate:,.0f}" for rate in rates), f"{rates[1] / rates[0]:.0%}"])
    table(
        "200 interleaved units in batches of 1,000 rows", ["", "fold", "one unit", "200 units", "share"], rows
    )


def agreement(folder: Path) -> None:
    rows = [["ordinary stars"], ["one colour and phase"]]
    for name, (unit, count, _) in CASES.items():
        ordinary = pq.read_table(case_file(folder, name)[0]).slice(0, count)
        alike = ordinary.take(np.zeros(count, int)).drop_columns(["time", "samples"])
        noisy = np.random.default_rng(0).poisson(
            np.maximum(ordinary["samples"][0].as_py(), 0), (count, len(ordinary["samples"][0]))
        )
        alike = alike.append_column("time", ordinary["time"]).append_column("samples", [list(noisy)])
        for row, windows in zip(rows, (ordinary, alike), strict=True):
            first, second = (solved(windows, unit, fold) for fold in FOLDS)
            row.append(f"{np.abs((first.coefficients - second.coefficients) / first.errors).max():.0e}")
    table("Largest difference between the two folds, in σ", ["", *CASES], rows)


def solved(windows: pa.Table, unit: str, fold: str) -> streamcal.Solution:
    with streamcal.Calibrator(fold=fold) as calibrator:
        calibrator.update(windows)
        return next(solution for solution in calibrator.close() if solution.unit == unit)
