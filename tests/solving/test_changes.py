"""Changes in the optics that the instrument does not list."""

import json
import math

import numpy as np
import pyarrow as pa
import pytest

import streamcal
from streamcal.instrument import load_instrument
from streamcal.solving.changes import advance
from streamcal.solving.running import Information
from streamcal.solving.triangle import Triangle
from tests.helpers import LSF, PSF, calibrate, cli, rms_error, saved, simulated, stored


def flagged(solutions, unit=LSF):
    return sorted(start for (name, start), one in solutions.items() if name == unit and one.changed)


def thinned(table, shares):
    """Keep this share of each revolution's windows."""
    revolution = table["time"].to_numpy().astype(int) - int(table["time"][0].as_py())
    return table.filter(pa.array(np.random.default_rng(0).random(len(table)) < shares[revolution]))


@pytest.mark.parametrize(("unit", "windows"), [(LSF, 300), (PSF, 150)])
@pytest.mark.parametrize("when", [4408, 4408.5, 4408.97])
def test_unlisted_refocus_is_flagged_within_two_intervals(unit, windows, when):
    found = flagged(
        calibrate(simulated(unit, windows, (4400, 4413), refocus_at=when), fold="condensed")[0], unit
    )
    assert found and set(found) <= {4408, 4409}


@pytest.mark.slow
def test_no_false_alarm_in_a_thousand_intervals_of_uneven_size():
    """Quiet for 250 revolutions, then drifting, with a turn at 4800."""
    # Few terms in the dependences make it quick, and leave a misfit that the detector must put up with.
    slim = {"shift": [{"nu_eff": {"order": 2}}], "shape": [{"nu_eff": {"order": 3}, "mu": {"order": 2}}]}
    fewer = {family: {"components": 15} for family in ("af-wc1", "af-wc2")}
    instrument = load_instrument("gaia").updated({"models": {"lsf": slim}, "units": fewer})
    shares = np.exp(np.random.default_rng(1).uniform(math.log(0.3), 0, 1000))
    quiet, drifting = (
        simulated(LSF, 200, (4150, 4400), evolution=0),
        simulated(LSF, 200, (4400, 5150), 1, evolution=0.1),
    )
    table = thinned(pa.concat_tables([quiet, drifting]), shares)
    solutions, _ = calibrate(table, instrument=instrument, fold="condensed")
    assert sum(name == LSF for name, _ in solutions) == 1000
    assert flagged(solutions) == []


def test_bad_windows_in_nearly_empty_intervals_raise_no_alarm():
    table = thinned(simulated(LSF, 400, (4400, 4460), spoilt=0.15), np.tile([1, 1, 0.01, 0.02], 15))
    assert flagged(calibrate(table, fold="condensed")[0]) == []


def test_refocus_in_a_nearly_empty_interval_is_flagged_in_the_next():
    shares = np.where(np.arange(10) == 7, 0.02, 1)
    table = thinned(simulated(LSF, 400, (4400, 4410), refocus_at=4407), shares)
    assert flagged(calibrate(table)[0]) == [4408]


def test_listed_reset_is_not_a_change():
    listed = load_instrument("gaia").updated({"resets": [{"time": 4405.5}]})
    assert (
        flagged(calibrate(simulated(LSF, 300, (4400, 4410), refocus_at=4405.5), instrument=listed)[0]) == []
    )


def test_drift_across_a_gap_is_not_a_change():
    table = thinned(simulated(LSF, 300, (4400, 4450), evolution=0.3), 1.0 * (np.abs(np.arange(50) - 27) > 15))
    assert flagged(calibrate(table)[0]) == []


def test_status_shows_the_flag_and_the_option_resets_there(tmp_path):
    table = simulated(LSF, 500, (4400, 4410), refocus_at=4407)
    path, after = saved(table, tmp_path / "in.parquet"), table.slice(7 * 500)
    cli("run", path, "--store", tmp_path / "kept")
    cli("run", path, "--store", tmp_path / "reset", "--reset-on-change")
    for name in ("kept", "reset"):
        status = json.loads(cli("status", tmp_path / name, "--json").stdout)
        assert status["changes"] == [{"unit": LSF, "start": 4407}]
    kept, reset = (rms_error(streamcal.predict(after, tmp_path / name)) for name in ("kept", "reset"))
    assert reset < kept / 5
    fresh = calibrate(after)[0][LSF, 4409]
    np.testing.assert_allclose(
        stored(tmp_path / "reset")[LSF, 4409].coefficients, fresh.coefficients, atol=1e-9
    )


def test_flag_survives_a_restart_just_before_it(tmp_path):
    table = simulated(LSF, 300, (4400, 4409), refocus_at=4407)
    for part in (table.slice(0, 2200), table.slice(2200)):
        calibrate(part, store=tmp_path / "cal")
    assert flagged(stored(tmp_path / "cal")) == [4407]


def test_lasting_faster_drift_stops_resetting():
    """Without astronomy: 40 parameters that hold still, and then run away steadily."""
    rng, running, drift, flags = np.random.default_rng(0), None, None, []
    for time in range(80):
        rows, triangle = rng.normal(size=(1000, 40)), Triangle(40)
        triangle.fold_joined(
            np.column_stack([rows, rows @ np.full(40, 0.3 * max(time - 30, 0)) + rng.normal(size=1000)])
        )
        new = Information(triangle, time, 0, 1000, np.sum(rows**2), time, n_windows=100)
        step = advance(running, drift, new, 20, reset=True)
        running, drift = step.running, step.drift
        flags += [time] * step.changed
    assert flags[0] == 31
    assert flags[-1] < 40
