"""A solution that does not fit says so, and why; one that does says nothing."""

import warnings

import numpy as np
import pytest

from streamcal import StreamcalWarning
from streamcal._ext.loosen import loosen
from streamcal.instrument import load_instrument
from tests.helpers import LSF, NOGATE, PSF, calibrate, matrix, simulated, with_values
from tests.screening.scoring import newest

GAIA = load_instrument("gaia")
PLAIN = GAIA.updated({"errors": {"enabled": False}})


def one_interval(count=1500, **effects):
    return simulated(LSF, count, (4400, 4401), **effects)


def blurred(table, amounts):
    samples = matrix(table, "samples")
    samples[:, 1:-1] += np.reshape(amounts, (-1, 1)) * np.diff(samples, 2)
    return with_values(table, samples=samples)


def shuffled(table):
    return with_values(table, nu_eff=np.random.default_rng(0).permutation(table["nu_eff"]))


def test_the_misfit_is_the_true_error_whatever_the_weights():
    table = shuffled(one_interval())
    for screening in ({}, {"reweight": True}, {"reweight": True, "error_floor": 0.2}):
        with warnings.catch_warnings(action="ignore"):
            solution = newest(table, PLAIN.updated({"screening": screening}))[0]
        where = {name: table[name].to_numpy() for name in ("nu_eff", "mu", "source_al", "al_rate")}
        truth = matrix(table, "truth")
        expected = np.sqrt(np.mean(np.sum((solution.profile(**where) - truth) ** 2, 1) / np.sum(truth**2, 1)))
        assert solution.misfit == pytest.approx(expected, rel=0.3)
    assert solution.chi2 / solution.dof < 1


def by_brightness():
    table = one_interval()
    return blurred(table, 0.1 * np.log(table["flux"].to_numpy() / 3e4))


def refocused():
    table = simulated(LSF, 600, (4400, 4404))
    return blurred(table, 0.25 * (table["time"].to_numpy() > 4403))


def two_kinds():
    table = one_interval()
    return blurred(table, 0.3 * (np.arange(len(table)) % 5 < 2))


@pytest.mark.parametrize(
    ("cause", "make", "instrument"),
    [
        ("dependences", lambda: shuffled(one_interval()), GAIA),
        ("locations", lambda: one_interval(location_error=0.1), PLAIN),
        ("fluxes", lambda: one_interval(flux_error=0.1), PLAIN),
        ("background", lambda: one_interval(magnitudes=(16, 19), background_error=150), PLAIN),
        ("flux_scale", lambda: with_values(t := one_interval(), flux=0.9 * t["flux"].to_numpy()), GAIA),
        ("flux_scale", lambda: with_values(t := one_interval(), flux=3 * t["flux"].to_numpy()), GAIA),
        ("brightness", by_brightness, GAIA),
        ("time", refocused, GAIA),
        ("mixture", two_kinds, GAIA),
        (
            "basis",
            lambda: blurred(one_interval(), 0.4),
            GAIA.updated({"units": {"af-wc1": {"components": 3}, "af-wc2": {"components": 3}}}),
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_poor_fit_names_its_cause_in_one_warning(cause, make, instrument):
    with pytest.warns(StreamcalWarning) as caught:
        assert newest(make(), instrument)[0].poor_fit == cause
    assert sum("fits poorly" in str(one.message) for one in caught) == 1


@pytest.mark.parametrize(
    ("unit", "count", "effects"),
    [(LSF, 3, {}), (LSF, 300, {}), (LSF, 300, {"magnitudes": (20, 21)}), (PSF, 40, {}), (NOGATE, 100, {})],
)
def test_clean_windows_bring_no_warning_with_the_shipped_basis(unit, count, effects):
    with warnings.catch_warnings(action="error"):
        solutions = calibrate(simulated(unit, count, **effects), fold="condensed")[0]
    own = [one for one in solutions.values() if one.unit == unit]
    assert len(own) == 3 and all(one.poor_fit is None and one.misfit < 0.05 for one in own)


def test_loosening_equals_eliminating_one_more_parameter_by_dense_qr():
    rng = np.random.default_rng(0)
    triangle, direction = np.linalg.qr(rng.normal(size=(60, 21)), mode="r"), rng.normal(size=20)
    wider = np.column_stack([-triangle[:, :-1] @ direction, triangle])
    expected = np.linalg.qr(np.vstack([[1, *np.zeros(20), 0.7], wider]), mode="r")[1:, 1:]
    loosen(triangle, direction, 0.7)
    np.testing.assert_allclose(triangle.T @ triangle, expected.T @ expected, atol=1e-10)
