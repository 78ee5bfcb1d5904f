import numpy as np
import pytest
from numpy.polynomial import legendre

from streamcal.errors import StreamcalError
from streamcal.simulate import Effects, TrueProfile, optics
from streamcal.simulate.device import Device

PSF, LSF = "FOV1-ROW2-AF4-WC0-NOGATE", "FOV1-ROW2-AF4-WC1"
U, V = np.arange(18) - 8.5, np.arange(12) - 5.5


def by_transfer_function(nu_eff, mu, u, v, al_rate, ac_rate):
    """The ungated PSF from the pupil's autocorrelation: no tables, splines or Bessel functions."""
    device, x = Device(1, "ROW2-AF4", []), (mu - 996.5) / 982.5
    terms = legendre.legvander((np.arange(128) - 63.5) / 64, 6) * np.sqrt(np.arange(1, 14, 2))
    wavefront = terms @ (device._wavefront + x * device._by_column[0] + x**2 * device._by_column[1]) @ terms.T
    image = 0
    for wavenumber, share in zip(optics.WAVENUMBERS, optics.spectral_weights(nu_eff), strict=True):
        field = np.fft.fft2(np.exp(2e-3j * np.pi * wavenumber * wavefront), (256, 256))
        transfer = np.fft.ifft2(np.abs(field) ** 2) / 128**2
        steps = np.array([1.45 * 58.933, 0.5 * 176.8]) * np.radians(1 / 3.6e6) * 1e6 * wavenumber / 128
        f, g = np.outer(steps, np.fft.fftfreq(256, 1 / 256))
        # The image moves to lower u for a positive AL rate, and to higher v for a positive AC rate.
        drift = 4.4167 * np.add.outer(al_rate * f, -ac_rate * g)
        transfer = transfer.conj() * np.sinc(drift) * np.exp(2j * np.pi * drift * 2.997 / 4499)
        sigma = 2 * (np.pi * device._diffusion_um) ** 2
        al = np.exp(2j * np.pi * np.outer(u, f) - sigma * (f / 10) ** 2) * np.sinc(f) * np.sinc(f / 4)
        ac = np.exp(2j * np.pi * np.outer(v, g) - sigma * (g / 30) ** 2) * np.sinc(g)
        image += share * steps.prod() * (al @ transfer @ ac.T).real
    return image


def al_width(profile):
    """Grows with the AL width: the flux over the height, in the central samples."""
    line = profile.sum(axis=-1)
    return line[..., 6:12].sum(axis=-1) / line[..., 8:10].sum(axis=-1)


@pytest.mark.parametrize(
    ("nu_eff", "mu", "al", "ac", "al_rate", "ac_rate"),
    [
        (1.85, 100, 0.21, -0.4, 0, 0),
        (1.525, 1200, -0.45, 0.1, 0.226, 0.974),
        (1.1, 1900, 3.08, -2.7, 0.03, -0.5),
    ],
)
def test_a_psf_equals_a_direct_calculation(nu_eff, mu, al, ac, al_rate, ac_rate):
    expected = by_transfer_function(nu_eff, mu, U - al, V - ac, al_rate, ac_rate)
    found = TrueProfile(PSF, effects=Effects(corner=0))(
        nu_eff=nu_eff, mu=mu, source_al=al, source_ac=ac, al_rate=al_rate, ac_rate=ac_rate
    )
    # The tables have a node at 1.525. Between nodes, the polynomial in colour sets the difference.
    assert np.abs(found - expected).max() < (2e-4 if nu_eff == 1.525 else 1e-3) * expected.max()


def test_the_location_of_an_lsf_is_right_at_every_phase():
    places = np.linspace(-0.5, 0.5, 12)
    u = (U - places[:, None]).ravel()
    expected, ahead = (
        by_transfer_function(1.7, 700, np.r_[u, u + 1e-4], V, 0.03, 0).sum(axis=1).reshape(2, 12, 18)
    )
    found = TrueProfile(LSF, effects=Effects(corner=0))(nu_eff=1.7, mu=700, source_al=places, al_rate=0.03)
    for profile, right, slope in zip(found[..., 0], expected, (ahead - expected) / 1e-4, strict=True):
        _, shift = np.linalg.lstsq(np.column_stack([right, slope]), profile)[0]
        assert abs(shift) < 1e-4


def test_an_lsf_holds_unit_flux_with_its_wings():
    tiles = TrueProfile(LSF)(nu_eff=1.5, source_al=[-18, 0, 18])[..., 0]
    # A slit of width D leaves λ / (π² D θ) of the light beyond ±θ.
    wavelength = optics.spectral_weights(1.5) @ (1e-6 / optics.WAVENUMBERS)
    beyond = wavelength / (np.pi**2 * 1.45 * np.radians(27 * 58.933 / 3.6e6))
    assert tiles.sum() + beyond == pytest.approx(1, abs=3e-4)


def test_a_binned_sample_is_the_sum_of_its_pixels():
    fine, coarse = (TrueProfile(f"FOV2-ROW1-SM2-WC{n}")(source_al=0.3, ac_rate=0.7) for n in (0, 1))
    np.testing.assert_allclose(coarse, fine.reshape(20, 2, 3, 2).sum(axis=(1, 3)), atol=1e-7)
    assert 0.96 < fine.sum() < 0.99


def test_short_gates_are_sharper_on_type_2_and_level_off_on_type_1():
    def widths(ccd, **settings):
        units = [f"FOV1-{ccd}-WC0-{gate}" for gate in ("NOGATE", "GATE10", "GATE4")]
        return [al_width(TrueProfile(unit, effects=Effects(**settings))()) for unit in units]

    long, short, shortest = widths("ROW2-AF4")
    assert short - long > 10 * abs(shortest - short)
    long, short, shortest = widths("ROW3-AF9")
    assert long > short + 0.002 > shortest + 0.004
    assert np.ptp(widths("ROW3-AF9", corner=0)) < 1e-6


def test_a_positive_ac_rate_puts_the_first_lines_at_low_v():
    # TYPE-01 is thin, and so sharp, at the high TDI lines where an exposure starts.
    rising, falling = TrueProfile(PSF)(ac_rate=[1, -1])
    assert al_width(rising[:, :5]) < al_width(falling[:, :5]) - 0.002


def test_the_optics_drift_steadily_and_step_at_a_refocus():
    times = 4400 + np.arange(4.0)
    assert not np.ptp(TrueProfile(LSF, effects=Effects(evolution=0))(time=times), axis=0).any()
    steps = np.diff(al_width(TrueProfile(LSF, effects=Effects(evolution=1))(time=times)))
    np.testing.assert_allclose(steps, steps[0], rtol=0.01)
    jumps = np.diff(al_width(TrueProfile(LSF, effects=Effects(evolution=0, refocus_at=4401.5))(time=times)))
    assert jumps[0] == jumps[2] == 0
    assert jumps[1] > 10 * steps[0] > 0


def test_brighter_stars_are_fatter_and_keep_their_flux():
    faint, bright = TrueProfile(LSF, effects=Effects(brighter_fatter=1))(flux=[0, 5e5], source_al=0.5)
    assert 0.005 < 1 - bright.max() / faint.max() < 0.015
    assert bright.sum() == pytest.approx(faint.sum(), abs=1e-6)


def test_traps_delay_more_charge_as_the_injection_recedes():
    profiles = TrueProfile(LSF, effects=Effects(cti=1))(charge_injection_distance=[0, 500, 2000])[..., 0]
    delay = profiles @ U - profiles[0] @ U
    assert 0 < delay[1] < delay[2] < 0.025


def test_an_lsf_follows_the_ac_location_as_the_binned_psf_does():
    places = {"source_ac": [-0.3, 0.3]}
    assert not np.ptp(TrueProfile(LSF)(**places), axis=0).any()
    lsf, binned = (
        np.diff(lines / lines.sum(axis=1, keepdims=True), axis=0)
        for lines in (
            TrueProfile(unit, effects=Effects(ac_location=1))(**places).sum(axis=2) for unit in (LSF, PSF)
        )
    )
    assert np.abs(lsf - binned).max() < 0.15 * np.abs(binned).max()


@pytest.mark.parametrize("arguments", [{"nu_eff": 3}, {"mu": [100, np.nan]}, {"ac_rate": 173.3}])
def test_values_that_the_tables_do_not_cover_are_refused(arguments):
    with pytest.raises(StreamcalError, match=f"`{next(iter(arguments))}` holds"):
        TrueProfile(LSF)(**arguments)
