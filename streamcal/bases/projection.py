"""Between sampled profiles and their coefficients `alpha`."""

import functools
import math

import numpy as np

from streamcal.arrays import Array, Floats
from streamcal.model.functions import Functions


def functions_of(size: int) -> Functions:
    """The 1D functions along an axis of `alpha` that has this length."""
    return Functions((size - 3) // 4)


def projector(functions: Functions, positions: Floats) -> Floats:
    """The (n_functions, n_positions) matrix that fits samples along one axis.

    The positions must be evenly spaced, closer than half a pixel, and reach a few pixels beyond the core.
    """
    # With these weights a tail takes the flux of the wing that it stands for, not the height of its start.
    root_weight = np.maximum(np.abs(positions) / (functions.core + 0.5), 1.0)
    return np.asarray(np.linalg.pinv(functions.values(positions) * root_weight[:, None]) * root_weight)


def project(samples: Array, positions: tuple[Floats, ...], cores: tuple[int, ...]) -> Floats:
    """The `alpha`, adding up to 1, of pixel-integrated profiles of unit flux.

    Parameters
    ----------
    samples : (..., n_al) or (..., n_al, n_ac) array
    positions, cores : one for each axis
        The pixel positions of the samples, as `projector` needs them, and the half-width of the core.

    Returns
    -------
    (..., n_al_functions, n_ac_functions or 1) array
    """
    fits = [projector(Functions(core), axis) for core, axis in zip(cores, positions, strict=True)]
    return with_total(fits[0] @ (samples @ fits[1].T if len(fits) == 2 else samples[..., None]), 1.0)


def with_total(alpha: Floats, total: float) -> Floats:
    """A copy in which the tails make up whatever each profile lacks of `total`.

    Only the outermost functions change (for a PSF, the four corners), which a window hardly sees.
    """
    result = np.array(alpha, dtype=float)
    outermost = result[..., :: alpha.shape[-2] - 1, :: max(alpha.shape[-1] - 1, 1)]
    outermost += (total - alpha.sum(axis=(-2, -1), keepdims=True)) / math.prod(outermost.shape[-2:])
    return result


def sum_across(alpha: Floats, pixels: int) -> Floats:
    """The LSFs, of unit flux, that binning the central `pixels` across scan makes of PSFs."""
    strip = functions_of(alpha.shape[-1]).values(np.arange(pixels) - (pixels - 1) / 2).sum(axis=0)
    summed = alpha @ strip[:, None]
    return np.asarray(summed / summed.sum(axis=-2, keepdims=True))


def inner_products(left: Floats, right: Floats) -> Floats:
    """The integrals of products of profiles: (m, i, j) and (n, i, j) give (m, n)."""
    weighted = _gram(right.shape[1]) @ right @ _gram(right.shape[2])
    return np.tensordot(left, weighted, axes=((1, 2), (1, 2)))


def derivatives(alpha: Floats) -> Floats:
    """The nearest profiles to the derivatives of one profile: AL, then AC for a PSF."""
    slopes = [_differentiator(alpha.shape[0]) @ alpha]
    if alpha.shape[1] > 1:
        slopes.append(alpha @ _differentiator(alpha.shape[1]).T)
    return np.array(slopes)


def _quadrature(functions: Functions) -> tuple[Floats, Floats]:
    """Nodes and weights, exact for products of the functions, that miss only 10⁻³ of a tail's square."""
    nodes, weights = np.polynomial.legendre.leggauss(5)
    centres = np.arange(-20 * functions.core, 20 * functions.core) / 2 + 0.25
    return np.add.outer(centres, nodes / 4).ravel(), np.tile(weights / 4, len(centres))


@functools.lru_cache(maxsize=16)
def _gram(size: int) -> Floats:
    if size == 1:
        return np.ones((1, 1))
    nodes, weights = _quadrature(functions_of(size))
    values = functions_of(size).values(nodes)
    return values.T * weights @ values


@functools.lru_cache(maxsize=16)
def _differentiator(size: int) -> Floats:
    """Least squares under the constraint that a derivative holds no flux."""
    functions = functions_of(size)
    nodes, weights = _quadrature(functions)
    free = np.linalg.solve(_gram(size), functions.values(nodes).T * weights @ functions.derivatives(nodes))
    cheapest = np.linalg.solve(_gram(size), np.ones(size))
    return np.asarray(free - np.outer(cheapest / cheapest.sum(), free.sum(axis=0)))
