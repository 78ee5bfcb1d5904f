import dataclasses

import numpy as np
import pytest

from streamcal import StreamcalError
from streamcal.instrument import load_instrument
from streamcal.model.estimate import covariance_root, model_of
from tests import reference
from tests.helpers import LSF, calibrate, matrix, simulated, with_values

GATE11 = "FOV1-ROW2-AF4-WC0-GATE11"


@pytest.fixture(scope="module")
def solution():
    return calibrate(simulated(GATE11, 150, (4400, 4401)))[0][GATE11, 4400]


def test_solution_is_immutable(solution):
    with pytest.raises(ValueError, match="read-only"):
        solution.coefficients[0] = 1
    with pytest.raises(dataclasses.FrozenInstanceError):
        solution.status = "ok"
    assert GATE11 in repr(solution) and "696 parameters, 150 windows" in repr(solution)


def test_profile_and_its_covariance_follow_the_reference_rows(solution):
    where = {"nu_eff": 1.6, "mu": 300, "source_al": 0.2, "source_ac": -0.3, "al_rate": 0.04, "ac_rate": 0.9}
    model = model_of(solution)
    rows, mean = reference.rows(model.spec, model.components.alpha, [1.6, 300], 0.2, -0.3, 0.04, 0.9)
    np.testing.assert_allclose(
        solution.profile(**where).ravel(), mean + rows @ solution.coefficients, atol=1e-12
    )
    expected = rows @ solution.covariance() @ rows.T
    np.testing.assert_allclose(solution.profile_covariance(**where), expected, atol=1e-9 * expected.max())
    errors = model.sample_errors(covariance_root(solution), model.windows(where)[0])
    np.testing.assert_allclose(errors[0], np.sqrt(np.diag(expected)), rtol=1e-6)
    np.testing.assert_allclose(np.sqrt(np.diag(solution.covariance())), solution.errors, rtol=1e-6)


def test_colour_is_clamped_and_keywords_broadcast(solution):
    profiles = solution.profile(nu_eff=[[0.9], [1.08]], mu=[20, 900, 1900])
    assert profiles.shape == (2, 3, 18, 12)
    np.testing.assert_array_equal(profiles[0], profiles[1])
    with pytest.raises(StreamcalError, match="Unknown `colour`"):
        solution.profile(colour=1.5)
    with pytest.raises(StreamcalError, match="within ±9"):
        solution.profile(source_al=400)


def test_a_borrowed_sky_mapper_solution_is_the_lenders_mean_over_tau():
    found = calibrate(simulated("FOV2-ROW3-SM2-WC0", 80, (4400, 4401)))[0]
    lender, borrower = found["FOV2-ROW3-SM2-WC0", 4400], found["FOV2-ROW3-SM2-WC1", 4400]
    assert (borrower.status, len(borrower.coefficients), borrower.covariance().shape) == (
        "borrowed",
        348,
        (348, 348),
    )
    # Without drift, a 4×4 sample is the sum of four 2×2 ones.
    np.testing.assert_allclose(
        borrower.profile(), lender.profile().reshape(20, 2, 3, 2).sum(axis=(1, 3)), atol=1e-12
    )


@pytest.mark.slow
@pytest.mark.parametrize(("unit", "n_windows"), [(LSF, 400), (GATE11, 60)])
def test_propagated_covariance_matches_the_scatter_of_repeated_calibrations(unit, n_windows, figure):
    # Fewer parameters and no prior to speak of, so that many repeats are quick and the scatter is all noise.
    slim = {"shape": [{"nu_eff": {"order": 2}}], "shift": [{}], "prior_width": 1e4}
    instrument = load_instrument("gaia").updated({"models": {"lsf": slim, "psf": slim}})
    clean = simulated(unit, n_windows, (4400, 4401), noise=False)
    expected = matrix(clean, "samples") + clean["background"].to_numpy()[:, None]
    rng, where = np.random.default_rng(5), {"nu_eff": 1.6, "source_al": 0.2, "ac_rate": 0.9}
    solutions = []
    for _ in range(400):
        noise = rng.poisson(expected) - expected + rng.normal(0, 4.33, expected.shape)
        noisy = with_values(clean, samples=matrix(clean, "samples") + noise)
        solutions.append(calibrate(noisy, instrument=instrument, fold="condensed")[0][unit, 4400])
    first = solutions[0]
    for values, covariance in (
        ([one.coefficients for one in solutions], first.covariance()),
        ([one.weights(**where) for one in solutions], first.weight_covariance(**where)),
        ([one.profile(**where).ravel() for one in solutions], first.profile_covariance(**where)),
    ):
        scatter = np.cov(np.transpose(values))
        assert figure("variance ratio", np.mean(np.diag(scatter) / np.diag(covariance))) == pytest.approx(
            1, abs=0.1
        )
        # Along the principal axes too, which tests the correlations.
        variances, axes = np.linalg.eigh(covariance)
        assert np.mean(np.diag(axes.T @ scatter @ axes)[-20:] / variances[-20:]) == pytest.approx(1, abs=0.1)
