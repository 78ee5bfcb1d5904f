"""What a fit's χ² means: its flags, and whether a second source is real."""

import enum

import numpy as np

from streamcal._ext import fit as kernel
from streamcal.arrays import Array, Floats
from streamcal.model.estimate import model_of
from streamcal.solution import Solution

_LEAST_SIGNAL_TO_NOISE = 4
_POOR_SIGMA = 6
# The χ² for each electron that the profile's own error may add: a calibrated one's, and the mean profile's.
_MISFIT, _MEAN_MISFIT = 0.002, 0.2
# A calibration that fits worse than this is itself at fault, and must not excuse the windows.
_MOST_EXCUSE = 2
# A generic basis leaves a bright star up to this χ² for each electron, over the square of the `misfit`, and
# up to so many times the χ² of the calibration's average window.
_PER_MISFIT, _SPREAD = 60, 3.5

# Noise lets a second source lower χ² by this much in about one window of ten thousand.
_CHANCE = 25
# The part of the profile's error that a second source can take up, as χ² for each electron. It is that of a
# profile which is off by about 0.15 % of its peak, and for a weak solution by 1 %.
_MIMICKED, _WEAK_MIMICKED = 0.0005, 0.02
# Fitted as a star, a cosmic ray leaves a χ² of one or more for each of its electrons.
_UNLIKE_A_STAR = 0.5
_EDGE_PIXELS = 1.5


class Flags(enum.IntFlag):
    """The bits of the `flags` column. Zero is a clean fit."""

    CLAMPED = 1
    """A dependence was outside its range, and the nearest limit was used."""
    NOT_CONVERGED = 2
    NO_SOLUTION = 4
    """The calibration has nothing for this unit and time. Nothing was fitted."""
    POOR_FIT = 8
    """χ² is beyond both noise and the profile's own error, as for a double star."""
    NO_SOURCE = 16
    """The flux is not significant, or could not be fitted."""
    BAD_ROW = 32
    """The row could not be read as a window. Nothing was fitted."""
    AT_EDGE = 64
    """The second source is so near the edge that it may be the wing of a star outside the window."""


def flags_of(solution: Solution, single: Floats, kept: Floats) -> Array:
    """From the kernel's results for one source, and those that are reported."""
    flux, error = single[:, kernel.FLUX], single[:, kernel.N_PARAMETERS + kernel.FLUX]
    # A close pair's two fluxes can be ill known while their sum is certain.
    blank = ~(flux > _LEAST_SIGNAL_TO_NOISE * error) & np.isnan(kept[:, kernel.FLUX_2])
    poor = kept[:, kernel.CHI2] > _most_chi2(solution, kept)
    stuck = kept[:, kernel.OUTCOME] == kernel.NOT_CONVERGED
    inner = np.subtract(model_of(solution).spec.geometry.half_extent, _EDGE_PIXELS)
    at_edge = (np.abs(kept[:, [kernel.AL_2, kernel.AC_2]]) > inner).any(axis=1)
    found = {Flags.NOT_CONVERGED: stuck, Flags.POOR_FIT: poor, Flags.NO_SOURCE: blank, Flags.AT_EDGE: at_edge}
    return np.asarray(sum(int(flag) * where for flag, where in found.items()))


def is_pair(solution: Solution, single: Floats, pair: Floats) -> Array:
    """Where a second source explains more than noise, the profile's own error or a cosmic ray could."""
    gain = single[:, kernel.CHI2] - pair[:, kernel.CHI2]
    mimicked = _WEAK_MIMICKED if solution.status == "weak" else _MIMICKED
    if not solution.coefficients.any():
        mimicked = _MEAN_MISFIT
    # A relative error ε all over the profile gives a χ² of one to three times ε² for each electron.
    mimicked += 2 * (solution.misfit or 0) ** 2
    # An error of the profile takes many shapes, and a second source takes up only a few. So what the pair
    # leaves beyond noise shows how wrong the profile is for this very star.
    left = np.maximum(pair[:, kernel.CHI2] - pair[:, kernel.DOF], 0)
    beyond_doubt = gain > _CHANCE * _usual_chi2(solution) + mimicked * single[:, kernel.FLUX] + left
    like_a_star = pair[:, kernel.CHI2] < _most_chi2(solution, pair) + _UNLIKE_A_STAR * pair[:, kernel.FLUX_2]
    return np.asarray(beyond_doubt & like_a_star & ~(single[:, kernel.CHI2_RAY] < pair[:, kernel.CHI2]))


def _usual_chi2(solution: Solution) -> float:
    """The χ² a degree of freedom that the calibration's own windows had, or 1 if that is more."""
    return max(solution.chi2 / solution.dof, 1) if solution.dof > 0 else 1


def _most_chi2(solution: Solution, results: Floats) -> Floats:
    """The χ² beyond which a fit is poor."""
    dof, flux = results[:, kernel.DOF], results[:, kernel.FLUX] + np.nan_to_num(results[:, kernel.FLUX_2])
    misfit = _MISFIT if solution.coefficients.any() else _MEAN_MISFIT
    excuse = min(_usual_chi2(solution), _MOST_EXCUSE)
    allowance = misfit * flux
    # Where the windows' own errors were allowed for and the verdict was good, the misfit is the basis's.
    if solution.misfit and solution.background_scatter is not None and not solution.poor_fit:
        own = np.minimum(_PER_MISFIT * solution.misfit**2 * flux, _SPREAD * (_usual_chi2(solution) - 1) * dof)
        allowance = np.maximum(allowance, own)
    return np.asarray(excuse * (dof + _POOR_SIGMA * np.sqrt(2 * dof)) + allowance)
