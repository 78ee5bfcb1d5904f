"""Diffraction by Gaia's rectangular pupil, in the light of the G band. Positions are in pixels."""

import functools

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike
from scipy.special import expit, spherical_jn

from streamcal.arrays import Array, Floats

# Pairs are (AL, AC).
PUPIL_M = (1.45, 0.50)
PIXEL_MAS = (58.933, 176.8)
PIXEL_UM = (10.0, 30.0)
CLOCKING_PIXELS = (0.25, 0.0)  # the charge follows the star in four steps a pixel
BAND_NM = (330.0, 1050.0)
ZERO_POINT = 25.687

# The pupil passes nothing above 1.3 cycles a pixel, so three points a pixel hold the whole image.
OVERSAMPLING = 3
WAVEFRONT_DEGREE = 6
_PUPIL_NODES, _PUPIL_WEIGHTS = legendre.leggauss(32)
_BAND_NODES, _BAND_WEIGHTS = legendre.leggauss(20)
WAVENUMBERS: Floats = np.interp(_BAND_NODES, (-1, 1), (1e3 / BAND_NM[1], 1e3 / BAND_NM[0]))  # 1/µm


def passband(wavelength_nm: ArrayLike) -> Floats:
    """The G band's response: an ultraviolet shelf and a tilted plateau, between smooth edges."""
    wavelength = np.asarray(wavelength_nm, dtype=float)
    shelf = 0.099 * expit((wavelength - 335.3) / 2.2)
    plateau = (0.608 + 6.88e-4 * (wavelength - 600)) * expit((wavelength - 402.0) / 10.9)
    return np.asarray((shelf + plateau) * expit((832.8 - wavelength) / 54.9))


def spectral_weights(nu_eff: ArrayLike, curvature: ArrayLike = 0.0) -> Floats:
    """The share of the electrons at each of `WAVENUMBERS` (the last axis), whose mean is `nu_eff`.

    The star is a black body in Wien's limit, bent by exp(curvature × wavenumber²).
    """
    target = np.asarray(nu_eff, dtype=float)[..., None]
    base = _BAND_WEIGHTS * passband(1e3 / WAVENUMBERS) * WAVENUMBERS**2
    base = base * np.exp(np.asarray(curvature)[..., None] * (WAVENUMBERS - 1.5) ** 2)
    slope = np.full_like(target, -2.0)
    for _ in range(30):
        weights = base * np.exp(slope * (WAVENUMBERS - 1.5))
        weights /= weights.sum(axis=-1, keepdims=True)
        mean = (weights * WAVENUMBERS).sum(axis=-1, keepdims=True)
        variance = (weights * (WAVENUMBERS - mean) ** 2).sum(axis=-1, keepdims=True)
        slope = slope + np.clip((target - mean) / variance, -4, 4)
    return np.asarray(weights)


def random_wavefront(rng: np.random.Generator, rms_nm: float, falloff: float = 1.5) -> Floats:
    """Coefficients [AL degree, AC degree] of unit-rms Legendre products, in nm, without piston or tilt.

    Their expected size falls as the total degree to the power `-falloff`.
    """
    degree = np.add.outer(np.arange(WAVEFRONT_DEGREE + 1), np.arange(WAVEFRONT_DEGREE + 1))
    size = ((degree >= 2) & (degree <= WAVEFRONT_DEGREE)) / np.maximum(degree, 1) ** falloff
    wavefront = size * rng.standard_normal(degree.shape)
    return np.asarray(wavefront * rms_nm / np.linalg.norm(wavefront))


def grid(reach: int) -> Floats:
    """The positions, from -reach to reach, at which images are sampled."""
    return np.arange(-OVERSAMPLING * reach, OVERSAMPLING * reach + 1) / OVERSAMPLING


def images(wavefront: Floats, reach: tuple[int, int]) -> tuple[Array, Array]:
    """Monochromatic images of unit flux, before the detector.

    Returns
    -------
    intensity : (n_wavenumbers, n_al, n_ac) array
        Flux per square pixel on `grid(reach[0])` × `grid(reach[1])`.
    marginal : (n_wavenumbers, n_ac) array
        Its integral along scan, out to infinity.
    """
    terms = legendre.legvander(_PUPIL_NODES, WAVEFRONT_DEGREE)
    terms *= np.sqrt(2 * np.arange(WAVEFRONT_DEGREE + 1) + 1)
    phase = np.multiply.outer(2e-3 * np.pi * WAVENUMBERS, terms @ wavefront @ terms.T).astype(np.float32)
    across = (np.cos(phase) + 1j * np.sin(phase)) @ _transform(1, reach[1]).mT
    field = _transform(0, reach[0]) @ across
    return field.real**2 + field.imag**2, _PUPIL_WEIGHTS / 2 @ (across.real**2 + across.imag**2)


@functools.lru_cache(maxsize=16)
def _transform(axis: int, reach: int) -> Array:
    """From the field at the pupil's nodes to the field on the grid, for each wavenumber.

    The pupil's field is taken as a Legendre series, whose terms transform to spherical Bessel functions.
    A discrete transform would repeat the image, and its copies would lift the inverse-square wings.
    """
    degree = np.arange(len(_PUPIL_NODES))
    to_series = (degree[:, None] + 0.5) * legendre.legvander(_PUPIL_NODES, degree[-1]).T * _PUPIL_WEIGHTS
    cutoff = PUPIL_M[axis] * np.radians(PIXEL_MAS[axis] / 3.6e6) * 1e6 * WAVENUMBERS[:, None, None]
    phase = np.pi * cutoff * grid(reach)[:, None]
    # jₙ(−x) = (−1)ⁿ jₙ(x); SciPy before 1.15 gives NaN there.
    waves = (-1j) ** degree * spherical_jn(degree, np.abs(phase)) * np.where(phase < 0, -1, 1) ** degree
    return np.asarray(np.sqrt(cutoff) * waves @ to_series, dtype=np.complex64)


def detector_blur(
    axis: int, reach: int, diffusion_um: float, spline_order: int = 0, pixels: int = 1
) -> Floats:
    """The matrix that applies charge diffusion, clocking and a box of `pixels` to values on `grid(reach)`.

    The outermost two pixels of the result are not to be trusted. With a `spline_order`, the result is the
    coefficients of the B-spline through the blurred values.
    """
    frequency = np.fft.rfftfreq(4096, 1 / OVERSAMPLING)
    response = np.exp(-2 * (np.pi * frequency * diffusion_um / PIXEL_UM[axis]) ** 2)
    response *= pixels * np.sinc(pixels * frequency) * np.sinc(frequency * CLOCKING_PIXELS[axis])
    response /= np.sinc(frequency / OVERSAMPLING) ** spline_order
    points = np.arange(2 * OVERSAMPLING * reach + 1)
    return np.asarray(np.fft.irfft(response)[np.subtract.outer(points, points)])
