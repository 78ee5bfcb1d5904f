"""Find the AC rate of least smear, by fitting a pseudo-hyperbola to the FWHM."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from streamcal.arrays import Floats
from streamcal.auxiliary.widths import BIN_PIXEL_S, FEWEST_WINDOWS, Curve
from streamcal.errors import StreamcalError

_FEWEST_BINS = 14  # two for each parameter
_FEWEST_ON_A_SIDE = 3
_LEAST_RISE = 4.0  # times the scatter of one bin
_CLIP_SIGMA = 5.0
# A, B, D, E, F and G trade off against one another almost freely. Fitting their logarithms keeps both
# brackets positive, and this weak pull towards the start, in pixels, keeps them finite. C is not pulled.
_PULL = 1e-3


@dataclass(frozen=True)
class Minimum:
    """The rate and its standard error in pixel/s; the fitted FWHM there, and the bins' scatter, in pixels."""

    rate: float
    error: float
    fwhm: float
    rms: float


def pseudo_hyperbola(rate: Floats, parameters: Floats) -> Floats:
    """(A + B x²)^(1/D) + (E + F x⁴)^(1/G) with x = rate − C, for C and the logarithms of A, B, D, E, F, G."""
    x, (a, b, d, e, f, g) = rate - parameters[0], np.exp(parameters[1:])
    return np.asarray((a + b * x**2) ** (1 / d) + (e + f * x**4) ** (1 / g))


def find_minimum(curve: Curve) -> Minimum:
    """Raises StreamcalError, without the device's name, if the curve does not show a minimum."""
    if len(curve.rate) < _FEWEST_BINS:
        raise StreamcalError(
            f"only {len(curve.rate)} bins of {BIN_PIXEL_S} pixel/s have {FEWEST_WINDOWS} good windows, and "
            f"the fit needs {_FEWEST_BINS}. Give 1,000 windows or more, spread over a whole revolution, with "
            "`zeta_dot` in mas/s."
        )
    rate, fwhm, weight = curve.rate, curve.fwhm, np.sqrt(curve.count / curve.count.mean())
    parameters, jacobian, residuals = _fit(rate, fwhm, weight)
    # The median absolute residual of a Gaussian is 0.674 σ.
    if not (kept := np.abs(residuals) <= _CLIP_SIGMA * np.median(np.abs(residuals)) / 0.674).all():
        rate, fwhm, weight = rate[kept], fwhm[kept], weight[kept]
        parameters, jacobian, residuals = _fit(rate, fwhm, weight)
    centre, spare = float(parameters[0]), max(len(rate) - len(parameters), 1) / len(rate)
    rms = float(np.sqrt(np.mean((residuals / weight) ** 2) / spare))
    least = float(pseudo_hyperbola(np.array([centre]), parameters)[0])
    for side in (rate < centre, rate > centre):
        if side.sum() < _FEWEST_ON_A_SIDE or not np.sort(fwhm[side])[-2] - least > _LEAST_RISE * rms:
            raise StreamcalError(
                f"its AC rates, from {rate[0]:+.3f} to {rate[-1]:+.3f} pixel/s, do not bracket a minimum: "
                "the FWHM does not rise clearly on both sides. Give windows from a whole revolution."
            )
    # Colour matters more to a sharp image than to a smeared one, so each bin's own residual is its error.
    influence = np.linalg.pinv(jacobian)[0, : len(rate)]
    return Minimum(centre, float(np.sqrt(np.sum((influence * residuals) ** 2) / spare)), least, rms)


def _fit(rate: Floats, fwhm: Floats, weight: Floats) -> tuple[Floats, Floats, Floats]:
    """Levenberg-Marquardt: the parameters, the Jacobian there, and the bins' weighted residuals."""
    narrowest = np.argsort(fwhm)[: len(fwhm) // 4]
    centre, half = np.median(rate[narrowest]), np.median(fwhm[narrowest]) / 2
    slope = max(fwhm.max() - half, half) / np.abs(rate - centre).max() / 2
    start = np.array([centre, *np.log([half**2, slope**2, 2, half**4, slope**4, 4])])

    def residuals(parameters: Floats) -> Floats:
        misfit = np.nan_to_num(pseudo_hyperbola(rate, parameters) - fwhm, nan=1e3).clip(-1e3, 1e3)
        return np.concatenate([weight * misfit, _PULL * (parameters - start)[1:]])

    with np.errstate(all="ignore"):
        result = least_squares(residuals, start, method="lm", x_scale=1.0)
    return result.x, np.asarray(result.jac), result.fun[: len(rate)]
