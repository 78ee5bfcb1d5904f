import numpy as np
import pytest
from scipy.integrate import quad

from streamcal.model.functions import Functions

FUNCTIONS = Functions(core=3)


def cubic(x):
    """The cubic B-spline of unit integral on half-pixel knots, from its textbook pieces."""
    t = abs(2 * x)
    return 2 * (2 / 3 - t**2 + t**3 / 2 if t < 1 else max(2 - t, 0) ** 3 / 6)


@pytest.mark.parametrize("index", [1, 7, 13])
def test_a_core_function_is_a_cubic_spline_averaged_over_a_pixel(index):
    centre = (index - 7) / 2
    positions = centre + np.linspace(-1.7, 1.7, 23)
    expected = [quad(cubic, x - centre - 0.5, x - centre + 0.5, epsabs=1e-12)[0] for x in positions]
    np.testing.assert_allclose(FUNCTIONS.values(positions)[:, index], expected, atol=1e-8)


@pytest.mark.parametrize("phase", [0.0, 0.13, 0.5, 0.77])
def test_every_function_sums_to_one_at_every_phase(phase):
    positions = np.arange(-2000, 2001) + phase
    totals = FUNCTIONS.values(positions).sum(axis=0)
    np.testing.assert_allclose(totals[1:-1], 1, atol=1e-12)
    # A tail is 3.25 / u², of which 3.25 / u lies beyond u.
    beyond = 3.25 / np.array([2000.5 - phase, 2000.5 + phase])
    np.testing.assert_allclose(totals[[0, -1]] + beyond, 1, atol=1e-9)


def test_tails_fall_as_the_inverse_square_on_their_own_side_only():
    values = FUNCTIONS.values([50.0, 100.0, -50.0, -100.0])
    assert values[0, -1] / values[1, -1] == pytest.approx(4, rel=1e-3)
    np.testing.assert_allclose(values[2:, 0], values[:2, -1])
    assert not values[:2, :-1].any()


def test_derivatives_and_integrals_agree_with_differences():
    positions, step = np.linspace(-9, 9, 101), 1e-5
    for function, derivative in [
        (FUNCTIONS.values, FUNCTIONS.derivatives),
        (FUNCTIONS.integrals, FUNCTIONS.values),
    ]:
        difference = (function(positions + step) - function(positions - step)) / (2 * step)
        np.testing.assert_allclose(derivative(positions), difference, atol=1e-8)
    assert not FUNCTIONS.integrals(0.0).any()
