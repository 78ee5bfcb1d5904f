"""Windows with field-angle rates, through the two tables."""

import numpy as np
import pyarrow.parquet as pq
import pytest

import streamcal
from streamcal import StreamcalError
from streamcal.instrument import load_instrument
from streamcal.instrument.rates import Rates
from tests.helpers import (
    LSF,
    NOGATE,
    PSF,
    account,
    assert_same,
    calibrate,
    cli,
    matrix,
    saved,
    simulated,
    stored,
)

SCALE, NATIVE = 58.927, -0.06


@pytest.fixture(scope="module")
def windows():
    """With relative rates, and with field-angle rates."""
    both = simulated(
        [LSF, PSF], 150, (4400, 4401), rates="both", pixel_scale_mas=SCALE, native_ac_rate=NATIVE
    )
    return both.drop_columns(["eta_dot", "zeta_dot"]), both.drop_columns(["al_rate", "ac_rate"])


@pytest.fixture
def tables(tmp_path):
    (tmp_path / "scale.csv").write_text(f"device,pixel_scale_mas\nfov1,{SCALE}\n")
    (tmp_path / "native.csv").write_text(f"device,native_rate\nFOV1-ROW2-AF4,{NATIVE}\n")
    return {"pixel_scale": tmp_path / "scale.csv", "native_rate": tmp_path / "native.csv"}


@pytest.mark.parametrize("instrument", ["gaia", "gaia-edr3"])
def test_run_from_field_angle_rates_equals_one_from_relative_rates(windows, tables, instrument):
    relative, angular = windows
    expected = calibrate(relative, instrument=instrument)[0]
    assert_same(calibrate(angular, instrument=instrument, **tables)[0], expected, sigma=1e-6)


def test_replay_predict_and_locate_take_the_tables(tmp_path, windows, tables):
    options = ["--pixel-scale", tables["pixel_scale"], "--native-rate", tables["native_rate"]]
    results = []
    for name, table, extra in (("relative", windows[0], []), ("angular", windows[1], options)):
        path, store = saved(table, tmp_path / f"{name}.parquet"), tmp_path / name
        cli("replay", path, "--store", store, *extra)
        for command in ("predict", "locate"):
            cli(command, path, "--store", store, *extra, "-o", tmp_path / f"{command}.parquet")
        model = pq.read_table(tmp_path / "predict.parquet")["model"].combine_chunks().flatten()
        results.append([*model.to_numpy(), *pq.read_table(tmp_path / "locate.parquet")["fit_al"].to_numpy()])
    assert_same(stored(tmp_path / "angular"), stored(tmp_path / "relative"), sigma=1e-6)
    np.testing.assert_allclose(*results, atol=1e-6, equal_nan=False)


def test_measured_tables_give_the_same_profiles_as_the_true_rates(tmp_path):
    both = simulated(NOGATE, 1500, (4400, 4401), rates="both", native_ac_rate=NATIVE)
    path = saved(both.drop_columns(["al_rate", "ac_rate"]), tmp_path / "in.parquet")
    tables = {"pixel_scale": tmp_path / "scale.parquet", "native_rate": tmp_path / "native.parquet"}
    cli("pixel-scale", "--example", "-o", tmp_path / "lines.csv")
    cli("pixel-scale", tmp_path / "lines.csv", "-o", tables["pixel_scale"])
    cli("native-rate", path, "-o", tables["native_rate"])
    calibrate(both, store=tmp_path / "cal", fold="condensed")
    true, measured = (
        matrix(streamcal.predict(both, tmp_path / "cal", **one), "model") for one in ({}, tables)
    )
    assert 0 < np.sqrt(np.mean(((measured - true) / true.max(axis=1, keepdims=True)) ** 2)) < 5e-4


def test_scale_is_linear_in_position_and_steps_in_time(tmp_path):
    path, gaia = tmp_path / "scale.csv", load_instrument("gaia")
    path.write_text(
        "device,time,mu,pixel_scale_mas\nFOV1,10,0,58\nFOV1,10,2000,60\nFOV1,20,0,50\nFOV,0,0,1\n"
    )
    time, mu = np.array([5, 19.9, 20, 10]), np.array([500, 1500, 1500, 3000.0])
    al_rate, _ = Rates(gaia, path, None).relative_rates(
        [gaia.units[LSF]], np.zeros(4, int), time, mu, -np.ones(4), None
    )
    np.testing.assert_allclose(1 / (1 / 0.0009828 - al_rate), [58.5, 59.5, 50, 60])


def test_device_that_a_table_lacks_is_rejected_by_name(tmp_path, windows, tables):
    tables["native_rate"].write_text("device,native_rate\nFOV2,0\n")
    options = ["--pixel-scale", tables["pixel_scale"], "--native-rate", tables["native_rate"]]
    cli("run", saved(windows[1], tmp_path / "in.parquet"), "--store", tmp_path / "cal", *options)
    assert account(tmp_path / "cal")["rejected"]["no_rate_calibration"] == 150


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("pixel_scale", "device,pixel_scale_mas\nFOV1,58.9\nfov1,59\n", "FOV1 has several rows"),
        ("pixel_scale", "device,pixel_scale_mas\nFOV1,-58.9\n", "must be positive"),
        ("native_rate", "device,native_rate\nFOV1,0\nFOV1,0.1\n", "FOV1 has several rows"),
    ],
)
def test_contradictory_tables_are_refused(tables, name, text, message):
    tables[name].write_text(text)
    with pytest.raises(StreamcalError, match=message):
        streamcal.Calibrator("gaia", **tables)
