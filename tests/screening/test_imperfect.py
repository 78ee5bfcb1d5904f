"""Windows with the errors that real tables have, against the same stars without them."""

import functools

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import streamcal
from streamcal import Flags, StreamcalError, StreamcalWarning
from streamcal.instrument import load_instrument
from streamcal.screening import reducer
from tests.helpers import LSF, PSF, assert_same, calibrate, matrix, simulated, with_values
from tests.screening.scoring import error, newest

COUNT, FAINT = 4000, {"magnitudes": (18, 20)}
PLAIN = load_instrument("gaia").updated({"errors": {"enabled": False}})


@functools.cache
def stars(unit=LSF, count=COUNT, **effects):
    return simulated(unit, count, (4400, 4401), **effects)


def gaia(**errors):
    return load_instrument("gaia").updated({"errors": errors})


@pytest.mark.parametrize(
    ("unit", "count", "effects"), [(LSF, COUNT, {}), (LSF, COUNT, FAINT), (PSF, 300, {})]
)
def test_clean_windows_get_the_plain_fit(unit, count, effects):
    table = stars(unit, count, **effects)
    assert_same(calibrate(table)[0], calibrate(table, instrument=PLAIN)[0], sigma=0)


@pytest.mark.parametrize(
    ("base", "fault", "found"),
    [
        ({}, {"location_error": 0.1}, {"al_scatter": 0.1}),
        ({}, {"location_error": 0.3}, {"al_scatter": 0.3}),
        ({}, {"flux_error": 0.05}, {"flux_scatter": 0.05}),
        ({}, {"pairs": 0.2}, {}),
        ({}, {"omit": ("source_al", "flux")}, {}),
        (FAINT, {"background_left": 10}, {"background_offset": 10}),
        (FAINT, {"background_left": -5, "background_error": 15}, {"background_scatter": 15}),
        (
            {},
            {"pairs": 0.2, "location_error": 0.15, "background_left": 30, "omit": ("flux",)},
            {"al_scatter": 0.15, "background_offset": 30},
        ),
    ],
    ids=str,
)
def test_each_fault_is_measured_and_leaves_the_shape_as_good_as_clean(base, fault, found):
    clean = stars(**base)
    solution, counts = newest(stars(**base, **fault))
    assert error(solution, clean[:500], True) < 1.25 * error(newest(clean)[0], clean[:500], True)
    assert {name: getattr(solution, name) for name in found} == pytest.approx(found, rel=0.12)
    assert solution.poor_fit is None and solution.chi2 / solution.dof < 1.3
    assert counts.rejected.total() < (fault.get("pairs", 0) + 0.015) * COUNT


def test_in_2d_both_axes_are_corrected():
    solution, _ = newest(stars(PSF, 600, location_error=0.2))
    clean = stars(PSF, 600)
    assert (solution.al_scatter, solution.ac_scatter) == pytest.approx((0.2, 0.2), rel=0.1)
    assert solution.chi2 / solution.dof < 1.3 * (best := newest(clean)[0]).chi2 / best.dof


def test_variances_made_from_the_samples_do_not_pull_the_profile_down():
    table, biases = stars(count=20_000, magnitudes=(19, 20), noisy_variance=True), []
    for instrument in ("gaia", PLAIN):
        solution = newest(table, instrument)[0]
        where = {name: table[name].to_numpy() for name in ("nu_eff", "mu", "source_al", "al_rate")}
        electrons = (solution.profile(**where) - matrix(table, "truth")) * table["flux"].to_numpy()[:, None]
        biases.append(electrons.mean())
    assert abs(biases[0]) < 0.2 and biases[1] < -0.5


def test_pairs_are_rejected_and_single_stars_kept(tmp_path):
    table = stars(pairs=0.2, location_error=0.1)
    newest(table, rejects=tmp_path / "rejects.parquet")
    rejects = pq.read_table(tmp_path / "rejects.parquet").to_pandas()
    n_pairs = table["spoilt"].to_numpy().sum()
    assert rejects.spoilt.sum() > 0.9 * n_pairs and (~rejects.spoilt).sum() < 0.01 * (COUNT - n_pairs)
    assert (rejects.reason == "too_wide").mean() > 0.9


@pytest.mark.parametrize("unit", [PSF, "FOV2-ROW5-AF3-WC0-GATE4"])
def test_in_2d_the_misfit_of_the_shipped_basis_hides_no_pairs(unit):
    clean = stars(unit, 800)
    (alone, singles), (paired, counts) = newest(clean), newest(stars(unit, 800, pairs=0.2))
    assert not singles.rejected and counts.rejected["too_wide"] > 80
    assert error(paired, clean[:100]) < 1.05 * error(alone, clean[:100])


def test_the_origin_is_as_good_as_the_locations_allow_and_its_error_says_so():
    """The reference is the regression of the locations' errors on the shift's six terms."""
    clean, rng = simulated(LSF, 400, (4400, 4404), evolution=0), np.random.default_rng(0)
    where = {name: clean[name].to_numpy() for name in ("nu_eff", "mu")}
    terms = np.stack([where["nu_eff"] ** a * (where["mu"] / 1e3) ** b for a in (0, 1) for b in (0, 1, 2)], 1)
    exact = newest(clean)[0].weights(**where)[:, 0]
    for _ in range(3):
        errors = rng.normal(0, 0.2, len(clean))
        solution = newest(with_values(clean, source_al=clean["source_al"].to_numpy() + errors))[0]
        unavoidable, limit = terms @ np.linalg.lstsq(terms, errors)[0], 0.2 * np.sqrt(6 / len(clean))
        assert np.std(solution.weights(**where)[:, 0] - exact - unavoidable) < 0.35 * limit
        quoted = np.sqrt(solution.weight_covariance(**where)[:, 0, 0].mean())
        assert quoted == pytest.approx(limit, rel=0.25)


def test_the_noise_of_the_origin_is_no_change_of_the_optics():
    solutions = calibrate(simulated(LSF, 150, (4400, 4425), location_error=0.3), fold="condensed")[0]
    assert not any(one.changed or one.poor_fit for one in solutions.values())


@pytest.mark.parametrize("how", ["column", "key"])
def test_stated_errors_serve_where_an_interval_is_too_small_to_show_them(how):
    clean, table = (simulated(LSF, 2, (4400, 4440), location_error=one) for one in (0, 0.1))
    instrument = gaia(source_al=0.1) if how == "key" else "gaia"
    stated = table if how == "key" else with_values(table, source_al_error=np.full(len(table), 0.1))
    with pytest.warns(StreamcalWarning, match="not where `source_al`"):
        plain = newest(table, PLAIN)[0]
    solution = newest(stated, instrument)[0]
    assert error(solution, clean, True) < error(plain, clean, True)
    assert solution.chi2 / solution.dof < 2 and plain.chi2 / plain.dof > 10


def test_windows_that_state_exact_locations_fix_the_origin_for_the_rest():
    clean, table = stars(), stars(location_error=0.3)
    exact = np.arange(COUNT) % 10 == 0
    located = np.where(exact, clean["source_al"], table["source_al"])
    stated = with_values(table, source_al=located, source_al_error=np.where(exact, 0, 0.3))
    assert error(newest(stated)[0], clean[:500]) < 1.5 * error(newest(clean)[0], clean[:500])


def test_a_negative_error_rejects_its_row_and_a_null_is_not_stated():
    errors = pa.array([-1.0, None] + [0.0] * 98)
    counts = newest(stars(count=100).append_column("flux_error", errors))[1]
    assert counts.rejected == {"bad_error": 1}


def test_an_archives_windows_need_no_location_no_time_and_no_background_removed():
    clean, rng = stars(), np.random.default_rng(0)
    levels = rng.poisson(rng.uniform(2000, 2400, (COUNT, 1)), (COUNT, 18))
    steps = (clean["time"].to_numpy() * 21600e9 / 204800).astype(np.int64)
    table = with_values(clean, samples=matrix(clean, "samples") + levels, transit_id=steps << 17 | 2 << 12)
    table = table.drop_columns(["time", "source_al", "flux"])
    with pytest.warns(StreamcalWarning, match="origin is a convention"):
        solutions, counts = calibrate(table, instrument=gaia(fit_background=True))
    solution = solutions[LSF, 4400]
    assert counts.rejected.total() < 0.01 * COUNT and solution.al_scatter is None
    assert solution.background_offset == pytest.approx(2200, rel=0.02)
    assert error(solution, clean[:500], True) < 2 * error(newest(clean)[0], clean[:500], True)
    with pytest.raises(StreamcalError, match="no column `source_al`"):
        calibrate(table, instrument=PLAIN)


def test_batches_threads_and_folds_change_nothing(monkeypatch):
    monkeypatch.setattr(reducer, "_BLOCK_WINDOWS", {"lsf": 700})
    table = simulated(LSF, 1600, (4400, 4402), pairs=0.1, location_error=0.1, background_error=30)
    whole = calibrate(table)[0]
    assert_same(whole, pieces := calibrate(table, 97, threads=2)[0], sigma=0)
    assert [one.misfit for one in whole.values()] == [one.misfit for one in pieces.values()]
    assert_same(whole, calibrate(table, fold="condensed")[0], sigma=1e-6)


@pytest.mark.filterwarnings("ignore:.*fits poorly")
def test_training_allows_for_the_same_faults():
    clean, faulty = stars(PSF, 500), stars(PSF, 500, location_error=0.2, pairs=0.1)
    best, allowed, plain = (
        error(newest(clean, basis=streamcal.train(table, instrument=instrument))[0], clean[:100])
        for table, instrument in ((clean, "gaia"), (faulty, "gaia"), (faulty, PLAIN))
    )
    assert allowed < min(2 * best, plain / 2)


def test_poor_fit_in_locate_sees_pairs_however_the_store_was_made():
    pairs, shares = stars(pairs=1), []
    for table, instrument in (
        (stars(), "gaia"),
        (stars(location_error=0.1), "gaia"),
        (stars(location_error=0.02), PLAIN),
    ):
        with streamcal.Calibrator(instrument, fold="condensed") as calibrator:
            calibrator.update(table)
            flags = streamcal.locate(pairs[:500], calibrator)["flags"].to_numpy()
        shares.append(np.mean(flags & Flags.POOR_FIT > 0))
    assert shares[0] > 0.3 and min(shares) > 0.8 * shares[0]


@pytest.mark.filterwarnings("ignore::streamcal.StreamcalWarning", "error::RuntimeWarning")
@pytest.mark.parametrize("seed", range(40))
def test_nonsense_gives_a_verdict_and_never_a_crash(seed):
    rng = np.random.default_rng(seed)
    unit, count = (PSF, 40) if seed % 5 == 0 else (LSF, 300)
    table = stars(unit, count, location_error=0.2, pairs=0.2)[: rng.choice([1, 2, 3, 8, 40, 300])]
    samples, count = matrix(table, "samples") * 10.0 ** rng.choice([-12, 0, 0, 8]), len(table)
    for row in np.flatnonzero(rng.random(count) < rng.choice([0, 0.3, 1])):
        samples[row] = [0, 7, -samples[row], rng.permutation(samples[row]), np.nan][rng.integers(5)]
    samples[rng.random(samples.shape) < rng.choice([0, 0.3])] = np.nan
    columns = {
        "variance": np.abs(samples) * 10.0 ** rng.integers(-8, 8),
        "source_al_error": 10.0 ** rng.uniform(-40, 40, count),
        "flux_error": 10.0 ** rng.uniform(-5, 12, count),
        "background_error": np.full(count, np.inf),
        "nu_eff": np.full(count, 1.5),
    }
    table = with_values(table, samples=samples, **{k: v for k, v in columns.items() if rng.random() < 0.3})
    table = table.drop_columns([name for name in ("flux", "source_al") if rng.random() < 0.3])
    solutions, counts = calibrate(table, instrument=gaia(fit_background=bool(seed % 2)))
    assert counts.used + counts.rejected.total() == count
    for one in solutions.values():
        assert np.isfinite([*one.coefficients, *one.errors, one.misfit or 0]).all()


def test_the_plain_fit_claims_no_scatter_that_it_did_not_look_for():
    solution, _ = newest(stars(LSF, COUNT), PLAIN)
    assert solution.al_scatter is solution.background_scatter is solution.background_offset is None
    assert solution.misfit < 0.01
