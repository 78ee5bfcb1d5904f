"""A generic basis for a telescope on the ground, from an ensemble of seeing profiles."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from streamcal.arrays import Array, Floats
from streamcal.bases.components import build_components
from streamcal.bases.files import compact
from streamcal.bases.projection import projector, sum_across, with_total
from streamcal.errors import StreamcalError
from streamcal.model.basis import Basis
from streamcal.model.functions import Functions
from streamcal.model.spec import Geometry

# A PSF entry grows as the square of the core: at 32 pixels, 137 kB a component.
_MAX_CORE = 32
_FWHM_LIMITS = (1.0, 24.0)

Need = tuple[Geometry, int]  # a window, and the number of components that its model uses
Transfer = Callable[[Floats], Floats]


def seeing_basis(
    fwhm: tuple[float, float], needs: Sequence[Need], seed: int = 0, n_profiles: int = 500
) -> Basis:
    """The entries that these windows need, for images whose FWHM in pixels lies in the range `fwhm`."""
    if not _FWHM_LIMITS[0] <= fwhm[0] < fwhm[1] <= _FWHM_LIMITS[1]:
        raise StreamcalError(
            f"`basis.seeing_fwhm` is {list(fwhm)}, but must lie within {_FWHM_LIMITS[0]:g} to "
            f"{_FWHM_LIMITS[1]:g} pixels. Check that it is not in arcseconds, or bin the images."
        )
    counts = {"lsf": 0, "psf": 0}
    for geometry, count in needs:
        counts[geometry.kind] = max(counts[geometry.kind], count)
    half_al, half_ac = np.max([geometry.half_extent for geometry, _ in needs], axis=0)
    cores = (core_for(half_al, fwhm[1]), core_for(half_ac, fwhm[1]))
    rng = np.random.default_rng(seed)
    plane = _Plane(cores, fwhm)
    psfs = np.array([plane.member(rng) for _ in range(max(n_profiles, 2 * counts["psf"]))])
    entries = {}
    for kind, spare in (("lsf", 40), ("psf", 120)):
        if counts[kind]:
            strip = max(geometry.bin_ac for geometry, _ in needs if geometry.kind == kind)
            profiles = psfs if kind == "psf" else sum_across(psfs, strip)
            mean = profiles.mean(axis=0)
            mean = (mean + mean[::-1]) / 2
            mean = (mean + mean[:, ::-1]) / 2
            entries[kind] = compact(
                build_components(mean, profiles - mean, counts[kind], spare=spare, floor=0.1)
            )
    return Basis(entries)


def core_for(half_window: float, widest_fwhm: float) -> int:
    """A core that covers the window, or else as much of it as holds more than smooth wings."""
    return math.ceil(min(max(half_window + 0.5, 1.5 * widest_fwhm, 4), max(4 * widest_fwhm, 12), _MAX_CORE))


class _Plane:
    """Draws profiles as transfer functions, on half the frequency plane, and turns them into `alpha`."""

    def __init__(self, cores: tuple[int, int], fwhm: tuple[float, float]) -> None:
        self._fwhm = fwhm
        # The transform repeats the image every `period` pixels.
        period = 4 * max(cores) + 2 * fwhm[1]
        count = math.ceil(period * min(1.0, 3.0 / fwhm[0]))
        self._al = (np.arange(count) + 0.5) / period
        self._ac = (np.arange(-count, count) + 0.5) / period
        self._frequency = np.add.outer(self._al, 1j * self._ac)
        self._to_alpha = []
        for core, frequency in zip(cores, (self._al, self._ac), strict=True):
            positions = np.arange(-3 * core - 12, 3 * core + 13) / 3
            waves = np.exp(2j * np.pi * np.outer(positions, frequency)) * np.sinc(frequency) / period
            self._to_alpha.append(projector(Functions(core), positions) @ waves)
        self._cores = [_kolmogorov, _gaussian, *(_moffat(beta) for beta in (2.5, 3.0, 4.0, 6.0))]
        self._halos = [_moffat(beta) for beta in (2.0, 3.0)]

    def member(self, rng: np.random.Generator) -> Floats:
        low, high = self._fwhm
        observed = low * (high / low) ** rng.uniform(-0.05, 1.05)
        fwhm = math.sqrt(observed**2 - 0.68**2)  # a pixel blurs as a Gaussian of FWHM 0.68 does
        frequency = self._frequency * fwhm
        stretch = _complex(rng, 0.06)
        shoulder, halo = rng.uniform(0, 0.25), rng.uniform(0, 0.06)
        # Each part has its own centre and ellipticity, so that the isophotes twist and crowd to one side.
        transfer = np.zeros_like(frequency)
        for share, width, profile in (
            (1 - shoulder - halo, 1.0, self._cores[rng.integers(len(self._cores))]),
            (shoulder, rng.uniform(1.4, 2.6), _gaussian),
            (halo, rng.uniform(2.0, 4.0), self._halos[rng.integers(len(self._halos))]),
        ):
            radius = width * np.abs(frequency + (stretch + _complex(rng, 0.04)) * frequency.conj())
            transfer += share * profile(radius) * self._moved(_complex(rng, 0.06 * width * fwhm))
        transfer *= _aberration(rng, frequency)
        transfer += rng.uniform(0, 0.3) * (self._knots(rng, fwhm) - transfer)
        transfer *= self._moved(-self._centroid(transfer, observed / 2.355))
        return with_total(2 * (self._to_alpha[0] @ transfer @ self._to_alpha[1].T).real, 1.0)

    def _moved(self, offset: complex) -> Array:
        return np.outer(
            np.exp(-2j * np.pi * self._al * offset.real), np.exp(-2j * np.pi * self._ac * offset.imag)
        )

    def _knots(self, rng: np.random.Generator, fwhm: float) -> Array:
        """A few sharp spots in the core: real optics leave finer structure than smooth profiles have."""
        shares = rng.dirichlet(np.ones(8))
        al, ac = (
            np.exp(-2j * np.pi * np.outer(axis, rng.normal(0, 0.25 * fwhm, len(shares))))
            for axis in (self._al, self._ac)
        )
        return np.asarray(al * shares @ ac.T * _kolmogorov(0.4 * fwhm * np.abs(self._frequency)))

    def _centroid(self, transfer: Array, sigma: float) -> complex:
        """The windowed centroid, which is the peak of the image smoothed by the window: Newton's method."""
        centre = 0j
        for _ in range(3):
            al, ac = (
                np.vander(2j * np.pi * axis, 3, increasing=True).T
                * np.sinc(axis)
                * np.exp(2j * np.pi * axis * offset - 2 * (np.pi * sigma * axis) ** 2)
                for axis, offset in ((self._al, centre.real), (self._ac, centre.imag))
            )
            slopes = (al @ transfer @ ac.T).real
            centre -= complex(slopes[1, 0] / slopes[2, 0], slopes[0, 1] / slopes[0, 2])
        return centre


def _aberration(rng: np.random.Generator, frequency: Array) -> Array:
    """What mild optics do to a transfer function. `frequency` is AL + i AC, in cycles a FWHM.

    Coma and trefoil bend the phase. Defocus and astigmatism change the modulus: beyond the width and
    ellipticity drawn elsewhere, with terms of the fourth order.
    """
    square = frequency.real**2 + frequency.imag**2
    second = frequency * frequency
    odd = (frequency * (_complex(rng, 0.4) * square + _complex(rng, 0.3) * second)).real
    even = (second * (_complex(rng, 0.3) * square + _complex(rng, 0.25) * second)).real
    even += rng.normal(0, 0.3) * square**2
    fifth = (frequency * second * second * _complex(rng, 0.2)).real
    return np.asarray(1 + (even + 1j * (odd + fifth)) / (1 + square**3))


def _complex(rng: np.random.Generator, sigma: float) -> complex:
    return complex(*rng.normal(0, sigma, 2))


# Transfer functions of round profiles whose FWHM is 1.


def _gaussian(frequency: Floats) -> Floats:
    return np.exp(-((np.pi * frequency) ** 2) / (4 * math.log(2)))


def _kolmogorov(frequency: Floats) -> Floats:
    return np.exp(-3.442 * (frequency / 0.976) ** (5 / 3))


def _moffat(beta: float) -> Transfer:
    from scipy.special import gamma, kv  # slow to import, and most commands build no basis

    # Tabulated, because Bessel functions would take ten times as long as all the rest.
    nodes = np.linspace(1e-4, 2, 2000) ** 2
    argument = np.pi * nodes / math.sqrt(2 ** (1 / beta) - 1)
    table = 2 * (argument / 2) ** (beta - 1) * kv(beta - 1, argument) / gamma(beta - 1)
    return lambda frequency: np.interp(frequency, nodes, table)
