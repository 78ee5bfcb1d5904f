import numpy as np
import pytest

from streamcal.simulate import optics
from tests.shared import shared


def test_the_passband_follows_the_published_one():
    lines = shared("gaia-g-passband.ecsv").read_text().splitlines()
    angstrom, response = np.loadtxt([line for line in lines if line[0].isdigit()], unpack=True)
    error = optics.passband(angstrom / 10) - response
    assert np.abs(error).max() < 0.04
    assert error.std() < 0.015


def test_a_spectrum_has_the_effective_wavenumber_asked_for():
    nu_eff = np.linspace(1.05, 2.0, 9)
    weights = optics.spectral_weights(nu_eff, np.array([[-2.0], [0.0], [2.0]]))
    np.testing.assert_allclose(weights @ optics.WAVENUMBERS, [nu_eff] * 3, atol=1e-12)
    np.testing.assert_allclose(weights.sum(axis=-1), 1)


def test_a_perfect_pupil_gives_the_pattern_of_two_slits_far_into_the_wings():
    intensity, marginal = optics.images(np.zeros((7, 7)), (40, 8))
    per_pixel = np.radians(1 / 3.6e6) * 1e6 * optics.WAVENUMBERS[:, None]
    al, ac = (
        cutoff * np.sinc(cutoff * optics.grid(reach)) ** 2
        for cutoff, reach in ((1.45 * 58.933 * per_pixel, 40), (0.5 * 176.8 * per_pixel, 8))
    )
    np.testing.assert_allclose(intensity, al[:, :, None] * ac[:, None, :], rtol=1e-4, atol=1e-9)
    np.testing.assert_allclose(marginal, ac, rtol=1e-4, atol=1e-8)


def test_a_small_aberration_lowers_the_peak_as_marechal_says():
    wavefront = optics.random_wavefront(np.random.default_rng(0), rms_nm=15)
    strehl = optics.images(wavefront, (0, 0))[0] / optics.images(0 * wavefront, (0, 0))[0]
    assert strehl.ravel() == pytest.approx(np.exp(-((2 * np.pi * 0.015 * optics.WAVENUMBERS) ** 2)), abs=1e-3)


def test_the_optics_need_no_bessel_function_of_a_negative_number(monkeypatch):
    """SciPy before 1.15 has none."""
    from streamcal.simulate import optics

    def old(degree, x):
        return np.where(x < 0, np.nan, spherical_jn(degree, x))

    spherical_jn = optics.spherical_jn
    monkeypatch.setattr(optics, "spherical_jn", old)
    waves = optics._transform.__wrapped__(0, 4)
    # A real pupil's field at −u is the conjugate of that at u.
    np.testing.assert_allclose(waves[:, ::-1], waves.conj(), atol=1e-6, equal_nan=False)
