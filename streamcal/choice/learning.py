"""Learn a mean profile of any shape and the ways in which it varies, once without each fold of stars."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas

from streamcal.arrays import Floats
from streamcal.bases.freeform import Bumps, assemble, components_about, normalised, with_round_changes
from streamcal.choice.fitting import N_SHIFTS, Dictionary, Fit, chunks, downhill, normal_matrix, solve
from streamcal.choice.forms import Form
from streamcal.choice.stars import N_FOLDS, Stars
from streamcal.model.basis import Components

_MOST_BUMPS = 480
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
    frames: Sequence[Stars], seeing: Components, pilot: Form, spread: float
) -> tuple[Candidate, list[Fit]]:
    """A basis made for these stars, and the stars as fitted. `spread` is as for `components_about`."""
    side = frames[0].side
    start = Dictionary(with_round_changes(seeing, _N_GENERIC), side)
    stack = np.mean([stars.stack() for stars in frames], axis=0)
    first = [stars[: math.ceil(_FIRST_STARS / len(frames))] for stars in frames]
    mean = seeing.alpha[0] + _corrections(first, [0.0] * len(first), start, stack, seeing.alpha[0])[-1]
    mean = normalised(mean, side)
    dictionary = Dictionary(components_about(mean, seeing, side, spread, _N_FIRST), side)
    terms = [pilot.values(stars.places) for stars in frames]
    fits = [dictionary.refined(*pair, _PILOT_WIDTH, 2) for pair in zip(frames, terms, strict=True)]
    frames = [fit.stars for fit in fits]

    # The mean again, now from stars that are centred and weighed, and with their differences taken out.
    centre = np.concatenate([fit.weights for fit in fits]).mean(axis=0)
    differences = [
        dictionary.profiles(fit.stars, fit.weights - centre) - dictionary.profiles(fit.stars, 0 * fit.weights)
        for fit in fits
    ]
    most = max(_MEAN_SAMPLES // side**2, _MEAN_STARS) // len(frames)
    brightest = [stars[:most] for stars in frames], [one[:most] for one in differences]
    means = seeing.alpha[0] + _corrections(*brightest, start, stack, seeing.alpha[0])
    own = components_about(normalised(means[-1], side), seeing, side, spread, _N_COMPONENTS)
    count = len(own) - N_SHIFTS
    # Each fold's mean joins the shapes as one more, so that one pass over the samples serves all folds.
    joined = Components(
        np.concatenate([own.alpha, means - own.alpha[0]]), np.pad(own.scales, (0, len(means)))
    )
    wide = Dictionary(joined, side)
    grams = [wide.grams(fit.stars, fit.nuisances) for fit in fits]

    by_fold = []
    for fold in range(N_FOLDS + 1):  # the last leaves no star out
        turn = np.zeros((count + len(means) + 1, count + 1))
        turn[:count, :count], turn[[count + fold, -1], -1] = np.diag(own.scales[N_SHIFTS:]), (-1, 1)
        found, prior = [], np.full(count, _PILOT_WIDTH)
        for gram, values, stars in zip(grams, terms, frames, strict=True):
            used = stars.folds != fold
            normal = normal_matrix(turn.T @ gram[used] @ turn, values[used])
            found.append(values[used] @ solve(normal, prior, [count])[0].T)
        turn[:count, :count] = _variations(
            np.concatenate(found) * own.scales[N_SHIFTS:], own.scales[N_SHIFTS:]
        )
        by_fold.append([turn.T @ gram @ turn for gram in grams] if fold < N_FOLDS else [])
    scales = np.linalg.norm(turn[:count, :count], axis=0)
    shapes = np.tensordot((turn[:count, :count] / scales).T, own.alpha[1 + N_SHIFTS :], 1)
    components = assemble(normalised(means[-1], side), shapes, scales, side)
    return Candidate(components, by_fold[:-1], is_learnt=True), fits


def _variations(weights: Floats, scales: Floats) -> Floats:
    """Columns that mix the shapes into the principal components of the weights, each times its scale."""
    covariance = weights.T @ weights / max(len(weights), 1) + np.diag((_KEPT_SHARE * scales) ** 2)
    variances, mixes = np.linalg.eigh(covariance)
    return np.asarray((mixes * np.sqrt(variances))[:, ::-1])


def _corrections(
    frames: Sequence[Stars],
    differences: Sequence[Floats | float],
    start: Dictionary,
    stack: Floats,
    mean: Floats,
) -> Floats:
    """What to add to `start`'s mean: without each fold, and then from all stars.

    It is a sum of `start`'s components and of bumps, whose prior is the one that predicts the folds best.
    """
    side, own = frames[0].side, start.components
    noise = sum(float(np.median(stars.weights, axis=1) @ stars.flux**2) for stars in frames) ** -0.5
    functions, pixels = own.al, np.arange(side) - side // 2
    on_pixels = functions.values(pixels)
    envelope = np.maximum(stack, on_pixels @ mean @ on_pixels.T)
    bumps = Bumps.under(envelope, len(functions), noise, _MOST_BUMPS)
    count = len(start.scales)
    # The mean itself is among the columns, since the fluxes may be on another scale than it is.
    scales = np.concatenate([start.scales, [0.1], bumps.scales, [1]]).astype(np.float32)
    normals = np.zeros((N_FOLDS, len(scales), len(scales)))
    for stars, difference in zip(frames, differences, strict=True):
        targets = stars.samples / stars.flux[:, None] - difference
        lines = (functions.values(pixels - stars.offsets[:, :, None]) @ bumps.lines).astype(np.float32)
        lines[np.abs(lines) < 1e-6] = 0  # their products would be denormal numbers, which are slow
        for fold in range(min(N_FOLDS, len(stars))):
            members = np.flatnonzero(stars.folds == fold)
            sums = np.zeros((len(scales), len(scales)), np.float32)
            for part in chunks(stars[members]):
                index = members[part]
                some, rows = stars[index], np.empty((len(index), side, side, len(scales)), np.float32)
                al, ac = lines[index, 0][:, :, None, bumps.al], lines[index, 1][:, None, :, bumps.ac]
                np.multiply(al, ac, out=rows[..., count + 1 : -1])
                flat = rows.reshape(len(index), side**2, -1)
                flat[:, :, : count + 1] = smooth = start.rows(some)
                flat[:, :, -1] = targets[index] - smooth[:, :, -1]
                flat *= (np.sqrt(some.weights) * some.flux[:, None])[:, :, None].astype(np.float32)
                blas.ssyrk(1.0, flat.reshape(-1, len(scales)).T, 1.0, sums.T, overwrite_c=True)
            normals[fold] += sums.T
    normals = (normals + np.triu(normals, 1).swapaxes(1, 2)) * np.outer(scales, scales)
    total = normals.sum(axis=0)
    # Single precision leaves errors of 10⁻⁷ of the diagonal.
    total[np.diag_indices(len(total))] *= 1 + 1e-5

    def fitted(normal: Floats, height: float) -> Floats:
        prior = np.concatenate([np.full(count + 1, 2.0), np.full(len(bumps.scales), height)])
        return np.append(solve(normal[:-1], prior, [len(prior)])[0], -1)

    @functools.cache
    def tried(height: float) -> list[Floats]:
        return [fitted(total - normal, height) for normal in normals]

    def score(height: float) -> float:
        return float(sum(one @ normal @ one for one, normal in zip(tried(height), normals, strict=True)))

    best = downhill(score, _BUMP_HEIGHTS, 0.1)
    smooth = np.concatenate([own.alpha[1 + N_SHIFTS : 1 + N_SHIFTS + count], own.alpha[:1]])
    return np.array(
        [
            np.tensordot(one[: count + 1], smooth, 1) + bumps.alpha(one[count + 1 : -1])
            for one in np.array([*tried(best), fitted(total, best)]) * scales
        ]
    )
