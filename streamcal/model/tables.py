"""The quadrature over the exposure, and the components as the tables that the kernels slide over."""

import functools

import numpy as np
from numpy.polynomial import legendre

from streamcal._ext.design import Design
from streamcal._ext.profile import SPARE
from streamcal._ext.sampler import Sampler, Table
from streamcal._ext.simd import zeros
from streamcal._ext.stencil import Sampling
from streamcal.arrays import Floats
from streamcal.model.basis import Components
from streamcal.model.functions import Functions
from streamcal.model.spec import MAX_SMEAR_PIXELS, Exposure, Geometry

LANES = 8  # columns in a tile; ext/simd.h shows the layout


def quadrature(exposure: Exposure) -> tuple[Floats, Floats]:
    """Gauss-Legendre TDI lines τ_k, in the order of the exposure, and weights w_k that add up to 2."""
    nodes, weights = legendre.leggauss(exposure.n_nodes)
    return 1 + (1 - nodes) * (exposure.last_line - 1) / 2, weights


def tau_polynomials(exposure: Exposure | None, lines: Floats | float, order: int) -> Floats:
    """(lines, order): Legendre polynomials over the gate's range."""
    position = lines if exposure is None else 2 * (lines - 1) / (exposure.last_line - 1) - 1
    return np.asarray(legendre.legvander(position, order - 1), dtype=float)


def sampling(geometry: Geometry, exposure: Exposure | None, tau_order: int) -> Sampling:
    if exposure is None:
        lags, weights, seconds = np.zeros(1), np.ones((1, 1)), 0.0
    else:
        lines, plain = quadrature(exposure)
        if geometry.kind == "lsf":  # integrated exactly, between the two ends
            lines, plain = np.array([exposure.last_line, 1.0]), np.ones(2)
        seconds = exposure.seconds
        lags = (exposure.fiducial_line - lines) / (1 - exposure.last_line) * seconds
        weights = np.ascontiguousarray(plain[:, None] / 2 * tau_polynomials(exposure, lines, tau_order))
    shape = geometry.n_al, geometry.n_ac, geometry.bin_al, geometry.bin_ac
    return Sampling(*shape, lags, weights, seconds, MAX_SMEAR_PIXELS)


def design(components: Components, count: int, geometry: Geometry, grid: Sampling) -> Design:
    return Design(grid, _tiled(components, count, geometry, grid.reach_al, grid.reach_ac))


@functools.lru_cache(maxsize=32)
def planes(components: Components, count: int, geometry: Geometry, reach_al: int, reach_ac: int) -> Floats:
    """The table for `Profiles`: the mean and `count` components, each summed over a sample's pixels."""
    table = _binned(components.al, reach_al, geometry.bin_al) @ components.alpha[: count + 1]
    if components.ac is not None:
        table = table @ _binned(components.ac, reach_ac, geometry.bin_ac).T
    return np.pad(table.reshape(count + 1, -1), ((0, 0), (0, SPARE)))


def sampler(components: Components, count: int, geometry: Geometry, grid: Sampling) -> Sampler:
    """A new evaluator in single precision, for one thread's fits."""
    return Sampler(grid, _single(components, count, geometry, grid.reach_al, grid.reach_ac))


@functools.lru_cache(maxsize=32)
def _single(components: Components, count: int, geometry: Geometry, reach_al: int, reach_ac: int) -> Table:
    flat = planes(components, count, geometry, reach_al, reach_ac)[:, :-SPARE]
    if geometry.kind == "lsf":
        return Table(flat[:, None], 2 * geometry.bin_al)
    return Table(flat.reshape(len(flat), 2 * reach_al, -1), 2 * geometry.bin_ac)


@functools.lru_cache(maxsize=64)
def _tiled(components: Components, count: int, geometry: Geometry, reach_al: int, reach_ac: int) -> Floats:
    flat = planes.__wrapped__(components, count, geometry, reach_al, reach_ac)[:, :-SPARE]
    lanes = np.zeros(((count // LANES + 1) * LANES, flat.shape[1]))
    lanes[:count], lanes[-1] = flat[1:], flat[0]
    table = zeros((len(lanes) // LANES, flat.shape[1], LANES))
    table[...] = lanes.reshape(len(table), LANES, -1).transpose(0, 2, 1)
    return table


def _binned(functions: Functions, reach: int, binning: int) -> Floats:
    """Coefficients of the sum over `binning` pixels, as a function of the first pixel's position."""
    wide = functions.quartic_coefficients(reach + 2 * binning)[2 * binning :]
    return np.asarray(sum(wide[2 * pixel : 2 * pixel + 2 * reach] for pixel in range(binning)))
