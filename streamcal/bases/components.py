"""From a mean profile and deviations from it to shift and shape components."""

import numpy as np

from streamcal.arrays import Floats
from streamcal.bases.projection import derivatives, functions_of, inner_products, with_total
from streamcal.errors import StreamcalError
from streamcal.model.basis import Components

SHIFT_SCALE_PIXELS = 0.1
# Eigenvalues are good to 1e-16 of the largest, so a direction with less than 1e-6 of its rms is rounding.
_SMALLEST_VARIANCE = 1e-12


def build_components(
    mean_alpha: Floats,
    deviations: Floats,
    count: int,
    *,
    spare: int = 0,
    floor: float = 0.01,
    focus: tuple[float, float] | None = None,
) -> Components:
    """Shift components, then the principal components of what the shifts leave of the deviations.

    Parameters
    ----------
    mean_alpha : (n_al_functions, n_ac_functions or 1) array
    deviations : (n_profiles, n_al_functions, n_ac_functions or 1) array
        Profiles less the mean. The tails make up any error in the totals, of these and of the mean.
    count : int
        Components wanted, the shifts included.
    spare : int
        Go on past `count` up to this many, as far as the profiles have more directions.
    floor : float
        The metric weighs a sample by 1 / (mean + floor × peak), as photon noise over a background would.
    focus : (AL, AC) pixels, optional
        Samples farther than this from the centre count for less, so that the leading components are ones
        that a small window can see.

    Returns
    -------
    Components
        A shape component is as large as the mean in the metric, so its scale is a fraction of the mean.
    """
    if not (np.isfinite(mean_alpha).all() and np.isfinite(deviations).all()):
        raise StreamcalError("The profiles for a basis are not all finite. Leave out the failed solutions.")
    mean = with_total(mean_alpha, 1.0)
    shifts = derivatives(mean)
    metric = _Metric(mean, floor, focus)
    wanted = max(count, spare) - len(shifts)
    own = without(shifts, with_total(deviations, 0.0)) / np.sqrt(max(len(deviations), 1))
    shapes, scales = _principal(own, metric, wanted)
    if len(shifts) + len(shapes) < count:
        raise StreamcalError(
            f"{count} components were asked for, but the profiles span {len(shifts) + len(shapes)}. "
            "Change `components` in the instrument, or build the basis from more varied profiles."
        )
    # The weakest components magnify the rounding of the first projection a millionfold.
    shapes = without(shifts, with_total(shapes, 0.0))
    return Components(
        np.concatenate([mean[None], shifts, shapes]),
        np.concatenate([np.full(len(shifts), SHIFT_SCALE_PIXELS), scales]),
    )


class _Metric:
    """Turns profiles into vectors whose dot product is noise-weighted, and in which the mean has length 1."""

    def __init__(self, mean: Floats, floor: float, focus: tuple[float, float] | None) -> None:
        self._values = [np.ones((1, 1)), np.ones((1, 1))]
        attention = [np.ones(1), np.ones(1)]
        for axis, size in enumerate(mean.shape):
            if size > 1:
                functions = functions_of(size)
                # Not every half pixel: there, the spline with alternating coefficients would be unseen.
                positions = np.arange(-3 * functions.core - 9, 3 * functions.core + 10) / 3
                self._values[axis] = functions.values(positions)
                attention[axis] = 1 / (1 + (positions / (focus[axis] if focus else np.inf)) ** 8)
        image = self._values[0] @ mean @ self._values[1].T
        self._root_weight = np.sqrt(np.outer(*attention) / (np.maximum(image, 0) + floor * image.max()))
        self._root_weight /= np.linalg.norm(image * self._root_weight)

    def __call__(self, alpha: Floats) -> Floats:
        images = self._values[0] @ alpha @ self._values[1].T
        images *= self._root_weight
        return images.reshape(len(alpha), self._root_weight.size)


def without(shifts: Floats, profiles: Floats) -> Floats:
    """Project out the span of the shifts, which need not be orthogonal to each other."""
    amounts = np.linalg.solve(inner_products(shifts, shifts), inner_products(profiles, shifts).T)
    return profiles - np.tensordot(amounts.T, shifts, 1)


def _principal(profiles: Floats, metric: _Metric, count: int) -> tuple[Floats, Floats]:
    """Up to `count` orthonormal combinations of the profiles, and the root sum square along each."""
    if count <= 0 or len(profiles) == 0:
        return profiles[:0], np.zeros(0)
    if len(profiles) > profiles[0].size:
        # A triangle with the same sums of products stands in for a long ensemble.
        triangle = np.asarray(np.linalg.qr(profiles.reshape(len(profiles), -1), mode="r"))
        profiles = triangle.reshape(-1, *profiles.shape[1:])
    vectors = metric(profiles)
    variances, mixes = np.linalg.eigh(vectors @ vectors.T)
    real = np.flatnonzero(variances > _SMALLEST_VARIANCE * max(variances[-1], 1e-8))[::-1][:count]
    scales = np.sqrt(variances[real])
    shapes = np.tensordot((mixes[:, real] / scales).T, profiles, 1)
    # LAPACK leaves the signs open. The ramp breaks the tie between the two lobes of an odd component.
    ramp = np.exp(np.linspace(-1, 1, profiles.shape[1])[:, None] + np.linspace(0, 1, profiles.shape[2]))
    signs = np.where((shapes**3 * ramp).sum(axis=(1, 2)) < 0, -1.0, 1.0)
    return shapes * signs[:, None, None], scales
