"""A solution in PSFEx's format: images that are the coefficients of a polynomial in x and y."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.io import fits

from streamcal.arrays import Floats
from streamcal.exports.fits import describe_origin, describe_values, file_content, table_header, table_of
from streamcal.exports.grid import position_names, require_pixels, to_image_axes, to_pixels
from streamcal.figures.widths import view
from streamcal.model.estimate import Estimate, fine_images, model_of
from streamcal.model.windows import Windows

MAX_DEGREE = 10  # SExtractor reads no higher one
# Shares of the peak. The degree rises until the first is met, which leaves room under the second for the
# reader's interpolation.
_AIM, _PROMISE = 0.001, 0.004
_N_POINTS = 23  # along each axis: about twice what the highest degree needs
# Readers interpolate with Lanczos kernels, which are good to 0.1 % at this many points to a Gaussian's σ.
_POINTS_A_SIGMA = 3.2
_MAX_OVERSAMPLE = 8


@dataclass(frozen=True)
class Polynomial:
    """`Model.amplitudes` for each of 1, x, x², …, y, xy, …, where x is (pixel − zero) / scale.

    Attributes
    ----------
    error : float
        The worst, as a share of the peak.
    zero, scale : (2,) array
        For x and y, in pixels from 0.
    windows : Windows
        The rates, for each term.
    oversample : int
        What the sharpest profile needs.
    fixed : dict
        The values of all that does not vary.
    """

    degree: int
    error: float
    zero: Floats
    scale: Floats
    amplitudes: Floats
    windows: Windows
    oversample: int
    fwhm: float
    fixed: Mapping[str, float]
    scan: str

    def doubts(self) -> list[str]:
        if self.error <= _PROMISE:
            return []
        return [
            f"No polynomial up to degree {MAX_DEGREE} follows the model over the image: the .psf file is "
            f"off by up to {100 * self.error:.2g} % of the peak. The store itself has no such error."
        ]


def fit_polynomial(
    solution: Estimate, fixed: Mapping[str, float], given: Collection[str], scan: str
) -> Polynomial:
    """The lowest degree that follows the solution over the image. The `given` names do not vary."""
    model = model_of(solution)
    require_pixels(solution, "A .psf file")
    # Chebyshev points crowd towards the edges, where a least-squares polynomial would otherwise stray.
    nodes = np.polynomial.chebyshev.chebpts2(_N_POINTS) / 2
    shares = [mesh.ravel() for mesh in np.meshgrid(nodes, nodes)]
    where: dict[str, Any] = dict(fixed)
    zero, scale, varied = np.zeros(2), np.ones(2), []
    for axis, dependence in enumerate(position_names(solution, scan)):
        if dependence is not None and dependence.name not in given:
            ends = np.array([dependence.low, dependence.high])
            pixels = to_pixels(solution, dependence.name, ends, scan)
            zero[axis], scale[axis] = pixels.mean(), np.ptp(pixels)
            where[dependence.name] = ends.mean() + shares[axis] * np.diff(ends) * np.sign(np.diff(pixels))
            varied.append(dependence.name)
        else:
            shares[axis][:] = 0
    windows, _ = model.windows(where | {"source_al": np.zeros(_N_POINTS**2)})
    amplitudes = model.amplitudes(solution.coefficients, windows)
    flat = amplitudes.reshape(len(windows), -1)
    # The profile is linear in the amplitudes, so one image for each serves every point.
    each = np.eye(flat.shape[1]).reshape(-1, *amplitudes.shape[1:])
    images = model.profiles().evaluate(windows[np.zeros(len(each), np.intp)].records, each)
    profiles = flat @ images
    peaks, fits_tried = profiles.max(axis=1), []
    for degree in range(MAX_DEGREE + 1):
        terms = _terms(shares[0], shares[1], degree)
        found = np.linalg.lstsq(terms / peaks[:, None], flat / peaks[:, None])[0]
        # An axis that does not vary has no range to scale it by, and its powers would magnify any rounding.
        found[~terms.any(axis=0)] = 0
        error = np.max(np.abs(terms @ (found @ images) - profiles).max(axis=1) / peaks)
        fits_tried.append((float(error), degree, found))
        if error < _AIM:
            break
    error, degree, found = min(fits_tried, key=lambda tried: tried[0])
    geometry = model.spec.geometry
    stamps = (profiles / peaks[:, None]).reshape(-1, geometry.n_al, geometry.n_ac)
    bend = max(float(np.abs(np.diff(stamps, 2, axis)).max(initial=1e-3)) for axis in (1, 2))
    # A Gaussian's second difference at its peak is 2 (1 − exp(−1 / 2σ²)).
    sigma = math.sqrt(-0.5 / math.log(max(1 - bend / 2, 1e-3)))
    found = found.reshape(-1, *amplitudes.shape[1:])
    oversample = min(max(math.ceil(_POINTS_A_SIGMA / sigma), 2), _MAX_OVERSAMPLE)
    rest = {name: value for name, value in fixed.items() if name not in varied}
    fwhm = view(solution, rest).fwhm()
    return Polynomial(degree, error, zero, scale, found, windows[: len(found)], oversample, fwhm, rest, scan)


def encode_psfex(solution: Estimate, polynomial: Polynomial, oversample: int | None) -> bytes:
    """The file's content. By default the sampling follows the profile's sharpness."""
    oversample = polynomial.oversample if oversample is None else oversample
    images = fine_images(model_of(solution), polynomial.amplitudes, polynomial.windows, oversample)
    planes = _with_wings(to_image_axes(images, polynomial.scan), oversample)
    header = table_header("PSF_DATA", {"PSF_MASK": f"{planes.size}E"}, 4 * planes.size, 1)
    header["TDIM1"] = str(planes.shape[::-1])
    header["LOADED"] = solution.n_used + solution.n_rejected, "stars of the interval"
    header["ACCEPTED"] = solution.n_used, "those that were fitted"
    header["CHI2"] = solution.chi2 / solution.dof if solution.dof > 0 else 0.0, "a degree of freedom"
    header["POLNAXIS"] = 2
    for axis, name in enumerate(("X_IMAGE", "Y_IMAGE")):
        header[f"POLGRP{axis + 1}"], header[f"POLNAME{axis + 1}"] = 1, name
        header[f"POLZERO{axis + 1}"] = polynomial.zero[axis] + 1, "the first pixel is 1"
        header[f"POLSCAL{axis + 1}"] = polynomial.scale[axis]
    header["POLNGRP"], header["POLDEG1"] = 1, polynomial.degree
    if math.isfinite(polynomial.fwhm):
        header["PSF_FWHM"] = polynomial.fwhm, "pixels, at the centre"
    header["PSF_SAMP"] = 1 / oversample, "pixels between points"
    header["PSFNAXIS"] = 3
    for axis, length in enumerate(planes.shape[::-1], 1):
        header[f"PSFAXIS{axis}"] = length
    primary = fits.PrimaryHDU()
    describe_origin(primary.header, solution)
    describe_values(primary.header, polynomial.fixed)
    return file_content([primary, table_of(header, planes.astype(">f4").tobytes())])


def _terms(x: Floats, y: Floats, degree: int) -> Floats:
    return np.column_stack([x**i * y**j for j in range(degree + 1) for i in range(degree + 1 - j)])


def _with_wings(planes: Floats, oversample: int) -> Floats:
    """Put the flux that lies outside the window into a margin, falling as r⁻⁴.

    GalSim scales the image to unit flux and SExtractor does not, so they agree only if it has unit flux.
    """
    margin = oversample * max(2, min(planes.shape[1:]) // (5 * oversample))
    padded = np.pad(planes, ((0, 0), (margin, margin), (margin, margin)))
    y, x = (np.linspace(-1, 1, length) for length in padded.shape[1:])
    wings = np.maximum(np.add.outer(y**2, x**2), 1e-3) ** -2
    wings[margin:-margin, margin:-margin] = 0
    missing = (np.arange(len(planes)) == 0) * oversample**2 - planes.sum(axis=(1, 2))
    return np.asarray(padded + missing[:, None, None] * wings / wings.sum())
