"""Each bad row gets its reason, and each wrong schema its message."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from streamcal.errors import StreamcalError
from streamcal.instrument import load_instrument
from streamcal.windows import Decoder, Reason, advice
from tests.shared import shared
from tests.windows.tables import LSF, PSF, changed, columns, decode, gaia, mixed, outcome, reasons, table


def depending_on(name, **entry):
    changes = {"dependences": {name: entry}, "models": {"lsf": {"shape": [{name: {"order": 2}}]}}}
    return gaia().updated(changes)


@pytest.mark.parametrize(
    ("name", "value", "reason"),
    [
        ("unit", "FOV1-ROW4-AF9-WC1", "unknown_unit"),
        ("unit", None, "unknown_unit"),
        ("unit", f"{LSF}-GATE10", "gated_1d"),
        ("unit", PSF, "wrong_length"),
        ("samples", [1.0] * 12, "wrong_length"),
        ("samples", None, "wrong_length"),
        ("time", np.nan, "bad_time"),
        ("time", 9.5e16, "bad_time"),  # nanoseconds
        ("time", 2457500.5, "bad_time"),  # a Julian day
        ("source_al", 9.01, "source_outside"),
        ("source_al", None, "source_outside"),
        ("al_rate", 1.7, "bad_rate"),  # mas/s
        ("al_rate", np.nan, "bad_rate"),
        ("nu_eff", 0.00143, "bad_dependence"),  # 1/nm
        ("nu_eff", 699.0, "bad_dependence"),  # nm
        ("nu_eff", 0.699, "bad_dependence"),  # µm
        ("nu_eff", 1.95, "out_of_range"),
        ("mu", np.inf, "bad_dependence"),
        ("flux", 0.0, "no_flux"),
        ("flux", np.nan, "no_flux"),
        ("flux", np.inf, "no_flux"),
        ("background", np.inf, "bad_background"),
        ("samples", (columns()["samples"][0] + 200).tolist(), "pedestal"),
    ],
)
def test_a_bad_row_gets_its_reason_and_spoils_no_other(name, value, reason):
    clean = table(source_ac=None, ac_rate=None)
    data, expected = changed(clean, name, 3, value), outcome(clean)
    expected[3] = [reason]
    assert outcome(data) == expected
    assert outcome(data.to_batches(1)) == expected


def test_a_name_that_is_not_utf8_is_only_a_bad_row():
    names = pa.array([LSF.encode(), b"FOV1\xd3"]).view(pa.string())
    assert reasons(table(2).set_column(0, "unit", names)) == ["ok", "unknown_unit"]


def test_every_reason_has_one_sentence_of_advice():
    sentences = {advice(reason.name.lower()) for reason in Reason}
    assert len(sentences) == len(Reason)
    assert all(sentence.endswith(".") and ". " not in sentence for sentence in sentences)


def test_examples_name_file_row_and_value():
    data = changed(changed(table(), "samples", 3, [1.0] * 12), "unit", 5, "FOV1-ROW2-AF4-WC1x")
    decoder = Decoder(gaia(), "calibrate")
    decoder.decode(changed(data, "nu_eff", 7, 699.0).to_batches()[0], "night3.parquet", 100)
    assert decoder.examples == {
        "wrong_length": f"night3.parquet, row 103: unit {LSF} takes 18 samples (18 × 1), "
        "but `samples` has 12.",
        "unknown_unit": f"night3.parquet, row 105: `unit` is '{LSF}x'. Did you mean `{LSF}`?",
        "bad_dependence": "night3.parquet, row 107: `nu_eff` is 699, but must be from 1.08 to 1.9.",
    }


def test_groups_hold_one_size_each_in_input_order():
    decoded = decode(changed(mixed(), "time", 4, None))
    assert [(group.windows.n_samples, group.index.tolist()) for group in decoded.groups] == [
        (18, [0, 2, 6, 8, 10]),
        (216, [1, 3, 5, 7, 9, 11]),
    ]
    assert not decoded.groups[0].windows.source_ac.any() and not decoded.groups[0].windows.ac_rate.any()
    assert decoded.unit_ids.tolist() == [0, 1] * 6


def test_non_nominal_windows_are_named():
    assert reasons(table(3, gate=[0, 10, None])) == ["ok", "gated_1d", "ok"]
    assert reasons(table(2, truncated=[False, True])) == ["ok", "truncated"]
    window = columns(unit=PSF)["samples"][0].reshape(18, 12)
    nested = [
        window.tolist(),
        window[:, :9].tolist(),
        [*window[:17].tolist(), [0.0] * 7],
        window[:9].tolist(),
    ]
    assert reasons(table(4, PSF, samples=nested)) == ["ok", "truncated", "truncated", "wrong_length"]


def test_the_smear_limit_follows_the_gate():
    instrument = gaia().updated({"scan": {"max_ac_rate": 1000}})
    data = table(2, PSF, ac_rate=[2.8, 2.8])  # 12.4 pixels in 4.42 s; 2.8 pixels in 1.01 s
    data = changed(data, "unit", 1, PSF.replace("NOGATE", "GATE10"))
    assert reasons(data, instrument=instrument) == ["bad_rate", "ok"]


@pytest.mark.parametrize("purpose", ["predict", "locate"])
def test_evaluating_clamps_and_forgives(purpose):
    samples = (columns(3)["samples"] + 5000).tolist()
    decoded = decode(table(3, nu_eff=[1.0, 1.5, 2.5], flux=[-1.0, 7.0, np.inf], samples=samples), purpose)
    windows = decoded.groups[0].windows
    assert windows.dependences[:, 0].tolist() == [1.08, 1.5, 1.9]
    assert decoded.clamped.tolist() == [True, False, True]
    np.testing.assert_array_equal(windows.flux, [np.nan, 7, np.nan])
    assert reasons(table(1, nu_eff=[699.0]), purpose) == ["bad_dependence"]


def test_predict_needs_no_samples_and_locate_no_source():
    assert np.isnan(decode(table(samples=None), "predict").groups[0].windows.samples).all()
    assert reasons(changed(table(2), "samples", 0, None), "predict") == ["ok", "ok"]
    for data in (table(unit=PSF, source_al=None, source_ac=None), table(unit=PSF, source_al=[1e4] * 12)):
        windows = decode(data, "locate").groups[0].windows
        assert len(windows) == 12 and not windows.source_al.any() and not windows.source_ac.any()


def test_bad_samples_and_variances_mask_their_sample():
    samples = columns(2)["samples"].tolist()
    samples[0][:4] = [None, np.nan, np.inf, -1e300]
    variance = [[9.0] * 4 + [0.0, -1.0, None, np.inf] + [9.0] * 10, None]
    windows = decode(table(2, samples=samples, variance=variance)).groups[0].windows
    assert np.isnan(windows.samples).tolist() == [[True] * 8 + [False] * 10, [False] * 18]
    assert windows.variance[0, 8:].tolist() == [9] * 10 and not windows.variance[1].any()
    assert reasons(table(1, variance=[[1.0] * 17])) == ["wrong_length"]


def test_optional_columns_may_be_absent_or_null():
    absent = table(flux=None, background=None, reserved=None)
    windows = decode(absent).groups[0].windows
    assert np.isnan(windows.flux).all() and not windows.background.any()
    assert outcome(table(**dict.fromkeys(["flux", "background", "reserved"], pa.nulls(12)))) == outcome(
        absent
    )


def test_signal_is_the_sum_of_unmasked_samples_on_a_log_scale():
    instrument = depending_on("signal", range=[100, 1e4], scale="log", outside="clamp")
    samples = [[None, 0.0] + [62.5] * 16, [0.0] * 17 + [-3.0]]
    decoded = decode(table(2, samples=samples), instrument=instrument)
    assert decoded.groups[0].windows.dependences[:, 2].tolist() == pytest.approx([3, 2])
    assert decoded.clamped.tolist() == [False, True]
    given = decode(table(1, signal=[1e4]), instrument=instrument)
    assert given.groups[0].windows.dependences[0, 2] == 4


@pytest.mark.parametrize("name", ["source_ac", "ac_rate", "flux", "time"])
def test_any_numeric_column_can_be_a_dependence(name):
    windows = decode(table(), instrument=depending_on(name, range=[-10, 1e4])).groups[0].windows
    assert np.array_equal(windows.dependences[:, 2], columns()[name])
    assert not windows.source_ac.any()


def test_a_dependence_is_needed_only_by_the_units_that_use_it():
    instrument = depending_on("focus", range=[0, 1])
    assert reasons(table(2, PSF), instrument=instrument) == ["ok", "ok"]
    data = mixed().append_column("focus", pa.array([0.5, 7.0] * 6))
    assert reasons(data, instrument=instrument) == ["ok"] * 12
    with pytest.raises(StreamcalError, match=f"no column `focus`, which unit {LSF} needs"):
        decode(mixed(), instrument=instrument)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (table().rename_columns({"nu_eff": "nueff"}), "no column `nu_eff`.*--column.*Did you mean `nueff`"),
        (table().drop_columns("unit"), "no column `unit`, nor `fov`"),
        (table(1, fov=[1], row=[1]).drop_columns("unit"), "no column `strip`"),
        (table(time=None), "no column `time`"),
        (table(samples=None), "no column `samples`"),
        (table(unit=PSF, ac_rate=None), f"no column `ac_rate`, which unit {PSF} needs"),
        (table(1, mu=["12"]), "`mu` is string, but `mu` must be one number a row"),
        (table(1, time=pa.array([1], pa.timestamp("ns"))), "`time` is timestamp.*time.unit"),
        (table(1, samples=[1.0]), "`samples` must be a list of numbers"),
        (table(1, samples=[["1"]]), "`samples` must be a list of numbers"),
        (table(1, reserved=["no"]), "`reserved` must be true or false"),
        (table(1, mu=None, Mu=[20], MU=[30]), "`Mu` and `MU` could each be `mu`"),
        (table(1, al_rate=None, eta_dot=[-59964.0]), "--pixel-scale and --native-rate"),
    ],
)
def test_a_wrong_schema_names_file_column_and_cure(data, message):
    with pytest.raises(StreamcalError, match=rf"^night3\.parquet: .*{message}"):
        decode(data)


def test_a_decode_that_raises_changes_nothing():
    decoder = Decoder(gaia(), "calibrate")
    with pytest.raises(StreamcalError):
        decoder.decode(changed(mixed(), "time", 0, None).drop_columns("ac_rate").to_batches()[0], "x")
    assert decoder.units == [] and decoder.examples == {}
    (group,) = decoder.decode(table(unit=PSF).to_batches()[0], "x").groups
    assert [unit.name for unit in decoder.units] == [PSF] and not group.unit_ids.any()


def test_field_angle_rates_go_through_the_converter():
    class Converter:
        def relative_rates(self, units, unit_ids, time, mu, eta_dot, zeta_dot):
            assert np.isfinite([time, mu, eta_dot, zeta_dot]).all()
            assert {units[unit_id].name for unit_id in unit_ids} == {PSF}
            return np.where(time < 101, eta_dot / 64, np.nan), zeta_dot / 128

    data = table(5, PSF, al_rate=None, ac_rate=None, eta_dot=[2, None, 2, 600, 2], zeta_dot=[64] * 5)
    data = changed(data, "time", 2, None)
    assert reasons(data, rates=Converter()) == [
        "ok",
        "bad_rate",
        "bad_time",
        "bad_rate",
        "no_rate_calibration",
    ]
    windows = decode(data, rates=Converter()).groups[0].windows
    assert (windows.al_rate[0], windows.ac_rate[0]) == (1 / 32, 0.5)


def test_an_instrument_that_takes_any_name_stops_at_the_limit(monkeypatch):
    monkeypatch.setattr("streamcal.windows.units.MAX_UNITS", 100)
    data = table(103, shape=(21, 21)).set_column(0, "unit", pa.array([*range(102), 7]))
    found = outcome(data.to_batches(40), instrument=load_instrument("sdss"))
    assert [row[0] for row in found] == ["ok"] * 100 + ["too_many_units"] * 2 + ["ok"]
    assert found[99][1] == "99" and found[102][1] == "7"


def test_names_are_still_right_after_a_flood_of_unknown_ones(monkeypatch):
    monkeypatch.setattr("streamcal.windows.naming._MEMO_SIZE", 4)
    junk = table().set_column(0, "unit", pa.array([f"star {index}" for index in range(12)]))
    assert outcome([mixed(), junk, mixed()]) == outcome(mixed()) + [["unknown_unit"]] * 12 + outcome(mixed())


def test_real_windows_with_their_bias_left_in_are_all_caught():
    real = pq.read_table(shared("gaia-real.parquet"))
    for name in ("source_al", "source_ac"):
        real = real.append_column(name, pa.array(np.zeros(len(real))))
    assert set(reasons(real)) == {"pedestal"}


@pytest.mark.parametrize(
    ("name", "instrument"), [("optics-lsf", "gaia"), ("optics-psf", "gaia"), ("sdss-windows", "sdss")]
)
def test_independent_clean_windows_all_pass(name, instrument):
    data = pq.read_table(shared(f"{name}.parquet"))
    assert set(reasons(data, instrument=load_instrument(instrument))) == {"ok"}


def test_the_guide_lists_every_reason():
    guide = (Path(__file__).parents[2] / "docs" / "windows.md").read_text(encoding="utf-8")
    assert [reason for reason in Reason if f"| `{reason.name.lower()}`" not in guide] == [Reason.OK]
