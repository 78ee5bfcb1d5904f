"""Search the forms, priors, numbers of components and bases for the one that best predicts unseen stars."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from streamcal.arrays import Floats
from streamcal.choice import learning
from streamcal.choice.fitting import N_SHIFTS, chi2_of, downhill, normal_matrix, solve
from streamcal.choice.forms import Form, ladder
from streamcal.choice.learning import Candidate
from streamcal.choice.stars import N_FOLDS, Stars
from streamcal.model.basis import Components
from streamcal.model.compiled import Model
from streamcal.model.spec import Dependence, Geometry, ModelSpec

_WIDTHS = (0.2, 0.5, 1.0, 2.5, 6.0, 15.0)
_COUNTS = (5, 7, 15, 23, 31, 47)  # with the mean, most fill the kernels' tiles of eight
_USUAL_COUNT = 15  # fewer leave little room for the frames that are still to come
_MOST_SHARED_COUNT = 31  # a frame that needs more is better off with a model of its own
_MOST_PARAMETERS = 1000
_PLENTY_OF_STARS = 300  # with more, a basis that is learnt from them has little noise to lose by
_STARS_A_TERM, _STARS_A_PILOT_TERM, _MOST_PILOT_TERMS = 3, 4, 10
# Several frames share this many samples, but keep at least these many stars.
_SHARED_SAMPLES, _FEWEST_OF_FIRST, _FEWEST_SHARED = 120_000, 150, 45
# To replace another, a model must gain this many standard errors, and this share of χ²: less is often chance.
_LEAST_SIGMA, _LEAST_GAIN = 0.5, 0.0005


@dataclass(frozen=True, eq=False)
class Choice:
    """`scores` has, for each star, the logarithm of its χ² under a fit that it took no part in."""

    components: Components
    is_learnt: bool
    side: int
    form: Form
    prior_width: float
    n_components: int
    scores: Floats

    def model(self) -> Model:
        terms, geometry = self.form.terms, Geometry(self.side, self.side)
        spec = ModelSpec(geometry, None, self.n_components, terms, terms, prior_width=self.prior_width)
        return Model(spec, self.components, self.form.dependences)

    def beats(self, other: "Choice") -> bool:
        gains = other.scores - self.scores
        return bool(gains.mean() > max(_LEAST_SIGMA * gains.std() / math.sqrt(len(gains)), _LEAST_GAIN))


def choose(
    frames: Sequence[Stars], dependences: tuple[Dependence, ...], seeing: Components, spread: float | None
) -> Choice:
    """The model for some frames of one unit, each of which is fitted by itself.

    Parameters
    ----------
    seeing : Components
        The generic basis.
    spread : float or None
        For a basis that is learnt from the stars, the logarithm of the most by which the size of a later
        star may differ from theirs. None to learn no basis.
    """
    frames = [stars.weighed_roughly(stars.stack()) for stars in _within_budget(frames)]
    fewest = min(len(stars) for stars in frames)
    forms = ladder(dependences, len(frames[0]) / _STARS_A_TERM)
    pilots = ladder(dependences, min(fewest / _STARS_A_PILOT_TERM, _MOST_PILOT_TERMS))
    pilot = [form for form in pilots if form.is_product][-1]
    # Frames that were cut short would ask for too low an order.
    whole = [stars for stars in frames if 2 * len(stars) > len(frames[0])]
    if spread is None:
        candidate = learning.generic(frames, seeing, pilot)[0]
        return _for_all(_best_form(candidate, whole, forms), candidate, frames, pilot)
    candidate, fits = learning.learnt(frames, seeing, pilot, spread)
    best = _best_form(candidate, whole, forms)
    if best.form.order > max(pilot.order, 3):
        # What the pilot could not follow has gone into the basis as noise.
        candidate, fits = learning.learnt(frames, seeing, best.form, spread)
        best = _best_prior(
            candidate, whole, best.form, best.prior_width, max(best.n_components, _USUAL_COUNT)
        )
    if sum(map(len, frames)) <= _PLENTY_OF_STARS:
        generic = learning.generic_for(fits, seeing)
        if (plain := _best_prior(generic, whole, best.form, 1.0, _COUNTS[-1])).beats(best):
            best, candidate = plain, generic
    return _for_all(best, candidate, frames, pilot)


def _within_budget(frames: Sequence[Stars]) -> list[Stars]:
    """Richest first. That one shows how the PSF varies over the field, and the others only how over time."""
    first, *others = sorted(frames, key=len, reverse=True)
    budget = _SHARED_SAMPLES // first.side**2 // 2
    if not others:
        return [first]
    most = max(budget // len(others), _FEWEST_SHARED)
    return [first[: max(budget, _FEWEST_OF_FIRST)], *(stars[:most] for stars in others)]


def _for_all(best: Choice, candidate: Candidate, frames: Sequence[Stars], pilot: Form) -> Choice:
    """With components enough for the frames that had no say in the form."""
    if len(best.scores) == sum(map(len, frames)):
        return best
    form = min(best.form, pilot, key=lambda one: one.size)
    most = min(_MOST_PARAMETERS // best.form.size, _MOST_SHARED_COUNT)
    count = _best_prior(candidate, frames, form, best.prior_width, most, (best.prior_width,)).n_components
    return replace(best, n_components=max(best.n_components, count))


def _best_form(candidate: Candidate, frames: Sequence[Stars], forms: list[Form]) -> Choice:
    """Up the ladder, until two more orders have brought nothing. One may not, if the field is symmetric."""
    # More components seldom change which form is best, and cost most of the time.
    most = 23 if candidate.is_learnt else 31
    best = _best_prior(candidate, frames, forms[0], 1.0, most)
    for form in forms[1:]:
        if form.order + form.n_knots > best.form.order + best.form.n_knots + 2:
            break
        if (tried := _best_prior(candidate, frames, form, best.prior_width, most)).beats(best):
            best = tried
    return (
        best
        if best.n_components < most
        else _best_prior(candidate, frames, best.form, best.prior_width, _COUNTS[-1])
    )


def _best_prior(
    candidate: Candidate,
    frames: Sequence[Stars],
    form: Form,
    start: float,
    most: int,
    widths: Sequence[float] = _WIDTHS,
) -> Choice:
    """Downhill from a width, each with its best number of components."""
    available = candidate.grams[0][0].shape[1] - 1 + N_SHIFTS
    counts = sorted(
        {min(count, available) for count in _COUNTS if count <= min(most, _MOST_PARAMETERS / form.size)}
    )
    shapes = [count - N_SHIFTS for count in counts]
    kept = np.append(np.arange(shapes[-1]), -1)
    splits = []
    for number, stars in enumerate(frames):
        terms = form.values(stars.places)
        for fold in range(min(N_FOLDS, len(stars))):
            grams, held = candidate.grams[fold][number][:, kept[:, None], kept], stars.folds == fold
            splits.append((normal_matrix(grams[~held], terms[~held]), grams[held], terms[held]))

    @functools.cache
    def scored(width: float) -> Choice:
        chi2 = [
            [chi2_of(grams, terms @ found.T) for found in solve(normal, np.full(shapes[-1], width), shapes)]
            for normal, grams, terms in splits
        ]
        choices = [
            Choice(candidate.components, candidate.is_learnt, frames[0].side, form, width, count, scores)
            for count, scores in zip(counts, np.log(np.hstack(chi2)), strict=True)
        ]
        fewer, usual = choices[: counts.index(_USUAL_COUNT)], choices[counts.index(_USUAL_COUNT) :]
        best = next(
            one for at, one in enumerate(usual) if not any(more.beats(one) for more in usual[at + 1 :])
        )
        for one in reversed(fewer):
            best = one if one.beats(best) else best
        return best

    return scored(downhill(lambda width: scored(width).scores.mean(), widths, start, _LEAST_GAIN))
