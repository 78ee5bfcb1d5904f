"""One CCD seen through one telescope: its own optics, tabulated over colour and column."""

import functools
import zlib

import numpy as np
from numpy.polynomial import chebyshev
from scipy.special import expit

from streamcal.arrays import Array, Floats
from streamcal.simulate import optics

SPLINE_ORDER = 6  # on three knots a pixel, a quintic moves an image by under 1e-4 pixel
NU_EFF_RANGE = (1.05, 2.0)
MU_RANGE = (14.0, 1979.0)
BINNED_PIXELS = 12
FOCUS_STEP_NM = 5.0  # tables are made at multiples of this, and mixed

_COLOUR_NODES, _COLUMN_NODES = chebyshev.chebpts1(5), chebyshev.chebpts1(4)
_LAST_LINE = 4500
_EDGE = 2  # pixels at the edge of a table that the detector's blur does not get right
_TABLES_KEPT = 8


def across(mu: Floats) -> Floats:
    """Columns, scaled to run from -1 to 1 over the CCD."""
    return np.interp(mu, MU_RANGE, (-1.0, 1.0))


def node_weights(nu_eff: Floats, mu: Floats) -> Array:
    """The (n, n_nodes) weights that interpolate a table to each colour and column."""
    colour = _lagrange(np.interp(nu_eff, NU_EFF_RANGE, (-1.0, 1.0)), len(_COLOUR_NODES))
    column = _lagrange(across(mu), len(_COLUMN_NODES))
    return (column[:, :, None] * colour[:, None, :]).reshape(len(mu), -1).astype(np.float32)


def _lagrange(position: Floats, count: int) -> Floats:
    return np.vander(position, count) @ _from_nodes(count)


@functools.cache
def _from_nodes(count: int) -> Floats:
    return np.linalg.inv(np.vander(chebyshev.chebpts1(count))).astype(float)


class Device:
    """Everything here follows from the two names, and not from the seed of a simulation.

    Parameters
    ----------
    name : str
        Such as ROW2-AF4.
    twins : list of [TYPE-01 name, TYPE-02 name]
    """

    def __init__(self, fov: int, name: str, twins: list[list[str]]) -> None:
        known = {twin: half + 1 for pair in twins for half, twin in enumerate(pair)}
        self.type = known.get(name, 1 + zlib.crc32(name.encode()) % 2)
        self._diffusion_um = _generator(name).uniform(3.3, 4.7)
        rng = _generator(f"FOV{fov}-{name}")
        # The CCDs behind one telescope share most of their aberration. At about 45 nm it is like Gaia's.
        self._wavefront = optics.random_wavefront(_generator(f"FOV{fov}"), 38.0)
        self._wavefront += optics.random_wavefront(rng, 24.0)
        self._by_column = optics.random_wavefront(rng, 7.0), optics.random_wavefront(rng, 2.5)
        self._by_focus = optics.random_wavefront(rng, 0.4)
        # Defocus is a paraboloid, of which the pupil's short side sees little. Its sign is that of the
        # defocus already there, so that a change is never hidden at the flat top of best focus.
        defocus = np.copysign(1.0, self._wavefront[2, 0])
        self._by_focus[2, 0] = defocus
        self._by_focus[0, 2] = defocus * (optics.PUPIL_M[1] / optics.PUPIL_M[0]) ** 2
        self._by_focus /= np.linalg.norm(self._by_focus)
        self._tables: dict[tuple[int, tuple[int, int]], tuple[Array, Array]] = {}

    def thinness(self, line: Floats, mu: Floats) -> Floats:
        """From 0 at the wafer's centre to 1 in the CCD's far corners, for each column and TDI line.

        TYPE-01 has the wafer's centre at the serial register (line 1), and TYPE-02 at the other end.
        """
        distance = line / _LAST_LINE if self.type == 1 else 1 - line / _LAST_LINE
        return np.outer(0.8 + 0.2 * across(mu) ** 2, (np.cosh(2.5 * distance) - 1) / (np.cosh(2.5) - 1))

    def tables(self, focus_step: int, reach: tuple[int, int]) -> tuple[Array, Array]:
        """Coefficients of B-splines on `optics.grid(reach)`, at each node of `node_weights`.

        Returns
        -------
        psf : (n_nodes, n_al, 2, n_ac) float32 array
            At full thickness, and the change from that at a thinness of 1.
        lsf : (n_nodes, n_al, 3, 1) float32 array
            The same two, and the change for each pixel of the source's AC location.
        """
        key = focus_step, reach
        found = self._tables.pop(key, None) or self._build(focus_step, reach)
        # Time runs forward, so a stream is done with all but the neighbouring steps.
        recent = [item for item in self._tables.items() if abs(item[0][0] - focus_step) <= 1]
        self._tables = dict([*recent[1 - _TABLES_KEPT :], (key, found)])
        return found

    def _build(self, focus_step: int, reach: tuple[int, int]) -> tuple[Array, Array]:
        padded = reach[0] + _EDGE, reach[1] + _EDGE
        wavefront = self._wavefront + focus_step * FOCUS_STEP_NM * self._by_focus
        linear, quadratic = self._by_column
        found = [optics.images(wavefront + x * linear + x**2 * quadratic, padded) for x in _COLUMN_NODES]
        intensity = np.array([image.reshape(len(image), -1) for image, _ in found])
        marginal = np.array([marginal for _, marginal in found])
        trusted = slice(_EDGE * optics.OVERSAMPLING, -_EDGE * optics.OVERSAMPLING)
        psfs, lsfs = [], []
        # Thin silicon lets red light through, and gives the charge less room to spread.
        for thin, diffusion_um in ((False, self._diffusion_um), (True, 0.85 * self._diffusion_um)):
            spectra = _spectra(thin)
            al, ac = (
                optics.detector_blur(axis, padded[axis], diffusion_um, SPLINE_ORDER)[trusted].astype(
                    np.float32
                )
                for axis in (0, 1)
            )
            blurred = al @ (spectra @ intensity).reshape(-1, al.shape[1], ac.shape[1])
            psfs.append(blurred @ ac.T)
            strips = _strips(padded[1], diffusion_um)
            lsfs.append(blurred @ strips / ((spectra @ marginal) @ strips).reshape(-1, 1, 3))
        psf = np.stack([psfs[0], psfs[1] - psfs[0]], axis=2)
        low, centred, high = np.moveaxis(lsfs[0], -1, 0)
        lsf = np.stack([centred, lsfs[1][..., 1] - centred, (high - low) * optics.OVERSAMPLING / 2], axis=2)
        return psf, lsf[..., None].astype(np.float32)


def _generator(name: str) -> np.random.Generator:
    return np.random.default_rng(list(name.encode()))


@functools.cache
def _spectra(thin: bool) -> Array:
    weights = optics.spectral_weights(np.interp(_COLOUR_NODES, (-1, 1), NU_EFF_RANGE))
    weights = weights * (1 - thin * 0.4 * expit((1e3 / optics.WAVENUMBERS - 800) / 60))
    return np.asarray(weights / weights.sum(axis=1, keepdims=True), dtype=np.float32)


def _strips(reach: int, diffusion_um: float) -> Floats:
    """(n_ac, 3) weights that bin a 1D window, for a source one grid step below, at and above its centre."""
    strip = optics.detector_blur(1, reach, diffusion_um, pixels=BINNED_PIXELS)
    centre = len(strip) // 2
    return strip[:, [centre + 1, centre, centre - 1]]
