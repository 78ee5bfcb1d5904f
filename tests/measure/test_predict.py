import numpy as np
import pytest

import streamcal
from streamcal import StreamcalError, StreamcalWarning
from tests.helpers import LSF, PSF, calibrate, matrix, rms_error, simulated, with_values

WHERE = ("nu_eff", "mu", "source_al", "source_ac", "al_rate", "ac_rate")


def profile(solution, row):
    return solution.profile(**{name: row[name] for name in WHERE}).ravel()


def test_each_row_gets_the_solution_for_its_unit_and_time(tmp_path):
    table = simulated([LSF, PSF], 60, (4400, 4404))
    solutions = calibrate(table.filter(np.floor(table["time"].to_numpy()) != 4402), store=tmp_path)[0]
    rows = table.take(np.random.default_rng(0).permutation(len(table))[:60]).drop_columns("samples")
    times = rows["time"].to_numpy().copy()
    times[:2] = 4200, 6000
    for row in streamcal.predict(with_values(rows, time=times), tmp_path).to_pylist():
        # A gap takes the solution before it; a time before the first or after the last, the nearest.
        start = {4402: 4401, 4200: 4400, 6000: 4403}.get(int(row["time"]), int(row["time"]))
        np.testing.assert_allclose(row["model"], profile(solutions[row["unit"], start], row), atol=1e-14)


def test_window_class_2_is_predicted_from_class_1(tmp_path):
    calibrate(simulated(LSF, 3000, (4400, 4401)), store=tmp_path)
    found = streamcal.predict(simulated("FOV1-ROW2-AF4-WC2", 100, (4400, 4401)), tmp_path, errors=True)
    assert rms_error(found) < 0.001 and matrix(found, "model_error").shape == (100, 12)


def test_errors_are_exact_for_kept_covariances_and_close_for_older_ones(tmp_path):
    table = simulated(LSF, 1000, (4400, 4406))
    solutions = calibrate(table, store=tmp_path, keep_covariance=2)[0]

    def errors(start):
        (row,) = streamcal.predict(table[(start - 4400) * 1000 :][:1], tmp_path, errors=True).to_pylist()
        covariance = solutions[LSF, start].profile_covariance(**{name: row[name] for name in WHERE})
        return row["model_error"], np.sqrt(np.diag(covariance))

    np.testing.assert_allclose(*errors(4404), rtol=1e-5)
    with pytest.warns(StreamcalWarning, match="--keep-covariance"):
        np.testing.assert_allclose(*errors(4401), rtol=0.2)


def test_errors_without_a_kept_covariance_name_the_cure(tmp_path):
    table = simulated(LSF, 50)
    calibrate(table, store=tmp_path, keep_covariance=0)
    with pytest.raises(StreamcalError, match="--keep-covariance"):
        streamcal.predict(table, tmp_path, errors=True)
