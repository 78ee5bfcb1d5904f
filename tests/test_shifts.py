"""The linearised shift, and the non-chromatic constraint: by differences, as the optics have an origin."""

import functools

import numpy as np
import pytest

import streamcal
from streamcal.instrument import load_instrument
from tests.helpers import LSF, NOGATE, cli, saved, simulated, with_values

pytestmark = pytest.mark.slow

SHIFTS = (-0.2, -0.1, 0.1, 0.2)
CASES = [(LSF, "al"), (NOGATE, "al"), (NOGATE, "ac")]
REVOLUTION = (4400, 4401)


@pytest.fixture(scope="module")
def shifted(tmp_path_factory):
    """Calibrates a unit, on a trained basis, with its predicted locations moved."""
    folder = tmp_path_factory.mktemp("shifts")
    tables = {LSF: simulated(LSF, 4000, REVOLUTION, 1), NOGATE: simulated(NOGATE, 500, REVOLUTION, 1)}
    training = [
        saved(simulated(unit, count, REVOLUTION), folder / f"{count}.parquet")
        for unit, count in ((LSF, 4000), (NOGATE, 1400))
    ]
    cli("basis", "train", *training, "-o", folder / "basis.npz")

    @functools.cache
    def calibrate(unit, axis, shift, instrument="gaia"):
        table, name = tables[unit], f"source_{axis}"
        calibrator = streamcal.Calibrator(instrument, basis=folder / "basis.npz", fold="condensed")
        calibrator.update(with_values(table, **{name: table[name].to_numpy() + shift}))
        calibrator.close()
        return calibrator

    return calibrate


def slopes(shifted, unit, axis, colours, instrument="gaia"):
    solutions = [shifted(unit, axis, shift, instrument).solution(unit) for shift in SHIFTS]
    weights = [one.weights(nu_eff=colours, mu=1000)[..., int(axis == "ac")] for one in solutions]
    return np.polyfit(SHIFTS, weights, 1)[0]


def test_lsf_shift_slope_is_within_five_per_cent_at_the_reference_colour(shifted):
    assert slopes(shifted, LSF, "al", 1.43) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(("unit", "axis"), CASES)
def test_shift_slope_is_within_five_per_cent_on_average_over_colour(shifted, unit, axis):
    assert slopes(shifted, unit, axis, np.linspace(1.08, 1.9, 9)).mean() == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("axis", ["al", "ac"])
def test_psf_slope_holds_at_the_reference_colour_if_the_shift_may_curve_in_colour(shifted, axis):
    """With Gaia's straight line in colour the slope there is 0.94 to 0.95, as docs/paper.md explains."""
    gaia = load_instrument("gaia")
    curved = gaia.updated({"models": {"psf": {"shift": gaia.document["models"]["psf"]["shape"]}}})
    assert slopes(shifted, NOGATE, axis, 1.43, curved) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(("unit", "axis"), CASES)
def test_constraint_removes_an_achromatic_shift_from_locations(shifted, unit, axis):
    stars, calibrators = simulated(unit, 300, REVOLUTION, 2), [shifted(unit, axis, one) for one in (0, 0.1)]

    def moved(constrain):
        before, after = (streamcal.locate(stars, one, constrain=constrain) for one in calibrators)
        return after[f"fit_{axis}"].to_numpy() - before[f"fit_{axis}"].to_numpy()

    assert moved(constrain=False).mean() == pytest.approx(0.1, abs=0.002)
    assert abs(moved(constrain=True).mean()) < 0.01
