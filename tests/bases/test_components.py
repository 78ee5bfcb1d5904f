import numpy as np
import pytest
from scipy.stats import cauchy, multivariate_normal, norm

from streamcal.bases import build_components, project
from streamcal.errors import StreamcalError
from streamcal.model.functions import Functions

POSITIONS = np.arange(-40, 41) / 4
VALUES = Functions(6).values(POSITIONS)


def gaussian(al=0.0, ac=0.0, variance_al=1.5, variance_ac=1.2, covariance=0.5):
    """Tilted, so that its two derivatives are far from orthogonal."""
    points = np.stack(np.meshgrid(POSITIONS, POSITIONS, indexing="ij"), axis=-1)
    return multivariate_normal([al, ac], [[variance_al, covariance], [covariance, variance_ac]]).pdf(points)


def alpha_of(images):
    return project(np.array(images), (POSITIONS, POSITIONS), (6, 6))


def draw(alpha):
    return VALUES @ alpha @ VALUES.T


@pytest.fixture(scope="module")
def generic():
    draws = np.random.default_rng(0).normal([0, 0, 1.5, 1.2, 0.5], 0.1, (60, 5))
    mean = alpha_of(gaussian())
    return build_components(mean, alpha_of([gaussian(*values) for values in draws]) - mean, 12)


def test_projection_keeps_the_profile_and_the_flux_in_its_wings():
    positions = np.arange(-120, 121) / 3
    profile = 0.9 * norm.pdf(positions) + 0.1 * cauchy.pdf(positions, scale=2)
    alpha = project(profile, (positions,), (10,))[:, 0]
    np.testing.assert_allclose(Functions(10).values(positions) @ alpha, profile, atol=5e-5)
    inside = np.diff(Functions(10).integrals([-20.0, 20.0]) @ alpha).item()
    assert inside == pytest.approx(0.9 + 0.1 * (1 - 2 * cauchy.sf(20, scale=2)), abs=1e-4)


def test_the_shift_weights_are_minus_the_shift_in_pixels(generic):
    moved = draw(generic.alpha[0] - 0.01 * generic.alpha[1] + 0.02 * generic.alpha[2])
    np.testing.assert_allclose(moved, gaussian(al=0.01, ac=-0.02), atol=6e-5)
    assert np.abs(gaussian() - gaussian(al=0.01, ac=-0.02)).max() > 1e-3


def test_shapes_hold_no_flux_and_are_orthogonal_to_both_shifts(generic):
    np.testing.assert_allclose(generic.alpha.sum(axis=(1, 2)), np.eye(13)[0], atol=1e-13)
    images = draw(generic.alpha[1:]).reshape(12, -1)
    cosines = np.corrcoef(images)
    assert abs(cosines[0, 1]) > 0.3
    assert np.abs(cosines[:2, 2:]).max() < 1e-5
    assert (np.diff(generic.scales[2:]) < 0).all()


def test_a_scale_is_the_rms_weight_of_its_component(generic):
    weights = np.random.default_rng(1).normal(0, 0.03, 2000)
    built = build_components(generic.alpha[0], weights[:, None, None] * generic.alpha[5], 3)
    rms = np.sqrt(np.mean(weights**2))
    np.testing.assert_allclose(built.scales[2] * built.alpha[3], rms * generic.alpha[5], atol=1e-10)


def test_too_few_directions_and_nan_are_refused(generic):
    with pytest.raises(StreamcalError, match="the profiles span 4"):
        build_components(generic.alpha[0], generic.alpha[[3, 4, 3]], 5)
    with pytest.raises(StreamcalError, match="not all finite"):
        build_components(generic.alpha[0], generic.alpha[3:] * np.nan, 5)
