"""gaia-edr3, gaia-dr5 and gaia-dr5b."""

import numpy as np
import pyarrow.parquet as pq
import pytest

import streamcal
from streamcal.instrument import load_instrument
from tests.helpers import LSF, NOGATE, PSF, account, cli, matrix, rms_error, saved, simulated, with_values

REVOLUTION = (4400, 4401)


def calibrated(table, instrument, basis=None):
    calibrator = streamcal.Calibrator(instrument, basis=basis, fold="condensed")
    calibrator.update(table)
    calibrator.close()
    return calibrator


@pytest.fixture(scope="module")
def basis(tmp_path_factory):
    folder = tmp_path_factory.mktemp("variants")
    cli(
        "basis",
        "train",
        saved(simulated(NOGATE, 1400, REVOLUTION), folder / "in.parquet"),
        "-o",
        folder / "b.npz",
    )
    return folder / "b.npz"


def test_edr3_fits_the_ac_rate_in_place_of_the_drift():
    edr3 = load_instrument("gaia-edr3")
    assert edr3.interval == 0.5
    assert {
        (unit.time_constant, unit.spec.exposure, unit.spec.tau_order) for unit in edr3.units.values()
    } == {(80, None, 1)}
    assert edr3.units[PSF].spec.n_parameters == 3 * 348
    assert edr3.units[LSF].spec.n_parameters == 294


def test_drift_model_cuts_ungated_residuals_tenfold(basis):
    fitted, scored = simulated(NOGATE, 2000, REVOLUTION, 1), simulated(NOGATE, 300, REVOLUTION, 2)
    old, new = (
        rms_error(streamcal.predict(scored, calibrated(fitted, name, basis)))
        for name in ("gaia-edr3", "gaia")
    )
    assert old > 10 * new


def test_dr5_terms_add_to_the_parameters_and_shifts_are_constant_in_tau():
    units = load_instrument("gaia-dr5").units
    assert units[LSF].spec.n_parameters == 294 + 25 * (1 + 1 + 2)
    assert units[NOGATE].spec.n_parameters == 2 * (6 + 3) + 28 * 3 * (12 + 3)


@pytest.mark.parametrize(
    ("unit", "has_knots"),
    [
        ("FOV1-ROW6-AF3-WC2", True),
        ("FOV2-ROW6-AF3-WC0-GATE12", True),
        ("FOV2-ROW6-AF3-WC0-GATE11", False),
        ("FOV1-ROW5-AF2-WC0-GATE4", True),
        ("FOV2-ROW1-SM2-WC1", True),
        ("FOV2-ROW1-AF7-WC1", False),
        ("FOV1-ROW1-AF7-WC0-NOGATE", False),
    ],
)
def test_dr5_has_knots_in_mu_where_the_paper_finds_structure(unit, has_knots):
    dr5 = load_instrument("gaia-dr5")
    splines = [spline for term in dr5.units[unit].spec.shape_terms for spline in term]
    assert any(one.knots for one in splines if dr5.dependences[one.dependence].name == "mu") == has_knots


def test_dr5_knots_follow_a_step_at_the_serial_trap():
    unit = "FOV1-ROW5-AF2-WC1"
    table = simulated(unit, 20_000, REVOLUTION)
    step = 0.05 * (table["mu"].to_numpy() > 1258)
    table = table.set_column(
        table.column_names.index("source_al"), "source_al", [table["source_al"].to_numpy() + step]
    )
    jumps = [
        np.diff(calibrated(table, name).solution(unit).weights(mu=[1200, 1320])[:, 0])[0]
        for name in ("gaia", "gaia-dr5")
    ]
    assert abs(jumps[0]) < 0.01
    assert jumps[1] == pytest.approx(0.05, rel=0.15)


@pytest.mark.parametrize(
    ("unit", "effect", "strength", "cause", "count"),
    [
        (LSF, "brighter_fatter", 1, "flux", 20_000),
        (LSF, "cti", 1, "charge_injection_distance", 20_000),
        (LSF, "ac_location", 10, "source_ac", 20_000),  # at 1 it is so small that it takes a million windows
        (PSF, "brighter_fatter", 1, "flux", 3000),
        (PSF, "cti", 1, "charge_injection_distance", 3000),
    ],
)
@pytest.mark.slow
def test_dr5_cuts_the_residual_trend_fivefold(basis, unit, effect, strength, cause, count):
    fitted = simulated(unit, count, REVOLUTION, 1, **{effect: strength})
    scored = simulated(unit, count // 2, REVOLUTION, 2, **{effect: strength}).sort_by(cause)

    def trend(instrument):
        predicted = streamcal.predict(scored, calibrated(fitted, instrument, basis))
        low, _, high = np.array_split(matrix(scored, "truth") - matrix(predicted, "model"), 3)
        return np.linalg.norm(high.mean(axis=0) - low.mean(axis=0))

    assert trend("gaia") > 5 * trend("gaia-dr5")


def test_dr5_locations_are_free_of_the_trailing_even_under_the_constraint():
    fitted, scored = (simulated(LSF, 10_000, REVOLUTION, seed, cti=2) for seed in (1, 2))

    def bias(instrument):
        located = streamcal.locate(scored, calibrated(fitted, instrument))
        missed = located["fit_al"].to_numpy() - located["source_al"].to_numpy()
        return abs(np.polyfit(located["charge_injection_distance"].to_numpy(), missed, 1)[0])

    assert bias("gaia") > 5 * bias("gaia-dr5")


@pytest.mark.parametrize("name", ["gaia-edr3", "gaia-dr5", "gaia-dr5b"])
def test_plain_simulated_windows_run_and_locate_with_a_variant(tmp_path, name):
    path, store, located = tmp_path / "in.parquet", tmp_path / "cal", tmp_path / "out.parquet"
    cli(
        "simulate", "--units", LSF, "--units", PSF, "--windows", 200, "--revolutions", "4400:4401", "-o", path
    )
    cli("run", path, "--instrument", name, "--store", store)
    cli("locate", path, "--store", store, "-o", located)
    assert account(store)["used"] > 380
    table = pq.read_table(located)
    assert np.std(table["fit_flux"].to_numpy() / table["flux"].to_numpy()) < 0.02


def test_simulator_leaves_the_signal_to_be_derived(tmp_path):
    cli("simulate", "--instrument", "gaia-dr5", "--windows", 1, "-o", tmp_path / "out.parquet")
    assert "signal" not in pq.read_schema(tmp_path / "out.parquet").names


def test_dr5b_has_a_1d_basis_for_each_strip_and_cannot_continue_a_store_of_dr5(tmp_path):
    table = simulated("FOV1-ROW[23]-AF[45]-WC1", 300, REVOLUTION)
    for name, groups in (("gaia-dr5", {"FOV1"}), ("gaia-dr5b", {"FOV1-AF4", "FOV1-AF5"})):
        entries = streamcal.train(table, instrument=name).entries
        assert {entry.partition("/")[2] for entry in entries if "/" in entry} == groups
    streamcal.run(table[:100], tmp_path, instrument="gaia-dr5")
    with pytest.raises(streamcal.StreamcalError, match="another instrument"):
        streamcal.run(table[100:], tmp_path, instrument="gaia-dr5b")


def test_dr5b_changes_every_2d_unit_and_keeps_the_knots_in_mu():
    old, new = (load_instrument(name).units for name in ("gaia-dr5", "gaia-dr5b"))
    for name, unit in new.items():
        before, after = (
            {knot for term in one.spec.shape_terms for spline in term for knot in spline.knots}
            for one in (old[name], unit)
        )
        is_2d = unit.spec.geometry.kind == "psf"
        assert after == before | ({1.3} if is_2d else set())
        assert unit.spec.n_components == old[name].spec.n_components + 9 * is_2d


def test_dr5b_follows_a_red_end_that_changes_quickly(basis):
    def squeezed(table):
        """The reddest stars' colours are crowded together, so the profile changes faster among them."""
        colour = table["nu_eff"].to_numpy()
        return with_values(table, nu_eff=colour + 0.8 * np.maximum(1.4 - colour, 0) ** 3 / 0.32**2 / 3)

    fitted, scored = (squeezed(simulated(PSF, 3000, REVOLUTION, seed)) for seed in (1, 2))
    red = scored.filter(scored["nu_eff"].to_numpy() < 1.3)
    dr5 = load_instrument("gaia-dr5")
    old, new = (
        rms_error(streamcal.predict(red, calibrated(fitted, one, basis)))
        for one in (dr5, dr5.updated({"models": load_instrument("gaia-dr5b").document["models"]}))
    )
    assert new < 0.7 * old


@pytest.mark.slow
def test_more_dependences_do_not_make_a_worse_trained_basis(basis):
    fitted, scored = simulated(NOGATE, 2000, REVOLUTION, 1), simulated(NOGATE, 300, REVOLUTION, 2)
    plain, richer = (
        rms_error(streamcal.predict(scored, calibrated(fitted, "gaia", one)))
        for one in (basis, streamcal.train(simulated(NOGATE, 1400, REVOLUTION), instrument="gaia-dr5"))
    )
    assert richer < 1.15 * plain
