"""Try a unit's model on one more frame."""

import math
from dataclasses import dataclass

import numpy as np

from streamcal.arrays import Floats
from streamcal.choice.fitting import Dictionary, chi2_a_sample, chi2_of, normal_matrix, placed, solve
from streamcal.choice.forms import Form, term_values
from streamcal.choice.stars import N_FOLDS, Stars
from streamcal.model.compiled import Model
from streamcal.model.spec import count_coefficients

_SIGMA = 3.5
_CORE = 0.03  # of the peak
_MOST_LEFT = 0.015  # of the peak
_MOST_MISSED = 0.1  # of χ²
_STARS_FOR_CURVATURE = 27
_ENOUGH_STARS, _STARS_A_TERM = 100, 12  # the brightest show a misfit best


@dataclass(frozen=True)
class Trial:
    """How a model fits a frame's brightest stars. The last two count only what lies beyond chance.

    Attributes
    ----------
    chi2 : float
        The geometric mean of the stars' χ²/dof, each under a fit that it took no part in.
    misfit : float
        Likewise, the rms of the cores' residuals beyond noise, over that of their models.
    change : float
        The range of the model's sharpness over the stars, as a share of the usual.
    left : float
        The worst sample of the pattern that all stars' residuals share, as a share of the peak.
    missed : float
        The share of χ² that a model which hardly varies over the field would lose if it were quadratic.
    """

    chi2: float
    misfit: float
    change: float
    left: float
    missed: float

    @property
    def serves(self) -> bool:
        return self.left <= _MOST_LEFT and self.missed <= _MOST_MISSED


def stars_needed(model: Model) -> int:
    return max(_ENOUGH_STARS, _STARS_A_TERM * count_coefficients(model.spec.shape_terms))


def try_model(stars: Stars, model: Model) -> Trial:
    spec = model.spec
    dictionary = Dictionary(model.components, stars.side, spec.n_components)
    terms, prior = (
        term_values(spec.shape_terms, model.dependences, stars.places),
        spec.prior_width * dictionary.scales,
    )
    fit = dictionary.refined(stars.weighed_roughly(stars.stack()), terms, spec.prior_width, 2)
    stars, residuals = placed(fit.stars, fit.nuisances)
    weights = stars.weights * stars.flux[:, None] ** 2
    total, shares = weights.sum(axis=0) + 1e-300, residuals / stars.flux[:, None]
    common = np.sum(weights * shares, axis=0) / total
    noise = np.sqrt(np.maximum(np.sum((weights * (shares - common)) ** 2, axis=0) / total / total, 1 / total))
    left = np.max(np.abs(common) - _SIGMA * noise) / np.median(fit.nuisances[:, :, 0].max(axis=1))

    grams = fit.grams
    unseen, missed = _unseen(stars, grams, terms, prior), 0.0
    curved = Form(model.dependences, 3, 0, is_product=True)
    if terms.shape[1] < curved.size and len(stars) >= _STARS_FOR_CURVATURE:
        freer = _unseen(stars, grams, curved.values(stars.places), prior)
        gains = np.log(chi2_of(grams, unseen) / chi2_of(grams, freer))
        missed = gains.mean() - _SIGMA * gains.std() / math.sqrt(len(gains))
    columns = dictionary.nuisances(stars, unseen)
    errors = placed(stars, columns)[1]
    chi2 = float(np.exp(np.log(chi2_a_sample(errors, stars.variance) + 1e-30).mean()))
    sharpness = np.sum(fit.nuisances[:, :, 0] ** 2, axis=1)
    misfit, change = _misfit(stars, columns[:, :, 0], errors), float(np.ptp(sharpness) / np.median(sharpness))
    return Trial(chi2, misfit, change, max(float(left), 0), max(float(missed), 0))


def _misfit(stars: Stars, profiles: Floats, residuals: Floats) -> float:
    """The rms of the cores' residuals beyond noise, over the rms of their models."""
    core = (profiles > _CORE * profiles.max(axis=1, keepdims=True)) & np.isfinite(stars.variance)
    signal = np.maximum(np.sum(core * profiles**2, axis=1) * stars.flux**2, 1e-300)
    noise = np.where(core, stars.variance, 0)
    powers = np.sum(core * residuals**2 - noise, axis=1) / signal
    doubts = 2 * np.sum(noise**2, axis=1) / signal / signal
    # A few blends must not decide, and a faint star counts for little.
    ceiling = max(np.percentile(powers, 85), 0)
    weights = 1 / (doubts + (max(np.median(powers), 0) + _CORE**2) ** 2)
    return math.sqrt(max(np.average(np.minimum(powers, ceiling + 3 * np.sqrt(doubts)), weights=weights), 0))


def _unseen(stars: Stars, grams: Floats, terms: Floats, prior: Floats) -> Floats:
    """Each star's weights, from the other folds."""
    weights = np.zeros((len(stars), len(prior)))
    for fold in range(min(N_FOLDS, len(stars))):
        held = stars.folds == fold
        weights[held] = (
            terms[held] @ solve(normal_matrix(grams[~held], terms[~held]), prior, [len(prior)])[0].T
        )
    return weights
