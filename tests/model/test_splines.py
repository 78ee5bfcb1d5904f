import numpy as np
import pytest
from scipy.interpolate import BSpline

from streamcal.model import splines


@pytest.mark.parametrize("degree", range(6))
def test_splines_are_scipys(degree):
    rng = np.random.default_rng(degree)
    knots = np.concatenate([[0.0] * (degree + 1), np.sort(rng.random(4)), [1.0] * (degree + 1)])
    coefficients, at = rng.normal(size=(degree + 5, 3)), np.append(knots, rng.uniform(-0.1, 1.1, 30))
    expected = BSpline(knots, coefficients, degree)
    np.testing.assert_allclose(splines.evaluate(knots, coefficients, at), expected(at), 1e-13, 1e-14)
    if degree:
        found = splines.evaluate(knots, coefficients, at, slope=True)
        np.testing.assert_allclose(found, expected(at, nu=1), 1e-12, 1e-12)
