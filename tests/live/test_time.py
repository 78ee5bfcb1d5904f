"""Time as it really arrives."""

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import streamcal
from streamcal import StreamcalWarning
from streamcal.instrument import load_instrument
from streamcal.instrument.timeline import Timeline
from tests.helpers import LSF, assert_same, calibrate, simulated, stored, with_values

OTHER = "FOV2-ROW2-AF4-WC1"
TABLE = simulated(LSF, 60, (4400, 4404))
TIMES = TABLE["time"].to_numpy()


def of(unit, solutions):
    return {key: one for key, one in solutions.items() if key[0] == unit}


def test_disorder_within_the_lateness_changes_nothing():
    order = np.argsort(TIMES + np.random.default_rng(0).uniform(0, 0.2, len(TIMES)))
    solutions, counts = calibrate(TABLE.take(order), 16)
    assert counts.late == 0
    assert_same(solutions, calibrate(TABLE)[0], sigma=0)


def test_units_may_run_at_their_own_paces():
    other = simulated(OTHER, 60, (4400, 4404))
    solutions, counts = calibrate(pa.concat_tables([TABLE, other]), 50)
    assert counts.late == 0
    assert_same(of(OTHER, solutions), of(OTHER, calibrate(other)[0]), sigma=0)


@pytest.mark.parametrize("row", [0, 1, 100, 238, 240])
@pytest.mark.parametrize("batch_size", [1, None])
def test_one_far_future_time_is_rejected_and_harms_nothing(row, batch_size):
    stray = with_values(TABLE[:1], time=[9000.0]).select(TABLE.column_names)
    solutions, counts = calibrate(
        pa.concat_tables([TABLE[:row], stray.cast(TABLE.schema), TABLE[row:]]), batch_size
    )
    assert counts.rejected == {"future_time": 1}
    assert_same(solutions, calibrate(TABLE)[0], sigma=0)


def test_a_long_gap_is_ordinary_and_fades_the_past():
    later = with_values(TABLE[:60], time=TIMES[:60] + 5000).select(TABLE.column_names).cast(TABLE.schema)
    solutions, counts = calibrate(pa.concat_tables([TABLE, later]), 7)
    assert counts.used == 300
    assert_same({0: solutions[LSF, 9400]}, {0: calibrate(later)[0][LSF, 9400]}, sigma=0)


def test_a_reset_splits_its_interval_and_nothing_crosses_it():
    instrument = load_instrument("gaia").updated({"resets": [{"time": 4401.5, "units": "FOV1-*"}]})
    solutions = of(LSF, calibrate(TABLE, instrument=instrument)[0])
    assert [(one.start, one.stop) for one in solutions.values()][1:3] == [(4401, 4401.5), (4401.5, 4402)]
    after = of(LSF, calibrate(TABLE.filter(TIMES >= 4401.5), instrument=instrument)[0])
    assert_same({key: solutions[key] for key in after}, after, sigma=0)


def test_windows_from_before_a_reset_are_rejected_by_that_name():
    instrument = load_instrument("gaia").updated({"resets": [{"time": 4402}]})
    solutions, counts = calibrate(pa.concat_tables([TABLE[5:], TABLE[:5]]), instrument=instrument)
    assert counts.rejected == {"before_reset": 5}
    assert_same(solutions, calibrate(TABLE[5:], instrument=instrument)[0], sigma=0)


def test_a_shuffled_file_points_to_replay():
    with pytest.warns(StreamcalWarning, match="streamcal replay"):
        counts = calibrate(TABLE.take(np.random.default_rng(0).permutation(240)))[1]
    assert counts.used == 240 and counts.late > 60


def test_a_silent_unit_gets_its_last_interval_published(tmp_path):
    with streamcal.Calibrator(store=tmp_path) as calibrator:
        calibrator.update(simulated(OTHER, 60, (4400, 4401)))
        for batch in TABLE.to_batches(60):
            calibrator.update(batch)
            calibrator.checkpoint()
        assert stored(tmp_path)[OTHER, 4400].provisional
        assert (LSF, 4403) not in stored(tmp_path)


@pytest.mark.filterwarnings("ignore::streamcal.StreamcalWarning")
@settings(max_examples=25, derandomize=True, deadline=None, database=None)
@given(
    st.lists(st.sampled_from([0.0, 0.2, 0.7, -0.5, -2.0, 1.0, 30.0, -30.0]), min_size=1, max_size=30),
    st.integers(1, 9),
)
def test_any_sequence_of_times_gives_the_same_in_any_batches(steps, batch_size):
    slim = {"models": {"lsf": {"shape": [{}], "shift": [{}]}}, "resets": [{"time": 4400.6}, {"time": 4431}]}
    instrument = load_instrument("gaia").updated(slim)
    table = with_values(TABLE[: len(steps)], time=4400 + np.cumsum(steps))
    (whole, counts), (split, split_counts) = (
        calibrate(table, size, instrument) for size in (None, batch_size)
    )
    assert_same(whole, split, sigma=0)
    assert counts == split_counts and counts.read == counts.used + counts.rejected.total()
    assert counts.used == sum(one.n_used + one.n_late for one in whole.values())


@settings(derandomize=True, database=None)
@given(
    st.integers(-(10**9), 10**9),
    st.sampled_from([0.1, 0.5, 1 / 3, 1361]),
    st.sampled_from([-np.inf, 0, np.inf]),
)
def test_a_time_on_an_edge_lies_inside_its_interval(number, length, side):
    timeline, time = Timeline(length), number * length
    time = float(np.nextafter(time, side)) if side else time
    assert timeline.start(time) <= time < timeline.stop(time)
    assert (
        timeline.starts(np.array([time]))[0] == timeline.start(time) == timeline.start(timeline.start(time))
    )
