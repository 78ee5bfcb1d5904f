"""The shipped bases against data that they were not built from, by dense least squares."""

import numpy as np
import pyarrow.parquet as pq
import pytest
from scipy.interpolate import BSpline
from scipy.optimize import least_squares

from streamcal.bases import default_basis
from streamcal.instrument import load_instrument
from tests.shared import shared

NODES, WEIGHTS = np.polynomial.legendre.leggauss(9)


@pytest.fixture(scope="module")
def gaia():
    return default_basis(load_instrument("gaia")).entries


def read(name, count=None):
    table = pq.read_table(shared(name)).slice(0, count)
    return {key: np.array(column) for key, column in table.to_pydict().items()}


def quadratic(values, knots):
    return BSpline.design_matrix(values, np.pad(knots, 2, "edge"), 2).toarray()


def outer(left, right):
    return (left[:, :, None] * right[:, None, :]).reshape(len(left), -1)


def smeared(entry, count, data):
    """[window, sample, component, τ term] for ungated windows."""
    alpha = entry.alpha[: count + 1]
    seconds = (2253.497 - (2250.5 + 2249.5 * NODES))[:, None] / 4499 * 4.4167
    by_tau = np.polynomial.legendre.legvander(NODES, 2 if entry.ac else 0) * WEIGHTS[:, None] / 2
    u = np.arange(18) - 8.5 - data["source_al"][:, None, None] + seconds * data["al_rate"][:, None, None]
    v = np.arange(12) - 5.5 - data["source_ac"][:, None, None] - seconds * data["ac_rate"][:, None, None]
    across = entry.ac.values(v) if entry.ac else np.ones((len(u), 9, 1, 1))
    result = []
    for f, g in zip(entry.al.values(u), across, strict=True):
        images = np.tensordot(f, alpha, (2, 1)).reshape(9, -1, alpha.shape[2]) @ g.mT
        terms = np.tensordot(images, by_tau, (0, 0)).reshape(18, count + 1, -1, by_tau.shape[1])
        result.append(terms.swapaxes(1, 2).reshape(-1, count + 1, by_tau.shape[1]))
    return np.array(result)


@pytest.mark.parametrize(
    ("kind", "count", "windows", "limit"), [("lsf", 25, 4000, 0.0004), ("psf", 30, 700, 0.0017)]
)
def test_the_gaia_basis_fits_an_independent_diffraction_code(gaia, kind, count, windows, limit):
    data = read(f"optics-{kind}.parquet", windows)
    images = smeared(gaia[kind], count, data)
    mean, rows = images[:, :, 0, 0], images[:, :, 1:].reshape(*images.shape[:2], -1)
    splines = outer(quadratic(data["nu_eff"], [1.08, 1.49, 1.9]), quadratic(data["mu"], [14, 1979]))
    flux, held = data["flux"][:, None], data["reserved"]
    weight = ~held[:, None] * flux**2 / (flux * data["truth"] + data["background"][:, None] + 4.33**2)
    weighted, size = rows.mT * weight[:, None], rows.shape[2]
    normal = np.tensordot(weighted @ rows, outer(splines, splines), (0, 0)).reshape(size, size, 12, 12)
    normal = normal.swapaxes(1, 2).reshape(12 * size, -1)
    normal += np.diag(np.repeat((3 * gaia[kind].scales[:count]) ** -2, len(normal) // count))
    right = np.einsum("nqs,ns->qn", weighted, data["samples"] / flux - mean) @ splines
    solution = np.linalg.solve(normal, right.ravel()).reshape(size, 12)
    error = mean + np.einsum("nsq,nq->ns", rows, splines @ solution.T) - data["truth"]
    rms = np.sqrt(np.mean((error / data["truth"].max(axis=1, keepdims=True))[held] ** 2))
    assert rms < limit


@pytest.mark.parametrize(("count", "samples"), [(25, 18), (17, 12)])
def test_a_window_tells_the_leading_lsf_components_apart(gaia, count, samples):
    positions = np.arange(0.05, samples, 0.1) - samples / 2
    rows = gaia["lsf"].al.values(positions) @ gaia["lsf"].alpha[: count + 1, :, 0].T
    rows = rows[:, 1:] / np.sqrt(rows[:, :1] + 1e-3)
    assert np.linalg.cond(rows / np.linalg.norm(rows, axis=0)) < 15


def test_the_mean_lsf_has_gaias_width_and_the_wings_of_its_pupil(gaia):
    functions, mean = gaia["lsf"].al, gaia["lsf"].alpha[0, :, 0]
    profile = functions.values(np.arange(-3, 3, 0.001)) @ mean
    assert 1.8 < 0.001 * np.sum(profile > profile.max() / 2) < 2.3
    # A slit of width D leaves λ / (π² D θ) of the light beyond ±θ. The ensemble's mean λ is 0.72 µm.
    expected = 0.72e-6 / (np.pi**2 * 1.45 * np.radians(40 * 58.933 / 3.6e6))
    assert 1 - np.diff(functions.integrals([-40.0, 40.0]) @ mean).item() == pytest.approx(expected, rel=0.1)


def test_the_mean_psf_resembles_real_gaia_stars(gaia):
    data, entry = read("gaia-real.parquet"), gaia["psf"]

    def residuals(parameters, samples):
        al, ac, smear = parameters
        across = np.tensordot(
            WEIGHTS / 2, entry.ac.values(np.arange(12) - ac + smear * NODES[:, None] / 2), 1
        )
        profile = entry.al.values(np.arange(18) - al) @ entry.alpha[0] @ across.T
        columns = np.column_stack([profile.ravel(), np.ones(216)])
        return (columns @ np.linalg.lstsq(columns, samples)[0] - samples) / (
            samples.max() - np.median(samples)
        )

    stars = data["samples"][data["kind"] == "single"]
    rms = np.median(
        [least_squares(residuals, [8.5, 5.5, 2], args=[star], ftol=1e-3).fun.std() for star in stars]
    )
    assert rms < 0.02


def test_the_sdss_basis_fits_real_stars():
    data, entry = read("sdss-windows.parquet"), default_basis(load_instrument("sdss")).entries["psf"]
    data = {key: column[data["unit"] == "8162-g6"] for key, column in data.items()}
    f, g = (entry.al.values(np.arange(21) - 10 - data[key][:, None]) for key in ("source_al", "source_ac"))
    images = (f[:, None] @ entry.alpha[:41] @ g[:, None].mT).reshape(len(f), 41, 441).mT
    rows = (images[:, :, 1:, None] * quadratic(data["mu"], [0, 2048])[:, None, None]).reshape(-1, 120)
    samples, profile = data["samples"], images[:, :, 0]
    for _ in range(3):
        flux = samples.sum(axis=1, keepdims=True) / profile.sum(axis=1, keepdims=True)
        weight = ~data["reserved"][:, None] * flux**2 / (data["variance"] + (0.02 * samples) ** 2)
        weighted = rows.T * weight.ravel()
        normal = weighted @ rows + np.diag(np.repeat((3 * entry.scales[:40]) ** -2, 3))
        solution = np.linalg.solve(normal, weighted @ (samples / flux - images[:, :, 0]).ravel())
        profile = images[:, :, 0] + (rows @ solution).reshape(-1, 441)
    chi2 = []
    for star in np.flatnonzero(data["reserved"]):
        sigma = np.sqrt(data["variance"][star])
        columns = np.column_stack([profile[star], images[star, :, 1:3]]) / sigma[:, None]
        chi2.append(np.linalg.lstsq(columns, samples[star] / sigma)[1].item() / 438)
    assert np.median(chi2) < 1.156  # what PSFEx reaches on these stars
