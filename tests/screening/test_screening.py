import numpy as np
import pyarrow.parquet as pq
import pytest

import streamcal
from streamcal.instrument import load_instrument
from tests.helpers import LSF, NOGATE, PSF, assert_same, calibrate, matrix, rms_error, simulated, with_values


def gaia(**screening):
    return load_instrument("gaia").updated({"screening": screening})


def error_of(table, clean, instrument="gaia"):
    with streamcal.Calibrator(instrument, fold="condensed") as calibrator:
        calibrator.update(table)
        error = rms_error(streamcal.predict(clean, calibrator))
    return error, calibrator.counts


@pytest.mark.parametrize(("unit", "count"), [(LSF, 25_000), (LSF, 300), (PSF, 600), (NOGATE, 300)])
def test_spoilt_windows_cost_under_a_tenth_and_clean_ones_are_kept(unit, count):
    clean, spoilt = (simulated(unit, count, (4400, 4402), spoilt=share) for share in (0, 0.05))
    error, counts = error_of(clean, clean)
    assert counts.rejected.total() < 0.01 * counts.read
    assert error_of(spoilt, clean)[0] < 1.1 * error
    if unit == LSF:  # in 2D the generic basis's own error hides them; a trained one is tested on other optics
        assert error_of(spoilt, clean, gaia(enabled=False))[0] > 1.1 * error


@pytest.mark.parametrize("unit", [LSF, PSF])
@pytest.mark.parametrize("seed", range(4))
def test_one_bad_window_in_ten_is_found(unit, seed):
    table = simulated(unit, 10, (4400, 4401), seed=seed)
    assert calibrate(table)[1].rejected == {}
    samples = matrix(table, "samples")
    samples[4] += 0.4 * np.roll(samples[4], samples.shape[1] // 18 * 4)
    assert calibrate(with_values(table, samples=samples))[1].rejected == {"outlier": 1}


@pytest.mark.parametrize("unit", [LSF, PSF])
@pytest.mark.parametrize("columns", [[], ["flux"]])
def test_a_hot_sample_is_masked_and_its_window_kept(unit, columns):
    table = simulated(unit, 400, (4400, 4401)).drop_columns(columns)
    hot, masked = matrix(table, "samples"), matrix(table, "samples")
    hot[::20, 3] += 50_000
    masked[::20, 3] = np.nan
    found, expected = (calibrate(with_values(table, samples=one))[0][unit, 4400] for one in (hot, masked))
    assert found.n_used == 400 and found.dof == pytest.approx(expected.dof, abs=3)
    assert np.abs((found.coefficients - expected.coefficients) / found.errors).max() < 0.5


def test_every_kind_of_bad_row_is_counted_and_written_with_its_reason(tmp_path):
    table = simulated(PSF, 400, (4400, 4402))
    samples, time, units = matrix(table, "samples"), table["time"].to_numpy().copy(), [PSF] * 800
    samples[10] = np.random.default_rng(0).normal(0, 5, 216)
    samples[20, :150] = np.nan
    samples[30] = np.minimum(samples[30], 0.25 * samples[30].max())
    time[40], units[50] = np.nan, "FOV3"
    rows = list(samples)
    rows[790] = rows[790][:100]
    table = with_values(table.drop_columns("flux"), time=time, unit=units, number=np.arange(800))
    table = table.drop_columns("samples").append_column("samples", [rows])
    counts = calibrate(table, 64, rejects=tmp_path / "rejects.parquet")[1]
    rejects = pq.read_table(tmp_path / "rejects.parquet")
    expected = {
        10: "no_flux",
        20: "too_few_samples",
        30: "outlier",
        40: "bad_time",
        50: "unknown_unit",
        790: "wrong_length",
    }
    assert dict(zip(rejects["number"].to_pylist(), rejects["reason"].to_pylist(), strict=True)) == expected
    assert counts.rejected == dict.fromkeys(expected.values(), 1)


def test_very_bright_stars_survive_an_imperfect_basis():
    table = simulated(PSF, 400, (4400, 4401), magnitudes=(3, 12))
    solutions, counts = calibrate(table)
    assert solutions[PSF, 4400].chi2 / solutions[PSF, 4400].dof > 20
    assert counts.rejected.total() <= 4


def test_an_error_floor_widens_the_errors_of_bright_samples():
    table = simulated(LSF, 500, (4400, 4401))
    variance = matrix(table, "truth") * table["flux"].to_numpy()[:, None] + 50
    floored = variance + (0.02 * (variance - 50)) ** 2
    found = calibrate(with_values(table, variance=variance), instrument=gaia(error_floor=0.02))[0][LSF, 4400]
    expected = calibrate(with_values(table, variance=floored))[0][LSF, 4400]
    np.testing.assert_allclose(found.errors, expected.errors, rtol=0.02)


def test_weights_from_the_model_leave_faint_stars_unbiased():
    table = simulated(LSF, 20_000, (4400, 4401), magnitudes=(19, 19))
    with streamcal.Calibrator(fold="condensed") as calibrator:
        calibrator.update(table)
        found = streamcal.predict(table, calibrator)
    electrons = (matrix(found, "model") - matrix(found, "truth")) * table["flux"].to_numpy()[:, None]
    assert abs(electrons.mean()) < 0.1  # weights from the data would give about -1


def test_thinning_caps_each_cell_whatever_the_order():
    table, instrument = simulated(LSF, 45_000, (4400, 4401)), gaia(cell_cap=20, cell_bins=4, enabled=False)
    solutions, counts = calibrate(table, 5000, instrument)
    bins = [np.linspace(1.08, 1.9, 5), np.linspace(14, 1979, 5)]
    expected = np.minimum(np.histogram2d(table["nu_eff"], table["mu"], bins)[0], 20).sum()
    assert counts.used == expected and counts.rejected == {"thinned": 45_000 - expected}
    assert solutions[LSF, 4400].n_rejected == 45_000 - expected
    assert_same(solutions, calibrate(table.take(np.arange(45_000)[::-1]), instrument=instrument)[0], sigma=0)
