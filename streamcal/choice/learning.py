"""Learn a mean profile of any shape and the ways in which it varies, once without each fold of stars."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from streamcal.arrays import Array, Floats
from streamcal.bases.freeform import Bumps, assemble, components_about, normalised, with_round_changes
from streamcal.choice.fitting import N_SHIFTS, Dictionary, Fit, Map, chunks, downhill, normal_matrix, solve
from streamcal.choice.forms import Form
from streamcal.choice.stars import N_FOLDS, Stars
from streamcal.model.basis import Components

_MOST_BUMPS = 480
_CHUNK_SAMPLES = 3_000
_BUMP_HEIGHTS = (0.003, 0.01, 0.03, 0.1, 0.3, 1.0)  # priors to try, as shares of the envelope
_FIRST_STARS = 60
# The mean is learnt from the brightest stars, up to this many samples, but no fewer than this many stars.
_MEAN_SAMPLES, _MEAN_STARS = 50_000, 100
_N_GENERIC = 47
_N_FIRST, _N_COMPONENTS = 31, 49
_PILOT_WIDTH = 2.0
# The share of its first scale that a shape keeps whatever the stars show, for frames that are still to come.
_KEPT_SHARE = 0.2


@dataclass(frozen=True, eq=False)
class Candidate:
    """A basis, and what each fold's fit knows of it.

    `grams[fold][frame]` are for all the frame's stars, over shapes that owe nothing to that fold's. They
    are divided by their scales.
    """

    components: Components
    grams: list[list[Floats]]
    is_learnt: bool


def has_a_say(stars: Stars, richest: Stars) -> bool:
    """In the form. A frame that was cut short would ask for too low an order."""
    return 2 * len(stars) > len(richest)


def generic(frames: Sequence[Stars], seeing: Components, pilot: Form) -> tuple[Candidate, list[Fit]]:
    """The seeing basis as it is, and the stars as fitted with it."""
    dictionary = Dictionary(seeing, frames[0].side, _N_GENERIC)
    fits = [dictionary.refined(stars, pilot.values(stars.places), _PILOT_WIDTH, 2) for stars in frames]
    return generic_for(fits, seeing), fits


def generic_for(fits: Sequence[Fit], seeing: Components) -> Candidate:
    """For stars that another basis has placed and weighed, so that the two can be compared."""
    dictionary = Dictionary(seeing, fits[0].stars.side, _N_GENERIC)
    scales = np.append(dictionary.scales, 1)
    grams = [dictionary.grams(fit.stars, fit.nuisances) * np.outer(scales, scales) for fit in fits]
    return Candidate(seeing, [grams] * N_FOLDS, is_learnt=False)


def learnt(
    frames: Sequence[Stars], seeing: Components, pilot: Form, size_range: float, spread: Map
) -> tuple[Candidate, list[Fit]]:
    """A basis made for these stars, and the stars as fitted. `size_range` is as for `components_about`."""
    side = frames[0].side
    start = Dictionary(with_round_changes(seeing, _N_GENERIC), side)
    stack = np.mean([stars.stack() for stars in frames], axis=0)
    first = [stars[: math.ceil(_FIRST_STARS / len(frames))] for stars in frames]
    mean = normalised(_means(first, [0.0] * len(first), start, stack, spread)[-1], side)
    dictionary = Dictionary(components_about(mean, seeing, side, size_range, _N_FIRST), side)
    fits: list[Fit] = list(
        spread(lambda stars: dictionary.refined(stars, pilot.values(stars.places), _PILOT_WIDTH, 2), frames)
    )

    # The mean again, now from stars that are centred and weighed, and with their differences taken out.
    centre = np.concatenate([fit.weights for fit in fits]).mean(axis=0)
    most = max(_MEAN_SAMPLES // side**2, _MEAN_STARS) // len(frames)
    brightest = [fit.stars[:most] for fit in fits]
    differences = [
        dictionary.profiles(stars, fit.weights[:most] - centre) - dictionary.profiles(stars, 0 * centre[None])
        for stars, fit in zip(brightest, fits, strict=True)
    ]
    means = _means(brightest, differences, start, stack, spread)
    own = components_about(normalised(means[-1], side), seeing, side, size_range, _N_COMPONENTS)
    return _with_variations(own, means, fits, pilot, spread), fits


def _with_variations(
    own: Components, means: Floats, fits: Sequence[Fit], pilot: Form, spread: Map
) -> Candidate:
    """Turn the shapes so that those along which the stars vary most come first."""
    side, scales = fits[0].stars.side, own.scales[N_SHIFTS:]
    count, terms = len(scales), [pilot.values(fit.stars.places) for fit in fits]
    # Each fold's mean joins the shapes as one more, so that one pass over the samples serves all folds.
    joined = Components(
        np.concatenate([own.alpha, means - own.alpha[0]]), np.pad(own.scales, (0, len(means)))
    )
    wide = Dictionary(joined, side)
    grams = list(spread(lambda fit: wide.grams(fit.stars, fit.nuisances), fits))

    def centred(gram: Floats, fold: int) -> Floats:
        """With the samples less this fold's mean in the last column. Fold `N_FOLDS` has no star."""
        less, result = gram[:, :, -1] - gram[:, :, count + fold], gram[:, : count + 1, : count + 1].copy()
        result[:, -1, :-1] = result[:, :-1, -1] = less[:, :count]
        result[:, -1, -1] = less[:, -1] - less[:, count + fold]
        return result

    def weights(number: int, fold: int) -> Floats:
        used = fits[number].stars.folds != fold
        normal = normal_matrix(centred(grams[number][used], fold), terms[number][used])
        return np.asarray(terms[number][used] @ solve(normal, _PILOT_WIDTH * scales, [count])[0].T)

    of_all = list(spread(functools.partial(weights, fold=N_FOLDS), range(len(fits))))

    def without(fold: int) -> list[Floats]:
        # A frame that has no say in the form may lend all its stars to every fold.
        found = [
            weights(number, fold) if has_a_say(fit.stars, fits[0].stars) else of_all[number]
            for number, fit in enumerate(fits)
        ]
        turn = np.eye(count + 1)
        turn[:count, :count] = _variations(found, scales)
        return [turn.T @ centred(gram, fold) @ turn for gram in grams]

    by_fold, mixes = list(spread(without, range(N_FOLDS))), _variations(of_all, scales)
    norms = np.linalg.norm(mixes, axis=0)
    shapes = np.tensordot((mixes / norms).T, own.alpha[1 + N_SHIFTS :], 1)
    components = assemble(normalised(means[-1], side), shapes, norms, side)
    return Candidate(components, by_fold, is_learnt=True)


def _variations(weights: Sequence[Floats], scales: Floats) -> Floats:
    """Columns that mix the shapes into the principal components of the weights, each times its scale."""
    each = [one.T @ one / max(len(one), 1) for one in weights]  # every frame counts alike
    covariance = np.mean(each, axis=0) + np.diag((_KEPT_SHARE * scales) ** 2)
    variances, mixes = np.linalg.eigh(covariance)
    return np.asarray((mixes * np.sqrt(variances))[:, ::-1])


def _means(
    frames: Sequence[Stars],
    differences: Sequence[Floats | float],
    start: Dictionary,
    stack: Floats,
    spread: Map,
) -> Floats:
    """The mean profile without each fold, and then from all stars.

    It is `start`'s, plus its shapes and some bumps, whose prior is the one that predicts the folds best.
    """
    side, own = frames[0].side, start.components
    noise = sum(float(np.median(stars.weights, axis=1) @ stars.flux**2) for stars in frames) ** -0.5
    functions, pixels = own.al, np.arange(side) - side // 2
    on_pixels = functions.values(pixels)
    envelope = np.maximum(stack, on_pixels @ own.alpha[0] @ on_pixels.T)
    bumps = Bumps.under(envelope, len(functions), noise, _MOST_BUMPS)
    count = len(start.scales)
    # The mean itself is among the columns, since the fluxes may be on another scale than it is.
    scales = np.concatenate([start.scales, [0.1], bumps.scales, [1]])

    def rows_of(stars: Stars, targets: Floats) -> Array:
        lines = (functions.values(pixels - stars.offsets[:, :, None]) @ bumps.lines).astype(np.float32)
        lines[np.abs(lines) < 1e-6] = 0  # their products would be denormal numbers, which are slow
        rows = np.empty((len(stars), side, side, len(scales)), np.float32)
        al, ac = (lines[:, axis].take(which, axis=2) for axis, which in enumerate((bumps.al, bumps.ac)))
        np.multiply(al[:, :, None], ac[:, None], out=rows[..., count + 1 : -1])
        flat = rows.reshape(len(stars), side**2, -1)
        flat[:, :, : count + 1] = smooth = start.rows(stars)
        flat[:, :, -1] = targets - smooth[:, :, -1]
        flat *= (np.sqrt(stars.weights) * stars.flux[:, None])[:, :, None].astype(np.float32)
        return flat.reshape(-1, len(scales))

    pooled = Stars.join(frames)
    folds = np.concatenate([stars.folds for stars in frames])
    targets = np.concatenate(
        [stars.samples / stars.flux[:, None] - one for stars, one in zip(frames, differences, strict=True)]
    )

    def normal_of(fold: int) -> Floats:
        members, normal = np.flatnonzero(folds == fold), np.zeros((len(scales), len(scales)))
        for part in chunks(pooled[members], _CHUNK_SAMPLES):
            rows = rows_of(pooled[members[part]], targets[members[part]])
            normal += rows.T @ rows
        return np.asarray(normal * np.outer(scales, scales))

    normals = np.array(list(spread(normal_of, range(N_FOLDS))))
    total = normals.sum(axis=0)
    # Single precision leaves errors of 10⁻⁷ of the diagonal.
    total[np.diag_indices(len(total))] *= 1 + 1e-5

    def fitted(normal: Floats, height: float) -> Floats:
        prior = np.concatenate([np.full(count + 1, 2.0), np.full(len(bumps.scales), height)])
        return np.append(solve(normal[:-1], prior, [len(prior)])[0], -1)

    @functools.cache
    def tried(height: float) -> list[Floats]:
        return list(spread(lambda normal: fitted(total - normal, height), normals))

    def score(height: float) -> float:
        return float(sum(one @ normal @ one for one, normal in zip(tried(height), normals, strict=True)))

    best = downhill(score, _BUMP_HEIGHTS, 0.1)
    smooth = np.concatenate([own.alpha[1 + N_SHIFTS : 1 + N_SHIFTS + count], own.alpha[:1]])
    return np.array(
        [
            own.alpha[0] + np.tensordot(one[: count + 1], smooth, 1) + bumps.alpha(one[count + 1 : -1])
            for one in np.array([*tried(best), fitted(total, best)]) * scales
        ]
    )
