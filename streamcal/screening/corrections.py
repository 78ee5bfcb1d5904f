"""Compare windows' locations, fluxes and backgrounds with their own samples, and correct them."""

import functools
import math
from dataclasses import dataclass, field

import numpy as np

from streamcal.arrays import Array, Floats
from streamcal.instrument import Errors
from streamcal.model.compiled import Model
from streamcal.model.refit import AC, AL, BACKGROUND, FLUX, WIDTH_AC, WIDTH_AL, Fits, Noise
from streamcal.model.windows import Windows
from streamcal.screening.gauges import Gauge, light, spline_terms
from streamcal.screening.pilot import Pilot
from streamcal.screening.scatter import CLIP_SIGMA, middle, split, upper_tail
from streamcal.solving.witnesses import Findings

_LEAST_SIGNAL_TO_NOISE = 5
# About this share of the pilot's misfit, which is never taken as less than the least, imitates each error.
_IMITATED, _LEAST_MISFIT = 0.5, 0.002
_UNSHARED = 0.15  # the share of it that sets one window's width apart from the others'
# Locations that scatter by less do no harm, and a shift that is stiffer than the optics' gives as much.
_LEAST_PIXELS = 0.003
# An offset of the samples is left alone while it is under this share of their mean peak.
_LEAST_OFFSET = 1e-4
_FIT_BIAS = 0.15  # of a faint window's fitted background, in its own σ
# How far a basis's mean profile may be from the truth: in the light within the window, and in its pedestal.
_LIGHT_PRIOR = 0.02
_SHIFT_VARIATION = 0.03  # pixels, over the dependences; it matters only among a few windows
_WIDE_SIGMA, _LEAST_FOR_WIDTHS = 3.0, 30


@dataclass(eq=False)
class Corrected:
    """Windows that the plain fit can take as exact.

    Attributes
    ----------
    too_wide : (n,) bool array
    spent : (n,) array
        The degrees of freedom that each window's corrections took.
    """

    windows: Windows
    too_wide: Array
    spent: Floats
    findings: Findings = field(default_factory=Findings)
    gauges: list[Gauge] = field(default_factory=list)

    @functools.cached_property
    def narrow(self) -> Windows:
        """The windows that are not too wide. Ask only once they are all corrected."""
        return self.windows[~self.too_wide] if self.too_wide.any() else self.windows

    @classmethod
    def unchanged(cls, windows: Windows) -> "Corrected":
        return cls(windows, np.zeros(len(windows), bool), np.zeros(len(windows)))


class Survey:
    """Some windows, each fitted against the pilot. Arrays cover those whose fit can be believed."""

    def __init__(self, model: Model, pilot: Pilot, windows: Windows, noise: Noise, errors: Errors) -> None:
        self._model, self._windows, self._errors = model, windows, errors
        amplitudes = pilot.amplitudes(windows)
        fits = Fits.of(pilot.sampler(model), amplitudes, windows, noise)
        power = fits.values[:, FLUX] ** 2 / fits.variances[:, FLUX]
        self._index = np.flatnonzero(power > _LEAST_SIGNAL_TO_NOISE**2)
        if len(self._index) < len(windows):
            fits, amplitudes, power = fits[self._index], amplitudes[self._index], power[self._index]
        self._fits, self._amplitudes = fits, amplitudes
        self._flux = self._fits.values[:, FLUX]
        self._given = np.column_stack([windows.source_al, windows.source_ac, windows.flux])[self._index]
        self._axes = [AL, AC][: model.spec.n_shifts]

        excess = np.maximum(self._fits.chi2 - self._fits.dof, 0)
        misfit = max(middle((excess / power)[power >= middle(power)]), _LEAST_MISFIT**2)
        # The errors of measuring: noise, the pilot's misfit, and the window's own where that is worse.
        factor = 1 + _IMITATED**2 * misfit * power
        factor *= np.maximum(self._fits.chi2 / (2 * self._fits.dof + 20 + 4 * misfit * power), 1)
        self._noise = self._fits.variances * factor[:, None]
        # A window that is not as wide as the pilot gets a wrong flux and background from it.
        widths = np.sum(self._fits.values[:, WIDTH_AL:] ** 2 / self._noise[:, WIDTH_AL:], axis=1)
        self._noise[:, FLUX:WIDTH_AL] *= np.maximum(_IMITATED * widths, 1)[:, None]
        # Widths are only compared with each other, and the basis's misfit drops out of that. An error floor
        # says that the stars differ among themselves too.
        if not noise.error_floor:
            factor = 1 + _UNSHARED**2 * misfit * power
            self._noise[:, WIDTH_AL:] = self._fits.variances[:, WIDTH_AL:] * factor[:, None]
        self._noise[:, self._axes] += _LEAST_PIXELS**2
        self._noise[:, FLUX] /= self._flux**2
        self._least_offset = _LEAST_OFFSET * self._fits.peak.sum() / max(len(self._index), 1)

    def suspects(self) -> Array:
        """(4,): what may be wrong, by a quick look. It is for windows that the pilot itself was fitted to."""
        if not (count := len(self._index)):
            return np.zeros(WIDTH_AL, bool)
        errors = self._fits.values[:, :WIDTH_AL].copy()
        errors[:, :FLUX] -= self._given[:, :FLUX]
        errors[:, FLUX] = np.nan_to_num(self._given[:, FLUX] / self._flux - 1)
        scores = np.minimum(errors**2 / np.maximum(self._noise[:, :WIDTH_AL], 1e-300), 9)
        found = scores.sum(axis=0) > count + min(3 * math.sqrt(2 * count), count / 2)
        terms, precision = self._background_terms(np.ones((count, 1)))
        weighted = terms.T * ((scores[:, BACKGROUND] < 9) / self._noise[:, BACKGROUND])
        covariance = np.linalg.inv(weighted @ terms + precision)
        offset = covariance[0] @ weighted @ errors[:, BACKGROUND]
        found[BACKGROUND] |= abs(offset) > max(3 * math.sqrt(covariance[0, 0]), self._least_offset)
        return np.asarray(found)

    def noise_slope(self) -> float:
        """How far the table's variances follow their own samples' noise; zero unless that matters."""
        if self._windows.variance is None or len(slopes := self._fits.noise_slope) < 3:
            return 0.0
        slope = middle(slopes)
        error = 2 * middle(np.abs(slopes - slope)) / math.sqrt(len(slopes))
        return slope if slope > max(CLIP_SIGMA * error, self._least_offset) else 0.0

    def corrected(self, screening: bool, suspects: Array) -> Corrected:
        """Only the `suspects` are looked into, and only with `screening` the widths."""
        result = Corrected.unchanged(self._windows.copy())
        if not len(self._index):
            return result
        shift_terms, shape_terms = (
            one.take(self._index, axis=0) for one in spline_terms(self._model, self._windows)
        )
        stated = _stated_variances(self._windows, self._errors)[self._index]
        if screening and self.has_wide_tail():
            wide = np.zeros(len(self._index), bool)
            # With few windows, a trend of many terms would bend to take in a pair.
            terms = shape_terms if len(wide) > 8 * shape_terms.shape[1] else np.ones((len(wide), 1))
            for kind in [WIDTH_AL, WIDTH_AC][: len(self._axes)]:
                wide |= upper_tail(self._fits.values[:, kind], self._noise[:, kind], terms, _WIDE_SIGMA)
            result.too_wide[self._index] = wide
            stated[wide] = math.nan
        for axis in self._axes:
            if suspects[axis]:
                self._correct_location(result, axis, stated[:, axis], shift_terms)
        change = -self._fits.values[:, BACKGROUND]
        if suspects[BACKGROUND]:
            change = self._correct_background(result, stated[:, BACKGROUND], shape_terms)
        if suspects[FLUX]:
            self._correct_flux(
                result, self._flux + self._fits.flux_by_background * change, stated, shape_terms
            )
        return result

    def _correct_location(self, result: Corrected, axis: int, stated: Floats, terms: Floats) -> None:
        """Against the basis's own origin, the stars lie at a smooth offset from their predicted locations,
        which the model's shift will take up. What is left is error and noise."""
        model, use = self._model, ~np.isnan(stated)
        offsets = self._fits.values[:, axis] - self._amplitudes[:, 1 + axis, 0] - self._given[:, axis]
        prior = model.spec.prior_width * model.components.scales[axis]
        covariance = prior**2 + _SHIFT_VARIATION**2 * np.eye(terms.shape[1])
        # To miss an error costs far more than to see one that is not there: the block would then claim to
        # know the origin exactly, and outvote all that know better.
        found = split(
            offsets[use], self._noise[use, axis], stated[use], terms[use], np.linalg.inv(covariance), enough=1
        )
        if found.variance or stated[use].any():
            located = np.isfinite(stated[use])
            limit = model.spec.geometry.half_extent[axis]
            moved = np.clip(self._given[use, axis] + found.shares * found.residuals, -limit, limit)
            (result.windows.source_al, result.windows.source_ac)[axis][self._index[use]] = moved
            self._note(result, axis, use, found.shares, found.residuals[located], found.shares[located])
            if located.any():
                result.gauges.append(Gauge.of(axis, found.information, found.pull, 10 * prior))

    def _correct_background(self, result: Corrected, stated: Floats, splines: Floats) -> Floats:
        """An offset that does not grow with the flux is the background's; one that does is the pilot's.

        Returns how far each background is now held above its fitted value.
        """
        use, fitted = ~np.isnan(stated), self._fits.values[:, BACKGROUND]
        terms, precision = self._background_terms(splines)
        found = split(fitted[use], self._noise[use, BACKGROUND], stated[use], terms[use], precision)
        covariance = np.linalg.inv(found.information + precision)
        offset = float(found.trend[0])
        varies = bool(found.variance or stated[use].any())
        bias = _FIT_BIAS * math.sqrt(middle(self._fits.variances[:, BACKGROUND]))
        if not varies and abs(offset) < max(
            CLIP_SIGMA * math.sqrt(covariance[0, 0]), bias, self._least_offset
        ):
            return -fitted
        levels = np.full(len(result.windows), offset)
        result.findings.background_offset = offset
        if varies:
            levels[self._index[use]] += found.shares * found.residuals
            self._note(result, BACKGROUND, use, found.shares, found.residuals, found.shares)
            variances, axes = np.linalg.eigh(covariance[1:, 1:])
            offsets = axes * np.sqrt(np.maximum(variances, 0)) * found.shares.mean()
            result.gauges.append(Gauge(BACKGROUND, offsets, np.zeros(len(offsets))))
        result.windows.subtract(levels)
        result.findings.loose[BACKGROUND] = True
        return np.asarray(levels[self._index] - fitted)

    def _correct_flux(self, result: Corrected, flux: Floats, stated: Floats, terms: Floats) -> None:
        """A flux that the table lacks is left to the screen."""
        use = ~np.isnan(stated[:, FLUX]) & ~np.isnan(self._given[:, FLUX]) & (flux > 0)
        given, variances = self._given[use, FLUX], stated[use, FLUX]
        if not len(given):
            return
        ratios = given / (flux * light(self._model, self._amplitudes))[use]
        # The prior is for how the light varies. Its level is the table's to say.
        level = middle(ratios)
        precision = np.eye(terms.shape[1]) / _LIGHT_PRIOR**2
        found = split(ratios / level - 1, self._noise[use, FLUX], variances, terms[use], precision)
        if found.variance or variances.any():
            trend = ratios / level - found.residuals
            result.windows.flux[self._index[use]] = given * trend / (trend + found.shares * found.residuals)
            self._note(result, FLUX, use, found.shares, found.residuals, found.shares)
            result.gauges.append(Gauge.of(FLUX, found.information, found.pull, 10 * _LIGHT_PRIOR))

    def _note(
        self, result: Corrected, kind: int, use: Array, shares: Floats, residuals: Floats, own: Floats
    ) -> None:
        result.spent[self._index[use]] += 1 - (1 - shares) ** 2
        result.findings.loose[kind] = True
        # Unshrunk residuals hold the noise too, and shrunk ones too little; their product is just right.
        result.findings.scatter[kind] = math.sqrt(np.mean(own * residuals**2)) if len(own) else math.nan

    def has_wide_tail(self) -> bool:
        """Whether many more windows are too wide than too narrow."""
        if (count := len(self._index)) < _LEAST_FOR_WIDTHS:
            return False
        for kind in [WIDTH_AL, WIDTH_AC][: len(self._axes)]:
            widths = self._fits.values[:, kind]
            scores = (widths - middle(widths)) / np.sqrt(self._noise[:, kind])
            limit = CLIP_SIGMA * max(middle(-scores[scores <= 0]) / 0.6745, 1)
            wide, narrow = np.count_nonzero(scores > limit), np.count_nonzero(scores < -limit)
            if wide > 2 * narrow + max(0.01 * count, 2):
                return True
        return False

    def _background_terms(self, splines: Floats) -> tuple[Floats, Floats]:
        """An offset, then a pedestal that follows these splines; and their prior's precision."""
        prior = np.append(1e30, np.full(splines.shape[1], _LIGHT_PRIOR / self._windows.n_samples))
        return np.column_stack([np.ones(len(splines)), self._flux[:, None] * splines]), np.diag(prior**-2.0)


def stated_kinds(windows: Windows, errors: Errors) -> Array:
    """(4,): what the table or the instrument says is not exact."""
    found = _stated_variances(windows if windows.errors is not None else windows[:1], errors).max(axis=0) > 0
    found[BACKGROUND] |= errors.fit_background
    return np.asarray(found)


def _stated_variances(windows: Windows, errors: Errors) -> Floats:
    """(n, 4); the flux's is relative. A window's own errors come before the instrument's."""
    result = np.tile([errors.source_al, errors.source_ac, errors.flux, errors.background], (len(windows), 1))
    if (own := windows.errors) is not None:
        result = np.where(own > 0, own, result)
    return np.asarray(np.where(result > 2 * Windows.EXACT, result, 0) ** 2)
