"""Search the forms, priors, numbers of components and bases for the one that best predicts unseen stars."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from streamcal.arrays import Floats
from streamcal.choice import learning
from streamcal.choice.fitting import N_SHIFTS, Map, chi2_of, downhill, normal_matrix, solve
from streamcal.choice.forms import Form, ladder
from streamcal.choice.learning import Candidate
from streamcal.choice.stars import N_FOLDS, Stars
from streamcal.model.basis import Components
from streamcal.model.compiled import Model
from streamcal.model.spec import Dependence, Geometry, ModelSpec

_WIDTHS = (0.2, 0.5, 1.0, 2.5, 6.0, 15.0)
_COUNTS = (5, 7, 15, 23, 31, 47)  # with the mean, most fill the kernels' tiles of eight
_USUAL_COUNT = 15  # fewer leave little room for the frames that are still to come
_SEARCH_COUNT = 23  # more seldom change which form is best, and cost most of the time
_MOST_SHARED_COUNT = 31  # a frame that needs more is better off with a model of its own
_MOST_PARAMETERS = 1000
_PLENTY_OF_STARS = 300  # with more, a basis that is learnt from them has little noise to lose by
_STARS_A_TERM, _STARS_A_PILOT_TERM, _MOST_PILOT_TERMS = 1.7, 2.5, 10
# Several frames share this many samples, but keep at least these many stars.
_SHARED_SAMPLES, _FEWEST_OF_FIRST, _FEWEST_SHARED = 120_000, 150, 45
# To replace another, a model must gain this many standard errors, and this share of χ²: less is often chance.
_LEAST_SIGMA, _LEAST_GAIN = 0.5, 0.0005
# Of many forms, one will win by chance; and one with few stars to a term is unsure at the edges.
_FORM_SIGMA, _FORM_GAIN, _BOLD_STARS_A_TERM, _BOLD_GAIN = 1.0, 0.003, 4, 0.02

# The normal matrix without a fold, and that fold's Gram matrices and terms.
_Split = tuple[Floats, Floats, Floats]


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

    def beats(self, other: "Choice", sigma: float = _LEAST_SIGMA, least: float = _LEAST_GAIN) -> bool:
        gains = other.scores - self.scores
        return bool(gains.mean() > max(sigma * gains.std() / math.sqrt(len(gains)), least))


def choose(
    frames: Sequence[Stars],
    dependences: tuple[Dependence, ...],
    seeing: Components,
    size_range: float | None,
    spread: Map = map,
) -> Choice:
    """The model for some frames of one unit, each of which is fitted by itself.

    Parameters
    ----------
    seeing : Components
        The generic basis.
    size_range : float or None
        For a basis that is learnt from the stars, the logarithm of the most by which the size of a later
        star may differ from theirs. None to learn no basis.
    """
    frames = [stars.weighed_roughly(stars.stack()) for stars in _within_budget(frames)]
    forms = ladder(dependences, len(frames[0]) / _STARS_A_TERM)
    pilots = ladder(dependences, min(len(frames[-1]) / _STARS_A_PILOT_TERM, _MOST_PILOT_TERMS))
    pilot = [form for form in pilots if form.is_product][-1]
    whole = [stars for stars in frames if learning.has_a_say(stars, frames[0])]
    if size_range is None:
        contest = _Contest(learning.generic(frames, seeing, pilot)[0], whole, spread)
        return replace(contest, frames=frames).with_room(contest.best_form(forms), pilot)
    candidate, fits = learning.learnt(frames, seeing, pilot, size_range, spread)
    contest = _Contest(candidate, whole, spread)
    best = contest.best_form(forms)
    if best.form.order > pilot.order and best.beats(
        contest.best_prior(pilot, best.prior_width, _SEARCH_COUNT, [best.prior_width]), least=_BOLD_GAIN
    ):
        # What the pilot could not follow has gone into the basis as noise.
        candidate, fits = learning.learnt(frames, seeing, best.form, size_range, spread)
        contest = _Contest(candidate, whole, spread)
        best = contest.best_prior(best.form, best.prior_width, max(best.n_components, _SEARCH_COUNT))
    if sum(map(len, frames)) <= _PLENTY_OF_STARS:
        other = _Contest(learning.generic_for(fits, seeing), whole, spread)
        if (plain := other.best_prior(best.form, 1.0, _COUNTS[-1])).beats(best):
            best, contest = plain, other
    return replace(contest, frames=frames).with_room(best, pilot)


def _within_budget(frames: Sequence[Stars]) -> list[Stars]:
    """Richest first. That one shows how the PSF varies over the field, and the others only how over time."""
    first, *others = sorted(frames, key=len, reverse=True)
    if not others:
        return [first]
    budget = _SHARED_SAMPLES // first.side**2 // 2
    most = max(budget // len(others), _FEWEST_SHARED)
    return [first[: max(budget, _FEWEST_OF_FIRST)], *(stars[:most] for stars in others)]


@dataclass(frozen=True)
class _Contest:
    """Cross-validates models with one basis, on the first of the frames that it knows."""

    candidate: Candidate
    frames: Sequence[Stars]
    spread: Map

    def best_form(self, forms: list[Form]) -> Choice:
        """Up the ladder, until two more orders have brought nothing. One may not, in a symmetric field."""
        most = _SEARCH_COUNT if self.candidate.is_learnt else _MOST_SHARED_COUNT
        best = self.best_prior(forms[0], 1.0, most)
        for form in forms[1:]:
            if form.order + form.n_knots > best.form.order + best.form.n_knots + 2:
                break
            least = _BOLD_GAIN if form.size * _BOLD_STARS_A_TERM > len(self.frames[0]) else _FORM_GAIN
            if (tried := self.best_prior(form, best.prior_width, most)).beats(best, _FORM_SIGMA, least):
                best = tried
        return best if best.n_components < most else self.best_prior(best.form, best.prior_width, _COUNTS[-1])

    def with_room(self, best: Choice, pilot: Form) -> Choice:
        """With components enough for the frames that had no say in the form."""
        if len(best.scores) == sum(map(len, self.frames)):
            return best
        form = min(best.form, pilot, key=lambda one: one.size)
        most = min(_MOST_PARAMETERS // best.form.size, _MOST_SHARED_COUNT)
        count = self.best_prior(form, best.prior_width, most, [best.prior_width]).n_components
        return replace(best, n_components=max(best.n_components, count))

    def best_prior(self, form: Form, start: float, most: int, widths: Sequence[float] = _WIDTHS) -> Choice:
        """Downhill from a width, each with its best number of components."""
        candidate, side = self.candidate, self.frames[0].side
        available = candidate.grams[0][0].shape[1] - 1 + N_SHIFTS
        most = max(min(most, _MOST_PARAMETERS // form.size), _USUAL_COUNT)
        counts = sorted({min(count, available) for count in _COUNTS if count <= most})
        shapes = [count - N_SHIFTS for count in counts]
        kept, terms = np.append(np.arange(shapes[-1]), -1), [form.values(one.places) for one in self.frames]

        def split(pair: tuple[int, int]) -> _Split:
            number, fold = pair
            grams = candidate.grams[fold][number].take(kept, axis=1).take(kept, axis=2)
            held = self.frames[number].folds == fold
            return normal_matrix(grams[~held], terms[number][~held]), grams[held], terms[number][held]

        def chi2(width: float, split: _Split) -> list[Floats]:
            normal, grams, values = split
            solutions = solve(normal, np.full(shapes[-1], width), shapes)
            return [chi2_of(grams, values @ found.T) for found in solutions]

        pairs = [(at, fold) for at, one in enumerate(self.frames) for fold in range(min(N_FOLDS, len(one)))]
        splits = list(self.spread(split, pairs))

        @functools.cache
        def scored(width: float) -> Choice:
            scores = np.log(np.hstack(list(self.spread(functools.partial(chi2, width), splits))))
            return _best_count(
                [
                    Choice(candidate.components, candidate.is_learnt, side, form, width, count, own)
                    for count, own in zip(counts, scores, strict=True)
                ]
            )

        return scored(downhill(lambda width: scored(width).scores.mean(), widths, start, _LEAST_GAIN))


def _best_count(choices: list[Choice]) -> Choice:
    """The usual number of components, unless more or fewer are clearly better."""
    n_fewer = sum(one.n_components < _USUAL_COUNT for one in choices[:-1])
    fewer, usual = choices[:n_fewer], choices[n_fewer:]
    best = next(one for at, one in enumerate(usual) if not any(more.beats(one) for more in usual[at + 1 :]))
    for one in reversed(fewer):
        best = one if one.beats(best) else best
    return best
