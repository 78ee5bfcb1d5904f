import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.optimize

import streamcal
from streamcal import Flags
from streamcal._ext import simd
from streamcal.simulate import Effects, TrueProfile
from tests.helpers import LSF, NOGATE, PSF, cli, matrix, saved, simulated, with_values
from tests.shared import shared

READ_VARIANCE = 4.33**2
NEW = ["n_sources", "delta_chi2", "fit_samples"]
NEW += [f"fit_{name}_2{end}" for name in ("al", "ac", "flux") for end in ("", "_error")]


@pytest.fixture(scope="module", params=[(LSF, 8000), (PSF, 1000)], ids=["lsf", "psf"])
def calibrated(request, tmp_path_factory):
    unit, count = request.param
    windows = simulated(unit, count, (4400, 4401), evolution=0)
    store = tmp_path_factory.mktemp("pairs")
    streamcal.run(windows, store, basis=streamcal.train(windows), fold="condensed")
    return unit, streamcal.Store(store)


def stars_of(unit, count, **effects):
    return simulated(unit, count, (4400, 4401), seed=5, evolution=0, magnitudes=(15, 16), **effects)


def with_companions(unit, stars, al, ac, ratio):
    """The stars, each with a companion from the simulator's optics, and that companion's true columns."""
    names = "nu_eff", "mu", "source_al", "source_ac", "al_rate", "ac_rate"
    where = {name: stars[name].to_numpy() for name in names}
    where |= {"source_al": where["source_al"] + al, "source_ac": where["source_ac"] + ac}
    flux = ratio * stars["flux"].to_numpy()
    light = flux[:, None] * TrueProfile(unit, "gaia", Effects(evolution=0))(**where).reshape(len(stars), -1)
    samples = matrix(stars, "samples") + np.random.default_rng(0).poisson(np.maximum(light, 0))
    return with_values(stars, samples=samples, al_2=where["source_al"], ac_2=where["source_ac"], flux_2=flux)


def pairs_of(unit, count):
    rng = np.random.default_rng(1)
    apart = rng.uniform(1.2, 4, count)
    angle = np.pi * rng.integers(2, size=count) if unit == LSF else rng.uniform(0, 2 * np.pi, count)
    offsets = apart * np.cos(angle), apart * np.sin(angle) * (unit != LSF)
    return with_companions(unit, stars_of(unit, count), *offsets, rng.uniform(0.1, 0.8, count))


def pulls(found, name, truth):
    return (found[f"fit_{name}"].to_numpy() - truth) / found[f"fit_{name}_error"].to_numpy()


def test_companions_are_found_with_honest_errors(calibrated):
    unit, store = calibrated
    found = streamcal.locate(pairs_of(unit, 400), store, sources=2, constrain=False)
    assert set(found["n_sources"].to_pylist()) == {2}
    assert np.mean(found["flags"].to_numpy() != 0) < 0.01
    truths = {"al": "source_al", "flux": "flux", "al_2": "al_2", "flux_2": "flux_2"}
    for name, truth in (truths | ({} if unit == LSF else {"ac_2": "ac_2"})).items():
        assert np.sqrt(np.mean(pulls(found, name, found[truth].to_numpy()) ** 2)) == pytest.approx(1, abs=0.2)
    assert found["fit_ac_2"].null_count == (400 if unit == LSF else 0)


def test_single_stars_keep_the_fit_that_they_get_without_the_option(calibrated):
    unit, store = calibrated
    stars = stars_of(unit, 500)
    one, two = streamcal.locate(stars, store), streamcal.locate(stars, store, sources=2)
    assert two.column_names[: one.num_columns] == one.column_names
    assert set(two.column_names[one.num_columns :]) == set(NEW)
    assert two.select(one.column_names).equals(one)
    assert set(two["n_sources"].to_pylist()) == {1} and two["fit_flux_2"].null_count == 500
    assert 0 < np.median(two["delta_chi2"]) < 10


def test_the_mean_profiles_own_error_makes_no_companions(calibrated):
    bright = simulated(calibrated[0], 200, (4400, 4401), magnitudes=(12.5, 13))
    found = streamcal.locate(bright, sources=2)
    assert np.median(found["delta_chi2"]) > 100 and set(found["n_sources"].to_pylist()) == {1}


def test_cosmic_rays_make_no_companions(calibrated):
    unit, store = calibrated
    stars, rng = stars_of(unit, 300), np.random.default_rng(2)
    samples = matrix(stars, "samples")
    hit, charge = rng.integers(1, samples.shape[1] - 2, size=300), 10 ** rng.uniform(2, 4, 300)
    samples[np.arange(300), hit] += charge
    if unit == PSF:
        samples[np.arange(0, 300, 2), hit[::2] + 1] += 0.7 * charge[::2]
    found = streamcal.locate(with_values(stars, samples=samples), store, sources=2)
    assert np.mean(found["delta_chi2"].to_numpy() > 100) > 0.4
    assert np.mean(found["n_sources"].to_numpy() == 2) < 0.02


def test_the_fit_is_the_poisson_maximum_and_fit_samples_is_its_model(calibrated):
    unit, store = calibrated
    pairs = pairs_of(unit, 4)
    pairs = with_values(pairs, samples=matrix(pairs, "samples") + 200)
    one, two = (streamcal.locate(pairs, store, fit="background", sources=n, constrain=False) for n in (1, 2))
    np.testing.assert_allclose(two["delta_chi2"], one["chi2"].to_numpy() - two["chi2"].to_numpy())
    solution = store.solution(unit, 4400)
    for star in two.to_pylist():
        names = ["background", "flux", "flux_2", "al", "al_2", *(["ac", "ac_2"] if unit == PSF else [])]
        ours, errors = (np.array([star[f"fit_{name}{end}"] for name in names]) for end in ("", "_error"))
        assert star["dof"] == len(star["samples"]) - len(names)

        def model(x, star=star):
            where = {name: star[name] for name in ("nu_eff", "mu", "al_rate", "ac_rate")}
            profiles = solution.profile(source_al=x[3:5], source_ac=x[5:] if len(x) > 5 else 0, **where)
            return x[0] + x[1:3] @ profiles.reshape(2, -1)

        def deviances(x, star=star):
            empty = star["background"] + READ_VARIANCE
            counts, expected = np.array(star["samples"]) + empty, model(x) + empty
            deviance = 2 * (expected - counts + counts * np.log(counts / expected))
            return np.sign(counts - expected) * np.sqrt(np.abs(deviance))

        np.testing.assert_allclose(star["fit_samples"], model(ours), rtol=1e-5)
        best = scipy.optimize.least_squares(deviances, ours + errors, x_scale=errors, ftol=1e-12).x
        assert np.abs((ours - best) / errors).max() < 0.06


def test_masked_blank_and_bad_rows_say_what_they_are(calibrated, tmp_path):
    unit, store = calibrated
    pairs = pairs_of(unit, 5)
    samples = matrix(pairs, "samples")
    samples[0, ::7], samples[1], samples[2] = np.nan, np.nan, 0
    samples[3, 3:] = np.nan  # too few samples for two sources
    path = saved(with_values(pairs, samples=samples, unit=[unit] * 4 + ["nonsense"]), tmp_path / "in.parquet")
    cli("locate", path, "--store", store.path, "--sources", 2, "-o", tmp_path / "out.parquet")
    found = pq.read_table(tmp_path / "out.parquet").to_pylist()
    assert [row["n_sources"] for row in found[:3]] == [2, 0, 0] and found[3]["n_sources"] < 2
    assert found[0]["fit_al_2"] == pytest.approx(found[0]["al_2"], abs=0.2)
    assert np.isfinite(found[0]["fit_samples"]).all()
    assert found[4]["flags"] == Flags.BAD_ROW and all(found[4][name] is None for name in NEW)
    with pytest.raises(streamcal.StreamcalError, match="`sources` is 3"):
        streamcal.locate(pairs, store, sources=3)


def test_a_neighbour_outside_the_window_is_flagged(calibrated):
    unit, store = calibrated
    found = streamcal.locate(with_companions(unit, stars_of(unit, 20), 10.2, 0, 1.0), store, sources=2)
    assert np.all(found["flags"].to_numpy() & (Flags.AT_EDGE | Flags.POOR_FIT))


@pytest.mark.parametrize("unit", [LSF, NOGATE, "FOV1-ROW2-AF1-WC0-GATE11", "FOV1-ROW2-SM1-WC1"])
def test_every_instruction_set_recovers_noise_free_pairs_of_the_double_precision_profile(unit):
    with streamcal.Calibrator() as calibrator:
        telescope = calibrator._engine.telescope
    model = telescope.model(telescope.instrument.units[unit])
    rng, (half_al, half_ac) = np.random.default_rng(3), model.spec.geometry.half_extent
    al = half_al * rng.uniform([-0.8, 0.1], [-0.1, 0.8], (12, 2))
    ac = half_ac * rng.uniform(-0.7, 0.7, (12, 2)) * (unit != LSF)
    rates = {"al_rate": rng.uniform(-0.4, 0.4, 12), "ac_rate": rng.uniform(-1, 1, 12)}
    windows = model.windows({"source_al": al.T, "source_ac": ac.T, **rates})[0]
    samples = np.tensordot([1e6, 4e5], model.evaluate(0 * model.prior, windows).reshape(2, 12, -1), 1)
    columns = {"unit": [unit] * 12, "time": [4400.5] * 12, "nu_eff": [1.5] * 12, "mu": [900.0] * 12}
    table = pa.table(columns | rates | {"samples": list(samples)})
    try:
        for name in simd.instruction_sets():
            simd.use_instruction_set(name)
            found = streamcal.locate(table, sources=2)
            assert np.abs(pulls(found, "al", al[:, 0])).max() < 0.05, name
            assert np.abs(pulls(found, "al_2", al[:, 1])).max() < 0.05, name
            assert np.max(found["chi2"]) < 0.01, name
    finally:
        simd.use_instruction_set(simd.instruction_sets()[-1])


@pytest.mark.slow
def test_pairs_from_independent_optics(tmp_path, figure):
    singles = pq.read_table(shared("optics-psf.parquet"))
    streamcal.run(singles, tmp_path, basis=streamcal.train(singles), fold="condensed")
    pairs = pq.read_table(shared("optics-psf-pairs.parquet"))
    found = streamcal.locate(pairs, tmp_path, sources=2, constrain=False).to_pandas()
    found = found[np.hypot(found.true_al - found.true_al2, found.true_ac - found.true_ac2) > 0.7]
    assert figure("found", np.mean(found.n_sources == 2)) >= 0.98
    assert figure("median AL error", np.nanmedian(abs(found.fit_al_2 - found.true_al2))) < 0.01
    # Of two nearly equal stars, either may come out as the fainter.
    found = found[(found.n_sources == 2) & (found.true_flux2 < 0.97 * found.true_flux)]
    for name in ("al", "ac", "flux"):
        misses = (found[f"fit_{name}_2"] - found[f"true_{name}2"]) / found[f"fit_{name}_2_error"]
        assert figure(f"{name} / error", np.sqrt(np.mean(misses**2))) == pytest.approx(1, abs=0.2)
    assert (
        figure("false", np.mean(streamcal.locate(singles, tmp_path, sources=2)["n_sources"].to_numpy() > 1))
        < 0.01
    )


def test_real_gaia_doubles_are_fitted_and_real_singles_stay_single(figure):
    found = streamcal.locate(pq.read_table(shared("gaia-real.parquet")), fit="background,ac-rate", sources=2)
    kinds, counts = np.array(found["kind"].to_pylist()), found["n_sources"].to_numpy()
    assert np.all(counts[kinds == "double"] == 2) and np.all(counts[kinds == "single"] == 1)
    assert figure("others with two", np.sum(counts[kinds == "other"] == 2)) <= 2
    doubles = found.filter(kinds == "double")
    samples = matrix(doubles, "samples")
    rms = np.sqrt(np.mean((samples - matrix(doubles, "fit_samples")) ** 2, axis=1))
    assert (
        figure("residual", np.median(rms / (samples.max(axis=1) - doubles["fit_background"].to_numpy())))
        < 0.025
    )
