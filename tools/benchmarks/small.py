"""Small jobs. Times are of the processor, so that neither a busy machine nor a slow disk shows in them."""

import shutil
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pyarrow.parquet as pq
import scipy.linalg

import streamcal
from benchmarks.harness import LSF, busy_seconds, command, simulated, table
from streamcal.ledger.book import Ledger
from streamcal.process import single_threaded_blas

# Two devices, whose units come in the same mix as the whole focal plane's.
_SOME_UNITS = "FOV1-ROW2-AF[45]-*"


def dense_seconds(n_rows: int, n_parameters: int) -> float:
    """LAPACK's dtpqrt on ready-made rows, at its best block size."""
    rows = np.random.default_rng(0).normal(size=(n_rows, n_parameters + 1))
    arguments = [(size, np.eye(n_parameters + 1, order="F"), rows.copy("F")) for size in (16, 32, 64)]
    with single_threaded_blas:
        return min(busy_seconds(scipy.linalg.lapack.dtpqrt, 0, *given, True, True) for given in arguments)


def start_up(folder: Path) -> None:
    def python(*arguments: object) -> None:
        subprocess.run([sys.executable, *map(str, arguments)], check=True, capture_output=True)

    source, store = simulated(folder / "one.parquet", LSF, 1, 1), folder / "one"
    calls = {
        "`import numpy, pyarrow.parquet, scipy.linalg`": (
            "-c",
            "import numpy, pyarrow.parquet, scipy.linalg",
        ),
        "`streamcal --help`": ("-m", "streamcal", "--help"),
        "`streamcal run` on one window": ("-m", "streamcal", "run", source, "--store", store),
        "`streamcal status`": ("-m", "streamcal", "status", store),
    }
    rounds = []
    for _ in range(5):
        shutil.rmtree(store, ignore_errors=True)
        rounds.append([busy_seconds(python, *call) for call in calls.values()])
    times = np.median(rounds, axis=0)
    rows = [[name, f"{one:.2f}", f"{one / times[0]:.2f}×"] for name, one in zip(calls, times, strict=True)]
    table("Start-up", ["", "Seconds", "Ratio"], rows)


def interval(folder: Path) -> None:
    windows = pq.read_table(simulated(folder / "fifty.parquet", LSF, 50, 1)).combine_chunks()
    times, rounds = windows["time"].to_numpy(), []
    with streamcal.Calibrator(store=folder / "fifty") as calibrator:
        for number in range(1, 61):
            batch = windows.drop_columns("time").append_column("time", [times + number])
            rounds.append([busy_seconds(calibrator.update, batch), dense_seconds(900, 294)])
    ours, dense = np.median(rounds, axis=0)
    row = [f"{1000 * ours:.1f}", f"{1000 * dense:.1f}", f"{ours / dense:.1f}×"]
    table("An interval of 50 LSF windows, committed", ["ms", "`dtpqrt` on its 900 rows", "Ratio"], [row])


def revolution(folder: Path) -> None:
    source, store = simulated(folder / "some.parquet", _SOME_UNITS, 50, 4), folder / "some"
    options = "--memory", "100MB", "--keep-covariance", 1
    dense = dense_seconds(1044, 1044)
    ours = busy_seconds(command, "run", source, "--store", store, *options)
    dense = (dense + dense_seconds(1044, 1044)) / 2
    ours *= len(streamcal.Instrument.load("gaia").units) / len(pq.read_table(store / "solutions"))
    table(
        "A revolution of all 1268 units with 50 windows each, scaled up from 20 units, all state spilled",
        ["Core-seconds", "In `dtpqrt`s of 1044 rows and parameters"],
        [[f"{ours:.0f}", f"{ours / dense:,.0f}"]],
    )


def ledger(folder: Path) -> None:
    def timed(method: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: object) -> Any:
            began, result = time.process_time(), method(*arguments)
            spent.append(time.process_time() - began)
            return result

        return call

    whole, rows = simulated(folder / "long.parquet", LSF, 20_000, 6), []
    windows, spent = pq.read_table(whole), list[float]()
    parts = [folder / f"part-{number}.parquet" for number in range(6)]
    for number, path in enumerate(parts):
        pq.write_table(windows.slice(20_000 * number, 20_000), path)
    for fold in ("householder", "condensed"):
        rows.append([fold])
        for inputs in ([whole], parts):
            shutil.rmtree(store := folder / "long", ignore_errors=True)
            spent.clear()
            with mock.patch.multiple(Ledger, plan=timed(Ledger.plan), record=timed(Ledger.record)):
                total = busy_seconds(command, "run", *inputs, "--store", store, "--fold", fold)
            rows[-1].append(f"{sum(spent) / total:.1%}")
    table(
        "The share of a run that goes to knowing its rows", ["120,000 LSF windows", "One file", "Six"], rows
    )
