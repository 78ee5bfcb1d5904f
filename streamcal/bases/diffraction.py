"""The generic basis for Gaia, from an ensemble of aberrated diffraction images."""

import numpy as np

from streamcal.arrays import Floats
from streamcal.bases.components import build_components
from streamcal.bases.files import compact
from streamcal.bases.projection import projector, sum_across, with_total
from streamcal.model.basis import Basis
from streamcal.model.functions import Functions
from streamcal.simulate import optics

_CORES = (10, 8)  # an 18 × 12 window, with the source off centre and trailed by 4.3 pixels across scan
_REACH = (32, 22)  # how much of the wings the tails are fitted to
_BINNED_PIXELS = 12
_COLOURS = 3  # stars drawn through each wavefront


def diffraction_basis(seed: int = 0, n_wavefronts: int = 1500) -> Basis:
    """An `lsf` entry of 38 components and a `psf` entry of 200."""
    rng = np.random.default_rng(seed)
    fits = [
        projector(Functions(core), optics.grid(reach - 2)) for core, reach in zip(_CORES, _REACH, strict=True)
    ]
    psfs = np.concatenate([_members(rng, fits) for _ in range(n_wavefronts)])
    psfs = np.concatenate([psfs, psfs[:, ::-1]])
    psfs = np.concatenate([psfs, psfs[:, :, ::-1]])
    lsfs = sum_across(psfs, _BINNED_PIXELS)
    mean_lsf, mean_psf = lsfs.mean(axis=0), psfs.mean(axis=0)
    psfs -= mean_psf
    return Basis({
        # AF1 has 12 samples along scan, and must be able to tell the leading 17 components apart.
        "lsf": compact(build_components(mean_lsf, lsfs - mean_lsf, 38, floor=0.03, focus=(6.0, 6.0))),
        "psf": compact(build_components(mean_psf, psfs, 200, floor=0.03, focus=(9.0, 6.0))),
    })  # fmt: skip


def _members(rng: np.random.Generator, fits: list[Floats]) -> Floats:
    wavefront = optics.random_wavefront(rng, rng.uniform(20, 70), falloff=rng.uniform(1, 2.5))
    # The shift components are right to first order only. With some tilt (6 nm is 0.05 pixel), the shape
    # components learn the rest.
    wavefront[1, 0], wavefront[0, 1] = rng.normal(0, 6, 2)
    intensity, _ = optics.images(wavefront, _REACH)
    spectra = optics.spectral_weights(rng.uniform(1.08, 1.9, _COLOURS), rng.normal(0, 0.5, _COLOURS))
    diffusion_um = rng.uniform(3, 5)
    trusted = slice(2 * optics.OVERSAMPLING, -2 * optics.OVERSAMPLING)
    al, ac = (fits[axis] @ optics.detector_blur(axis, _REACH[axis], diffusion_um)[trusted] for axis in (0, 1))
    return with_total(al @ np.tensordot(spectra.astype(np.float32), intensity, 1) @ ac.T, 1.0)
