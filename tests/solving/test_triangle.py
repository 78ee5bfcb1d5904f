from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg

import streamcal
from streamcal.model.weights import Layout
from streamcal.solving import staircase
from streamcal.solving.solve import with_prior
from streamcal.solving.triangle import Triangle
from tests.helpers import NOGATE


@pytest.mark.parametrize(("n", "n_rows"), [(1, 3), (23, 5), (24, 50), (96, 200), (295, 100), (295, 900)])
def test_the_solution_with_a_prior_is_that_of_dense_lapack(n, n_rows):
    """The data are up to a million times stronger than the prior in some directions, and absent in others."""
    rng = np.random.default_rng(n)
    turn = np.linalg.qr(rng.normal(size=(n, n)))[0]
    prior = 10 ** rng.uniform(-3, 0, n)
    rows = np.column_stack(
        [rng.normal(size=(n_rows, n)) * np.logspace(0, 5, n) @ turn / prior, np.ones(n_rows)]
    )
    (information := Triangle(n)).fold_joined(rows)
    coefficients, root = with_prior(information, prior)

    dense = np.linalg.qr(np.vstack([rows, np.eye(n, n + 1) / prior[:, None]]), mode="r")
    expected = scipy.linalg.solve_triangular(dense[:n, :n], np.eye(n))
    errors = np.linalg.norm(expected, axis=1)
    assert np.abs((coefficients - expected @ dense[:n, n]) / errors).max() < 1e-8
    assert np.abs((root @ root.T - expected @ expected.T) / np.outer(errors, errors)).max() < 1e-9
    # So is the small error of a combination that the data determine well.
    strong = rows[:3, :n]
    np.testing.assert_allclose(*(np.linalg.norm(strong @ one, axis=1) for one in (root, expected)), rtol=1e-6)


@pytest.mark.parametrize("numbers", [[], [1], [0, 1], [0, 1, 0]])
@pytest.mark.parametrize(("tau_order", "shift_tau_order"), [(1, 1), (3, 1)])
@pytest.mark.parametrize("n_rows", [5, 1000])
def test_cells_join_as_their_dense_rows_do(numbers, tau_order, shift_tau_order, n_rows, monkeypatch):
    monkeypatch.setattr(staircase, "_LEAST_PARAMETERS", 0)
    spec = streamcal.Instrument.load("gaia").units[NOGATE].spec
    layout = Layout(replace(spec, n_components=5, tau_order=tau_order, shift_tau_order=shift_tau_order))
    rng, size, cells = np.random.default_rng(0), 5 * tau_order * 9 + 1, []
    expected = np.zeros((layout.n_parameters + 1,) * 2)
    for cell in map(layout.cell, numbers):
        rows = rng.normal(size=(n_rows, size))
        cells.append((cell, np.linalg.qr(np.vstack([rows, np.zeros((size, size))]), mode="r")))
        expected += layout.to_parameters(cell, rows).T @ layout.to_parameters(cell, rows)
    found = staircase.joined(layout, cells).matrix
    assert not np.tril(found, -1).any()
    np.testing.assert_allclose(found.T @ found, expected, atol=1e-10)
