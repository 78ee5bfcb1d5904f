"""Hold a solution against its interval's witnesses: how far is it off, and what is the likely cause?"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamcal.arrays import Floats
from streamcal.model.compiled import Model
from streamcal.model.refit import AC, AL, BACKGROUND, FLUX, Fits, Noise
from streamcal.model.windows import Windows
from streamcal.solving.witnesses import Findings

# A misfit is poor beyond this, and beyond what the error floor expects, but always beyond the most.
# The shipped basis leaves up to 2.1 % on Gaia's sharpest windows; shuffled colours leave 4.7 % or more.
_POOR, _BY_ERROR_FLOOR, _MOST = 0.03, 2.0, 0.08
_MIXTURE = 1 / 3
_LEAST_LIGHT, _MOST_LIGHT = 0.7, 1.05  # in the window: of the mean profile's, and of the flux
# Only the core is compared: in a faint star's wings, a slightly wrong variance would pass for misfit.
_CORE = 0.03
_VARIANCE_DOUBT = 0.2
_SUSPECTS = {
    "locations": (True, True, False, False),
    "fluxes": (False, False, True, False),
    "background": (False, False, False, True),
}


@dataclass(frozen=True, eq=False)
class Judge:
    """One solution, and how its windows were corrected."""

    model: Model
    coefficients: Floats
    read_noise: float
    findings: Findings

    def fitted(self, windows: Windows, also: Sequence[bool] = (False,) * 4) -> tuple[Windows, Floats]:
        """The windows with everything fitted anew that their table had wrong, and their profiles."""
        model, free = self.model, (self.findings.loose | also).tolist()
        amplitudes = model.amplitudes(self.coefficients, windows)
        if any(free) or np.isnan(windows.flux).any():
            noise = Noise(self.read_noise, slope=self.findings.noise_slope)
            windows = Fits.of(model.sampler(), amplitudes, windows, noise, free).applied(windows)
        return windows, model.profiles().evaluate(windows.records, amplitudes)

    def verdict(self, windows: Windows, lags: bool) -> dict[str, Any]:
        """A solution's columns. `lags` says that the interval's own solution would fit it much better."""
        residuals = self._residuals(windows)
        scatter = [None if math.isnan(one) else one for one in self.findings.scatter.tolist()]
        cause = None
        if residuals.least_power > min(max(_POOR, _BY_ERROR_FLOOR * self.findings.error_floor), _MOST) ** 2:
            cause = "time" if lags else self._cause(windows, residuals)
        elif self.findings.misfits > _MIXTURE and len(windows) >= 12:
            cause = "mixture"
        if self._has_impossible_light(windows):
            cause = "flux_scale"
        return {
            "misfit": math.sqrt(max(residuals.power, 0)),
            "poor_fit": cause,
            "al_scatter": scatter[AL],
            "ac_scatter": scatter[AC] if self.model.spec.n_shifts > 1 else None,
            "flux_scatter": None if np.isnan(windows.flux).all() else scatter[FLUX],
            "background_scatter": scatter[BACKGROUND],
            "background_offset": None if scatter[BACKGROUND] is None else self.findings.background_offset,
        }

    def _has_impossible_light(self, windows: Windows) -> bool:
        """Fluxes that are all wrong by one factor fit well, and leave the profile wrong by that factor."""
        if not len(windows := windows[~np.isnan(windows.flux)][:8]):
            return False
        amplitudes, profiles = self.model.amplitudes(self.coefficients, windows), self.model.profiles()
        light = profiles.evaluate(windows.records, amplitudes).sum() / len(windows)
        amplitudes[:, 1:] = 0
        usual = profiles.evaluate(windows.records, amplitudes).sum() / len(windows)
        return not _LEAST_LIGHT * usual < light < _MOST_LIGHT

    def _cause(self, windows: Windows, residuals: "_Residuals") -> str:
        freed = {name: self._residuals(windows, free).power for name, free in _SUSPECTS.items()}
        shapes = self._residuals(windows, (True,) * 4)
        if shapes.power < residuals.power / 5:
            return min(freed, key=freed.__getitem__)
        # What is left is shape. It may be the same in all windows, follow their fluxes, or do neither.
        levels = np.log(shapes.fluxes) - np.log(shapes.fluxes).mean()
        common = shapes.values.mean(axis=0)
        along = levels @ shapes.values / math.sqrt(len(levels) * (levels @ levels) + 1e-30)
        shares = np.array([common @ common, along @ along]) / np.mean(np.sum(shapes.values**2, axis=1))
        if shares.max() < 0.25 + 3 / len(levels):
            return "dependences"
        return "basis" if shares[0] > 2 * shares[1] else "brightness"

    def _residuals(self, windows: Windows, also: Sequence[bool] = (False,) * 4) -> "_Residuals":
        windows, profiles = self.fitted(windows, also)
        flux, variances = fit_flux(windows, profiles, self.read_noise)
        core = (profiles > _CORE * profiles.max(axis=1, keepdims=True)) & ~np.isnan(windows.samples)
        norms = flux * np.sqrt(np.sum(core * profiles**2, axis=1))
        good = norms > 0
        values = np.where(core, windows.samples - flux[:, None] * profiles, 0)[good] / norms[good, None]
        return _Residuals.of(values, (core * variances)[good] / norms[good, None] ** 2, flux[good])


@dataclass(frozen=True, eq=False)
class _Residuals:
    """`values` (windows, samples) are over the root sum square of their model.

    `power` is the mean of their sums of squares, less noise; `least_power` the least that it can be.
    """

    values: Floats
    fluxes: Floats
    power: float
    least_power: float

    @classmethod
    def of(cls, values: Floats, variances: Floats, fluxes: Floats) -> "_Residuals":
        if not len(values):
            return cls(values, fluxes, 0.0, 0.0)
        noise = variances.sum(axis=1)
        powers, doubts = np.sum(values**2, axis=1) - noise, 2 * np.sum(variances**2, axis=1)
        # A spike that the screen masked is still in the samples, and one window must not decide.
        ceiling = np.sort(powers)[len(powers) * 7 // 8 - (len(powers) > 2)]
        powers = np.minimum(powers, ceiling + 3 * np.sqrt(doubts))
        # Every window that can show a misfit of the usual size counts alike.
        usual = max(float(np.sort(powers)[len(powers) // 2]), 0) + _POOR**2
        weights = 1 / (doubts + (_VARIANCE_DOUBT * noise) ** 2 + usual**2)
        weights /= weights.sum()
        power, doubt = float(weights @ powers), 3 * math.sqrt(weights**2 @ doubts)
        return cls(values, fluxes, power, power - doubt - _VARIANCE_DOUBT * float(weights @ noise))


def fit_flux(windows: Windows, profile: Floats, read_noise: float) -> tuple[Floats, Floats]:
    """The table's flux or else the best one for `profile`, and the variance of each sample."""
    known = ~np.isnan(windows.samples)
    samples, estimate = np.where(known, windows.samples, 0).astype(float), np.isnan(windows.flux)
    empty = np.maximum(windows.background + read_noise**2, 1)[:, None]
    with np.errstate(all="ignore"):
        flux = np.where(estimate, samples.sum(axis=1) / (profile * known).sum(axis=1), windows.flux)
        variance = np.maximum(flux[:, None] * profile, 0) + empty
        if windows.variance is not None:
            variance = np.where(windows.variance > 0, windows.variance, variance)
        weighted = known * profile / variance
        flux = np.where(estimate, (weighted * samples).sum(axis=1) / (weighted * profile).sum(axis=1), flux)
    return flux, variance
