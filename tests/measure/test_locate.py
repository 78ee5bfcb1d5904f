import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.optimize

import streamcal
from streamcal import Flags
from streamcal.instrument import load_instrument
from streamcal.simulate import Effects, TrueProfile
from tests import reference
from tests.helpers import LSF, NOGATE, PSF, calibrate, cli, matrix, saved, simulated, with_values

READ_VARIANCE = 4.33**2


@pytest.fixture(
    scope="module",
    params=[(LSF, 60_000), pytest.param((NOGATE, 2500), marks=pytest.mark.slow)],
    ids=["lsf", "nogate"],
)
def calibrated(request, tmp_path_factory):
    unit, count = request.param
    folder = tmp_path_factory.mktemp("locate")
    path = saved(simulated(unit, count, (4400, 4401), evolution=0), folder / "windows.parquet")
    cli("basis", "train", path, "-o", folder / "basis.npz")
    cli("run", path, "--basis", folder / "basis.npz", "--store", folder / "cal", "--fold", "condensed")
    return unit, streamcal.Store(folder / "cal")


def numbers(table, *names):
    return [table[name].to_numpy() for name in names]


def test_scatter_reaches_the_cramer_rao_bound_and_the_errors_match_it(calibrated, figure):
    unit, store = calibrated
    stars = simulated(unit, 4000, (4400, 4401), seed=9, evolution=0, magnitudes=(16, 17))
    found = streamcal.locate(stars.drop_columns(["source_al", "source_ac", "flux"]), store, constrain=False)
    assert np.mean(found["flags"].to_numpy() != 0) < 0.002

    # The bound comes from the simulator's optics, not from the fitted model.
    where = {
        name: stars[name].to_numpy()
        for name in ("nu_eff", "mu", "source_al", "source_ac", "al_rate", "ac_rate")
    }
    truth = TrueProfile(unit, "gaia", Effects(evolution=0))
    flux, background = (values[:, None] for values in numbers(stars, "flux", "background"))
    axes = ["al", "ac"][: 1 + (unit == NOGATE)]
    slopes = [
        (truth(**{**where, name: where[name] + 0.01}) - truth(**{**where, name: where[name] - 0.01})).reshape(
            4000, -1
        )
        for name in (f"source_{axis}" for axis in axes)
    ]
    jacobian = np.stack([*(flux * slope / 0.02 for slope in slopes), matrix(stars, "truth")], axis=2)
    variance = flux * matrix(stars, "truth") + background + READ_VARIANCE
    bounds = np.linalg.inv(jacobian.swapaxes(1, 2) @ (jacobian / variance[:, :, None]))
    for place, name in enumerate([*axes, "flux"]):
        misses = found[f"fit_{name}"].to_numpy() - (flux[:, 0] if name == "flux" else where[f"source_{name}"])
        assert figure(
            f"{name} / bound", np.sqrt(np.mean(misses**2 / bounds[:, place, place]))
        ) == pytest.approx(1, abs=0.05)
        pulls = misses / found[f"fit_{name}_error"].to_numpy()
        assert figure(f"{name} / error", np.sqrt(np.mean(pulls**2))) == pytest.approx(1, abs=0.05)
    assert np.mean(np.divide(*numbers(found, "chi2", "dof"))) == pytest.approx(1, abs=0.03)


def biases(unit, store):
    """The mean error of noise-free stars, (axes, colours, phases)."""
    stars = simulated(unit, 8000, (4400, 4401), seed=3, evolution=0, noise=False)
    found = streamcal.locate(stars, store, constrain=False)
    colours, result = np.digitize(stars["nu_eff"], np.linspace(1.08, 1.9, 9)[1:-1]), []
    for axis in ["al", "ac"][: 1 + (unit == NOGATE)]:
        source, fitted = numbers(found, f"source_{axis}", f"fit_{axis}")
        cells = colours * 5 + (source % 1 * 5).astype(int)
        result.append((np.bincount(cells, fitted - source) / np.bincount(cells)).reshape(8, 5))
    return np.array(result)


def test_bias_by_phase_is_tiny_and_by_colour_is_what_a_linear_shift_leaves(calibrated, figure):
    found = biases(*calibrated)
    assert figure("by phase", np.abs(found.mean(axis=1)).max()) < 0.0002
    # The optics' chromatic shift is slightly curved, and the paper's configuration holds it to a line.
    assert figure("worst cell", np.abs(found).max()) < 0.0014


@pytest.mark.slow
def test_with_a_curved_shift_bias_is_under_a_thousandth_of_a_pixel_at_every_phase_and_colour(
    calibrated, figure
):
    unit, store = calibrated
    curved = {"shift": [{"nu_eff": {"order": 3}, "mu": {"order": 3}}]}
    instrument = load_instrument("gaia").updated({"models": {"lsf": curved, "psf": curved}})
    with streamcal.Calibrator(instrument, basis=store.path / "basis.npz", fold="condensed") as calibrator:
        calibrator.update(pq.read_table(store.path.parent / "windows.parquet"))
        assert figure("worst cell", np.abs(biases(unit, calibrator)).max()) < 0.001


@pytest.mark.parametrize(
    "unit", [LSF, "FOV1-ROW2-AF1-WC0-GATE11", pytest.param("FOV1-ROW2-SM1-WC1", marks=pytest.mark.slow)]
)
def test_the_fit_is_the_poisson_maximum_that_scipy_finds(unit):
    stars = simulated(unit, 2, (4400, 4401), seed=2)
    stars = with_values(stars, samples=matrix(stars, "samples") + 300, ac_rate=[0.9, -0.8])
    found = streamcal.locate(stars, fit=["background"]).to_pylist()
    telescope = streamcal.Calibrator()._engine.telescope
    definition = telescope.instrument.units[unit]
    model = telescope.model(definition)
    for star in found:
        empty = star["background"] + definition.read_noise**2
        counts = np.array(star["samples"]) + empty

        def deviances(x, star=star, empty=empty, counts=counts):
            where = x[0], x[3] if len(x) > 3 else 0, star["al_rate"], star["ac_rate"]
            profile = reference.rows(model.spec, model.components.alpha, [1.5, 500], *where)[1]
            expected = x[1] * profile + x[2] + empty
            deviance = 2 * (expected - counts + counts * np.log(counts / expected))
            return np.sign(counts - expected) * np.sqrt(np.abs(deviance))

        names = [name for name in ("al", "flux", "background", "ac") if star[f"fit_{name}"] is not None]
        ours, errors = (np.array([star[f"fit_{name}{end}"] for name in names]) for end in ("", "_error"))
        best = scipy.optimize.least_squares(deviances, ours + 3 * errors, x_scale=errors, ftol=1e-12).x
        assert np.abs((ours - best) / errors).max() < 0.01 * max(star["chi2"] / star["dof"], 1) ** 0.5 + 0.01


def test_background_and_ac_rate_are_recovered_with_honest_errors(calibrated):
    unit, store = calibrated
    stars = simulated(unit, 600, (4400, 4401), seed=4, evolution=0, magnitudes=(15, 16))
    stars = stars.filter(np.abs(stars["ac_rate"].to_numpy()) > 0.4)
    rates = stars["ac_rate"].to_numpy()
    raised = with_values(stars, samples=matrix(stars, "samples") + 3, ac_rate=0.5 * np.sign(rates))
    found = streamcal.locate(raised, store, fit="background,ac-rate")
    for name, truth in [("background", 3), ("ac_rate", rates)][: 1 + (unit == NOGATE)]:
        fitted, error = numbers(found, f"fit_{name}", f"fit_{name}_error")
        assert np.sqrt(np.mean(((fitted - truth) / error) ** 2)) == pytest.approx(1, abs=0.15)


def test_a_source_far_from_the_centre_is_found_beside_a_hot_sample():
    where = {"nu_eff": 1.5, "mu": 800.0, "al_rate": 0.03, "ac_rate": 0.2}
    samples = 1e5 * TrueProfile(PSF)(**where, source_al=-5.3, source_ac=3.4).ravel()
    samples[190] += 0.8 * samples.max()
    star = {
        "unit": [PSF],
        "time": [4400.5],
        "samples": [samples],
        **{key: [value] for key, value in where.items()},
    }
    found = streamcal.locate(pa.table(star)).to_pylist()[0]
    assert (found["fit_al"], found["fit_ac"]) == pytest.approx((-5.3, 3.4), abs=0.15)


def test_every_row_comes_back_in_order_with_its_flags(tmp_path):
    calibrate(simulated(LSF, 2000, (4400, 4401)), store=tmp_path)
    stars = simulated(LSF, 9, (4400, 4401), seed=1)
    samples, units = matrix(stars, "samples"), [LSF] * 9
    colours, times = stars["nu_eff"].to_numpy().copy(), stars["time"].to_numpy().copy()
    samples[1] += 0.3 * np.roll(samples[1], 4)
    samples[2], samples[3] = 0, np.nan
    colours[4], units[5], units[6], times[7] = 1.95, "FOV2-ROW2-AF4-WC1", "nonsense", 4000
    found = streamcal.locate(
        with_values(stars, samples=samples, unit=units, nu_eff=colours, time=times), tmp_path
    )
    flags = [Flags(value) for value in found["flags"].to_pylist()]
    assert flags[0] == flags[8] == 0 and flags[1] == Flags.POOR_FIT
    assert Flags.NO_SOURCE in flags[2] and flags[3] == Flags.NO_SOURCE and Flags.CLAMPED in flags[4]
    # Row 7 lies before a reset, with no solution on its side.
    assert flags[5:8] == [Flags.NO_SOLUTION, Flags.BAD_ROW, Flags.NO_SOLUTION]
    assert found["fit_al"].is_null().to_pylist()[3:] == [True, False, True, True, True, False]
    assert found["magnitude"] == stars["magnitude"]


def test_bright_singles_are_no_poor_fit_with_the_shipped_basis_but_pairs_are():
    unit = "FOV2-ROW6-AF7-WC0-GATE9"
    calibrator = streamcal.Calibrator(fold="condensed")
    calibrator.update(simulated(unit, 400, (4400, 4401)))
    assert calibrator.solution(unit).chi2 > 10 * calibrator.solution(unit).dof

    def flagged(**effects):
        flags = streamcal.locate(simulated(unit, 200, (4400, 4401), 1, **effects), calibrator)["flags"]
        return np.mean(flags.to_numpy() & Flags.POOR_FIT > 0)

    assert flagged() < 0.02 and flagged(pairs=1) > 0.25


def test_paths_and_folders_give_what_tables_do(tmp_path):
    table, calls = simulated(LSF, 20, (4400, 4401)), []
    paths = (
        saved(table[:5].drop_columns("magnitude"), tmp_path / "a.parquet"),
        saved(table[5:], tmp_path / "b.parquet"),
    )
    for inputs in (paths, tmp_path):
        found = streamcal.locate(inputs, progress=lambda *call: calls.append(call))
        assert found["fit_al"].to_pylist() == streamcal.locate(table)["fit_al"].to_pylist()
        assert found["magnitude"].null_count == 5 and calls[-1] == ("Locating windows", 20, 20)
