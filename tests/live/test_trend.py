"""`--trend` in a run, and the warning of a run that needs it."""

import signal
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import streamcal
from streamcal import StreamcalWarning
from streamcal.instrument import load_instrument
from tests.archive.test_resuming import VICTIM
from tests.helpers import LSF, assert_same, calibrate, cli, rms_error, saved, simulated, stored, with_values
from tests.shared import shared

pytestmark = pytest.mark.filterwarnings("error:.*lags a drift", "ignore:.*fits poorly")

SMALL_FILE = Path(__file__).parents[1] / "store" / "small.toml"
SMALL = load_instrument(SMALL_FILE)
STILL = simulated(LSF, 100, (4400, 4424), evolution=0, magnitudes=(14, 16))
TIMES = STILL["time"].to_numpy()
PIXELS_A_REVOLUTION = 0.004


def creeping(shifts):
    """The image leaves the location in the table by so many pixels."""
    return with_values(STILL, source_al=STILL["source_al"].to_numpy() - shifts)


CREEPING = creeping(PIXELS_A_REVOLUTION * (TIMES - 4400))


def centroid(solution):
    return solution.profile() @ (np.arange(18) - 8.5)


def test_the_filter_lags_and_says_so_once_and_the_trend_does_neither():
    with pytest.warns(StreamcalWarning, match="lags a drift.*--trend") as caught:
        plain = calibrate(CREEPING, 100, SMALL)[0]
    assert sum("lags a drift" in str(one.message) for one in caught) == 1
    # A still telescope that has always been where this one ends.
    truth = centroid(calibrate(creeping(PIXELS_A_REVOLUTION * 23.5), None, SMALL)[0][LSF, 4423])
    assert centroid(plain[LSF, 4423]) < truth - 0.03
    trend = calibrate(CREEPING, 100, SMALL, trend=True)[0]
    assert centroid(trend[LSF, 4423]) == pytest.approx(truth, abs=0.003)


def test_runs_of_one_interval_each_warn_too(tmp_path):
    with pytest.warns(StreamcalWarning, match="lags a drift"):
        for batch in CREEPING.to_batches(100):
            calibrate(pa.Table.from_batches([batch]), None, SMALL, store=tmp_path)


def test_a_curve_that_the_trend_cannot_follow_asks_for_a_shorter_time_constant():
    with pytest.warns(StreamcalWarning, match="not steady enough.*shorten `time_constant` from 20"):
        calibrate(creeping(0.0005 * (TIMES - 4412) ** 2), None, SMALL, trend=True)


def test_batches_threads_memory_and_restarts_change_no_bit(tmp_path):
    table = CREEPING.take(np.argsort(TIMES + 3 * (np.arange(len(TIMES)) % 20 == 0), kind="stable"))
    whole, counts = calibrate(table, None, SMALL, trend=True)
    assert counts.late > 50
    assert_same(calibrate(table, 70, SMALL, trend=True, threads=2, memory=1)[0], whole, sigma=0)
    paths = [saved(table.slice(start, 850), tmp_path / f"{start}.parquet") for start in (0, 850, 1700)]
    streamcal.run(paths[0], tmp_path / "cal", instrument=SMALL, trend=True)
    cli("run", paths[1], "--store", tmp_path / "cal", "--memory", "1MB")  # the store remembers the option
    cli("run", paths[2], "--store", tmp_path / "cal", "--trend")
    assert_same(stored(tmp_path / "cal"), whole, sigma=0)


def test_a_killed_run_goes_on_with_its_slope(tmp_path):
    (source := tmp_path / "input").mkdir()
    for start in (0, 250, 500):
        saved(CREEPING.slice(start, 250), source / f"{start:03}.parquet")
    arguments = "run", source, "--instrument", SMALL_FILE, "--checkpoint-seconds", 0, "--trend", "--store"
    cli(*arguments, tmp_path / "clean")
    clean, plain = stored(tmp_path / "clean"), calibrate(CREEPING[:750], None, SMALL)[0]
    assert centroid(clean[LSF, 4406]) > centroid(plain[LSF, 4406]) + 0.005
    for nth in (3, 2):  # the second run is killed while it carries on from the first
        line = map(str, (int(signal.SIGKILL), "commit", nth, *arguments, tmp_path / "cal"))
        assert subprocess.run([sys.executable, "-c", VICTIM, *line]).returncode == -signal.SIGKILL
    cli(*arguments, tmp_path / "cal")
    assert_same(stored(tmp_path / "cal"), clean, sigma=0)


@pytest.mark.slow
def test_wrong_locations_and_no_fluxes_neither_hide_a_drift_nor_make_one():
    def error(evolution, trend):
        exact = simulated(LSF, 300, (4400, 4424), evolution=evolution)
        noise = np.random.default_rng(0).normal(0, 0.05, len(exact))
        table = with_values(exact, source_al=exact["source_al"].to_numpy() + noise).drop_columns("flux")
        with warnings.catch_warnings(action="ignore"):
            calibrator = streamcal.Calibrator(trend=trend, fold="condensed")
            calibrator.update(table)
            return rms_error(streamcal.predict(exact[-300:], calibrator))

    assert error(0, True) < 1.05 * error(0, False)
    assert error(0.5, True) < 0.7 * error(0.5, False)


@pytest.mark.parametrize(("first", "sigma"), [(4418, 0.1), (4400, 0.5)])
def test_late_windows_count_at_their_own_times(first, sigma):
    """From a few intervals, and from so many that they are pooled."""
    instrument = SMALL.updated({"screening": {"enabled": False}, "errors": {"enabled": False}})
    table = with_values(CREEPING, variance=np.abs(np.stack(CREEPING["samples"].to_numpy())) + 100)
    late = (np.arange(len(TIMES)) % 3 == 0) & (first <= TIMES) & (TIMES < 4421)
    order = np.argsort(np.where(late, 4422.5, TIMES), kind="stable")
    with warnings.catch_warnings(action="ignore"):
        found, counts = calibrate(table.take(order), None, instrument, trend=True)
        ours, expected = found[LSF, 4423], calibrate(table, None, instrument, trend=True)[0][LSF, 4423]
    assert counts.late == late.sum()
    # The slope's prior follows the data's weights, which late windows share out a little differently.
    assert np.abs((ours.coefficients - expected.coefficients) / expected.errors).max() < sigma


@pytest.mark.parametrize("keys", [{"resets": [{"time": 4412}]}, {"changes": {"reset": True}}])
def test_no_slope_crosses_a_reset(keys):
    table = creeping(0.001 * (TIMES - 4400) - 0.1 * (TIMES >= 4412))
    found = calibrate(table, None, SMALL.updated(keys), trend=True)[0]
    after = calibrate(table.filter(TIMES >= 4412), None, SMALL, trend=True)[0]
    assert_same({key: found[key] for key in after}, after)


def test_a_store_can_take_up_the_trend_and_drop_it(tmp_path):
    for part, option in (
        (TIMES < 4412, None),
        ((TIMES >= 4412) & (TIMES < 4422), True),
        (TIMES >= 4422, False),
    ):
        with warnings.catch_warnings(action="ignore"):
            calibrate(CREEPING.filter(part), None, SMALL, store=tmp_path, trend=option)
    with warnings.catch_warnings(action="ignore"):
        found, plain = stored(tmp_path), calibrate(CREEPING, None, SMALL)[0]
    trend = calibrate(CREEPING, None, SMALL, trend=True)[0]
    assert centroid(found[LSF, 4420]) == pytest.approx(centroid(trend[LSF, 4420]), abs=0.004)
    assert_same({0: found[LSF, 4423]}, {0: plain[LSF, 4423]}, sigma=0)


@pytest.mark.slow
def test_a_focus_ramp_from_independent_optics_is_followed_as_well_as_still_optics(tmp_path, figure):
    def error(table, name, calibration, **options):
        calibration(table, tmp_path / name, fold="condensed", **options)
        time = table["time"].to_numpy()
        last = table.filter(table["reserved"].to_numpy() & (time > np.ceil(time.max()) - 4))
        return figure(name, rms_error(streamcal.predict(last, tmp_path / name)))

    still, ramp = (pq.read_table(shared(f"optics-lsf{end}.parquet")) for end in ("", "-ramp"))
    best = error(still, "still", streamcal.run)
    assert error(still, "still, trend", streamcal.run, trend=True) < 1.1 * best
    with pytest.warns(StreamcalWarning, match="--trend"):
        assert error(ramp, "ramp", streamcal.run) > 3 * best
    assert error(ramp, "ramp, trend", streamcal.run, trend=True) < 1.25 * best
    assert error(ramp, "ramp, replayed with trend", streamcal.replay, trend=True) < 1.25 * best
