"""`replay --trend` and `--time-constant auto`."""

import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import streamcal
from streamcal.store.reader import Reader
from tests.archive.test_resuming import VICTIM
from tests.archive.tools import UNIT, assert_close, assert_same, between, replay, rows, saved, shuffled
from tests.helpers import simulated, with_values

SMALL_FILE = Path(__file__).parents[1] / "store" / "small.toml"
SMALL = streamcal.Instrument.load(SMALL_FILE)
FAST = "FOV2-ROW2-AF1-WC1"
STILL = simulated([UNIT, FAST], 60, (4400, 4424), evolution=0, magnitudes=(15, 16))
TIMES = STILL["time"].to_numpy()
STARTS = np.arange(4400, 4424)


def moved(shifts):
    return with_values(STILL, source_al=STILL["source_al"].to_numpy() - shifts)


def shifts(store, unit=UNIT):
    profiles = np.array([one.profile() for one in streamcal.Store(store).solutions(unit)])
    return profiles @ np.arange(profiles.shape[1])


def chosen(store):
    return Reader(store).manifest["replay"]["time_constants"]


@pytest.fixture(scope="module")
def still(tmp_path_factory):
    streamcal.replay(STILL, store := tmp_path_factory.mktemp("still"), instrument=SMALL)
    return store


@pytest.mark.filterwarnings("ignore::streamcal.StreamcalWarning")
def test_with_a_trend_the_ends_do_not_lag_and_the_last_solution_is_the_live_one(still, tmp_path):
    table, truth = moved(0.003 * (TIMES - 4412)), shifts(still) + 0.003 * (STARTS + 0.5 - 4412)
    streamcal.replay(table, tmp_path / "cal", instrument=SMALL, keep_partials=True)
    assert np.abs(shifts(tmp_path / "cal") - truth).max() > 0.02
    replay(tmp_path / "cal", "--trend")
    assert np.abs(shifts(tmp_path / "cal") - truth).max() < 0.002

    streamcal.replay(shuffled(table), tmp_path / "again", instrument=SMALL, trend=True, threads=2)
    assert_close(rows(tmp_path / "again"), rows(tmp_path / "cal"))
    streamcal.run(table, tmp_path / "live", instrument=SMALL, trend=True)
    assert_close(*(rows(tmp_path / name)[23:24] for name in ("live", "again")))


def test_with_a_trend_a_flagged_change_cuts_both_directions(tmp_path):
    table = moved(0.001 * (TIMES - 4400) - 0.1 * (TIMES >= 4412))
    options = {"units": UNIT, "trend": True}
    streamcal.replay(table, tmp_path / "cut", instrument=SMALL, reset_on_change=True, **options)
    streamcal.replay(
        table, tmp_path / "listed", instrument=SMALL.updated({"resets": [{"time": 4412}]}), **options
    )
    assert_close(rows(tmp_path / "cut"), rows(tmp_path / "listed"))


@pytest.mark.filterwarnings("ignore::streamcal.StreamcalWarning")
def test_auto_gives_each_unit_a_constant_near_its_best(still, tmp_path):
    def wave(time):
        return 0.01 * np.sin(time / 3)

    store, truth = tmp_path / "cal", shifts(still, FAST) + wave(STARTS + 0.5)
    table = moved(wave(TIMES) * (np.array(STILL["unit"].to_pylist()) == FAST))
    streamcal.replay(table, store, instrument=SMALL, keep_partials=True, time_constant="auto")
    constants, error = chosen(store), np.std(shifts(store, FAST) - truth)
    assert constants[FAST] < 2 and constants[UNIT] > 6
    for constant in (0.5, 1.5, 4):
        streamcal.replay(None, tmp_path / "other", partials_from=store, units=FAST, time_constant=constant)
        assert error < 1.1 * np.std(shifts(tmp_path / "other", FAST) - truth)

    assert "Chose time constants from" in replay(store, "--time-constant", "auto", "--threads", 2)
    assert chosen(store) == constants
    for name, constant in (("auto", "auto"), ("fixed", constants[FAST])):
        replay(tmp_path / name, "--partials-from", store, "--units", FAST, "--time-constant", constant)
    assert_same(tmp_path / "auto", tmp_path / "fixed")


def test_auto_lets_a_trend_look_further(tmp_path):
    table = moved(0.001 * (TIMES - 4412))
    for name, trend in (("plain", False), ("trend", True)):
        streamcal.replay(
            table, tmp_path / name, instrument=SMALL, units=UNIT, trend=trend, time_constant="auto"
        )
    assert chosen(tmp_path / "trend")[UNIT] > 3 * chosen(tmp_path / "plain")[UNIT]


def test_auto_keeps_the_instruments_constant_for_two_intervals_and_other_words_are_refused(tmp_path):
    path = saved(between(STILL, 4400, 4402), tmp_path / "in.parquet")
    streamcal.replay(path, tmp_path / "cal", instrument=SMALL, time_constant="auto")
    assert chosen(tmp_path / "cal") == {UNIT: 20, FAST: 20}
    assert "not a valid" in replay(tmp_path / "cal", path, "--time-constant", "best", status=2)
    with pytest.raises(streamcal.StreamcalError, match='a number or "auto"'):
        streamcal.replay(path, tmp_path / "cal", time_constant="best")


@pytest.mark.parametrize(("method", "nth"), [("reduce", 15), ("commit", 4)])
def test_a_killed_replay_resumes_with_its_trend_and_its_choice(method, nth, tmp_path):
    path = saved(between(moved(0.003 * (TIMES - 4400)), 4400, 4410), tmp_path / "in.parquet")
    options = path, "--instrument", SMALL_FILE, "--trend", "--time-constant", "auto"
    replay(tmp_path / "clean", *options)
    arguments = int(signal.SIGKILL), method, nth, "replay", "--store", tmp_path / "cal", *options
    assert subprocess.run([sys.executable, "-c", VICTIM, *map(str, arguments)]).returncode == -signal.SIGKILL
    assert "Resuming" in replay(tmp_path / "cal", *options, "--threads", 2)
    assert_same(tmp_path / "cal", tmp_path / "clean")
    assert chosen(tmp_path / "cal") == chosen(tmp_path / "clean")
