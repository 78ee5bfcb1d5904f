"""The local linear fit, on made-up rows."""

import numpy as np
import pytest

from streamcal.instrument.timeline import Timeline
from streamcal.solving import trend
from streamcal.solving.partial import Partial, Tally
from streamcal.solving.running import Information, combine
from streamcal.solving.solve import with_prior
from streamcal.solving.triangle import Triangle

N, ROWS, TIME_CONSTANT = 21, 80, 6.0
PRIOR = np.geomspace(3, 30, N)


def intervals(times, rate, rng):
    """Rows with unit noise, of coefficients that are zero at time 0."""
    slope, designs = rate * PRIOR * rng.normal(size=N), rng.normal(size=(len(times), ROWS, N)) / PRIOR * 30
    values = designs @ slope * np.asarray(times)[:, None] + rng.normal(size=(len(times), ROWS))
    found = []
    for time, design, value in zip(times, designs, values, strict=True):
        (triangle := Triangle(N)).fold_joined(np.column_stack([design, value]))
        found.append(Information.of(Partial(triangle, Tally(1, 0, ROWS)), Timeline(1.0), time))
    return found, designs, values, slope


def filtered(found):
    plain = state = None
    for new in found:
        plain, state = combine(new, [plain], TIME_CONSTANT), trend.extend(new, [state, new], TIME_CONSTANT)
    return plain, state


def solved(plain, state):
    return with_prior(trend.at_present(state, plain, PRIOR).triangle, PRIOR)


@pytest.mark.parametrize("n_later", [0, 4])
def test_solution_and_covariance_are_those_of_dense_least_squares_with_a_slope(n_later):
    times = np.array([0.0, 1, 2, 5, 6, 7, 8, 12, 13])
    found, designs, values, _ = intervals(times, 0.003, np.random.default_rng(0))
    now = times[-1 - n_later]
    plain, state = filtered(found[: len(times) - n_later])
    if n_later:
        later_plain, later = filtered(found[: -n_later - 1 : -1])
        plain = combine(plain, [later_plain], TIME_CONSTANT)
        state = trend.extend(plain, [state, later], TIME_CONSTANT)
    coefficients, root = solved(plain, state)

    rate = trend._drift_rate(state, plain.n_data, PRIOR)
    assert 0.002 < rate < 0.01
    roots = np.exp(-np.abs(times - now) / TIME_CONSTANT / 2)[:, None, None]
    left = (roots * np.concatenate([designs, (times - now)[:, None, None] * designs], axis=2)).reshape(
        -1, 2 * N
    )
    covariance = np.linalg.inv(left.T @ left + np.diag(np.append(PRIOR, rate * PRIOR) ** -2))
    np.testing.assert_allclose(
        coefficients, (covariance @ left.T @ (roots[:, 0] * values).ravel())[:N], atol=1e-9
    )
    np.testing.assert_allclose(root @ root.T, covariance[:N, :N], atol=1e-12)


def misses(times, rate):
    """Over many telescopes: the rms error without and with the trend, and that over the formal error."""
    rng, found = np.random.default_rng(1), []
    for _ in range(40):
        informations, _, _, slope = intervals(times, rate, rng)
        plain, state = filtered(informations)
        truth, (coefficients, root) = slope * times[-1], solved(plain, state)
        errors = [(one - truth) / PRIOR for one in (with_prior(plain.triangle, PRIOR)[0], coefficients)]
        found.append([*errors, (coefficients - truth) / np.linalg.norm(root, axis=1)])
    return np.sqrt(np.mean(np.square(found), axis=(0, 2)))


@pytest.mark.parametrize("rate", [0.0003, 0.003])
def test_on_a_drift_the_lag_goes_and_the_formal_errors_hold_the_scatter(rate):
    plain, ours, pulls = misses(np.arange(30.0), rate)
    assert ours < (0.9 if rate < 0.001 else 0.15) * plain
    # Fading weights overstate the variance of a long local linear fit by 2 / 1.25.
    assert 0.7 < pulls < 1.05


@pytest.mark.parametrize("times", [[0, 1], [0, 1, 2], [*range(15), 30], [*range(15), 30, 31], range(30)])
@pytest.mark.parametrize("rate", [0, 0.001])
def test_little_is_lost_at_the_start_after_a_gap_or_on_a_still_telescope(times, rate):
    plain, ours, _ = misses(np.array(times, float), rate)
    assert ours < 1.03 * plain
