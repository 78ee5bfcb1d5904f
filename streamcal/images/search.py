"""Which of an image's loci is that of its stars.

Stars make a narrow locus. Galaxies are larger, and differ from one another. Hot pixels are smaller, and as
alike as stars, but all lie at the same place within their pixels.
"""

import math
from dataclasses import dataclass

import numpy as np

from streamcal.arrays import Array, Floats
from streamcal.images.detection import BLUR, SIGMA_TO_FWHM, fwhm_of
from streamcal.images.locus import Locus, Points, follow

_MOST_POINTS, _MOST_SEEDS, _MOST_LOCI = 600, 150, 5
_SEED_WIDTH = 0.015
# A locus's scatter: that of stars in any camera that we have seen, and that beyond which it is of galaxies.
_NARROW, _BROAD = 0.03, 0.06
_FEW = 4
_DEFECT_FWHM = 2.8  # pixels; no hot pixel is wider, even after resampling
_FWHM_RANGE = 0.3  # in its logarithm, around --fwhm


@dataclass(frozen=True)
class Finding:
    """`locus` is None if there is none to trust, and the doubts then say why."""

    locus: Locus | None
    defects: list[Locus]
    doubts: list[str]


@dataclass(frozen=True, eq=False)
class _Crowd:
    """`surprise` is how unlikely it is, in nats, that the sources around it would crowd so by chance."""

    locus: Locus
    members: Array
    n: int
    fwhm: float
    width: float
    surprise: float
    is_defect: bool


def find_locus(
    points: Points, places: Floats, is_sharp: Array, fwhm: float | None, is_listed: bool
) -> Finding:
    """`places` (n, 2) are in pixels. Sources that a catalogue lists need not prove themselves."""
    order = np.argsort(-points.snr, kind="stable")
    order = order[_spread(len(order), _MOST_POINTS)]
    points, places, is_sharp = points[order], places[order], is_sharp[order]
    may_seed = ~is_sharp
    if fwhm is not None:
        wanted = 0.5 * math.log((fwhm / SIGMA_TO_FWHM) ** 2 + 1 / 12 + BLUR)
        may_seed = np.abs(points.values[:, 0] - wanted) < _FWHM_RANGE
        if not may_seed.any():
            return Finding(None, [], [f"No source has a FWHM near {fwhm:g} pixels. Check --fwhm."])
    crowds = _crowds(points, places, is_sharp, may_seed)
    defects = [crowd for crowd in crowds if crowd.is_defect]
    if fwhm is not None:
        misses = [abs(math.log(crowd.fwhm / math.hypot(fwhm, 0.68))) for crowd in crowds]
        crowds = [crowd for crowd, miss in zip(crowds, misses, strict=True) if miss < _FWHM_RANGE]
        if not crowds:
            return Finding(follow(points[may_seed], np.ones(np.count_nonzero(may_seed), bool)), [], [])
        nearness = [-0.5 * (miss / 0.1) ** 2 for miss in misses if miss < _FWHM_RANGE]
        scores = [math.log(one.n / one.width**3) + near for one, near in zip(crowds, nearness, strict=True)]
        return Finding(crowds[np.argmax(scores)].locus, [one.locus for one in defects], [])

    others = ~np.any([is_sharp, *(crowd.members for crowd in defects)], axis=0)
    crowds = [crowd for crowd in crowds if not crowd.is_defect and _is_credible(crowd, points, others)]
    best, doubts = _likeliest(crowds) if crowds else (None, [])
    if best is not None and (best.width < _BROAD or is_listed):
        locus = best.locus
        if best.width > 1.3 * _NARROW:
            doubts.append(
                f"Its stars differ by {best.width:.0%} in size or shape, so some may be galaxies or blends. "
                "Check them with --regions, and give --fwhm or --catalogue."
            )
    elif others.any() and (is_listed or np.count_nonzero(others) <= _FEW):
        smallest = np.argmin(np.where(others, points.values[:, 0], np.inf))
        locus = follow(points, np.arange(len(points)) == smallest)
        if not is_listed:
            doubts = ["It has too few sources to tell stars from galaxies, so the smallest are taken."]
    elif others.any():
        locus, doubts = None, [
            f"Its {np.count_nonzero(others):,} bright sources share no one size and shape, as stars would: "
            "they seem to be galaxies. If there are stars, give their --fwhm, or list them in a --catalogue."
        ]  # fmt: skip
    else:
        locus, doubts = None, [
            "Its bright sources are hot pixels or cosmic rays: too sharp, or all centred alike on their "
            "pixels. If they are stars, give their --fwhm."
        ]  # fmt: skip
    return Finding(locus, [crowd.locus for crowd in defects], doubts)


def _spread(n: int, most: int) -> Array:
    """Of n sources in order of brightness: the first third of `most`, and an even sample of the rest."""
    if n <= most:
        return np.arange(n)
    return np.append(np.arange(most // 3), np.linspace(most // 3, n - 1, most - most // 3).astype(int))


def _crowds(points: Points, places: Floats, is_sharp: Array, may_seed: Array) -> list[_Crowd]:
    """Follow a locus from all the sources together, and then from each densest knot that none explains."""
    if not may_seed.any():
        return []
    crowds = [_measured(follow(points, may_seed, 0.1), points, places, is_sharp)]
    index = np.flatnonzero(may_seed)[_spread(np.count_nonzero(may_seed), _MOST_SEEDS)]
    likeness, free = _likeness(points[index]), np.ones(len(index), bool)
    for _ in range(_MOST_LOCI):
        last, least = crowds[-1], 1.2
        if last.width < _NARROW:
            free &= ~last.members[index]
        elif len(crowds) > 1:  # stars may hide at the small edge of a broad crowd
            residuals = last.locus.residuals(points)[index, 0]
            free &= ~last.members[index] | (residuals < -last.locus.scatter[0])
        for crowd in crowds:
            if crowd.width < _NARROW and not crowd.is_defect:
                least = max(least, 0.1 * (likeness @ crowd.members[index]).max())
        scores = likeness @ free
        if scores.max() < least:
            break
        knot = free & (likeness[np.argmax(scores)] > 0.2 * likeness[np.argmax(scores)].max())
        free &= ~knot
        crowds.append(
            _measured(follow(points, np.isin(np.arange(len(points)), index[knot])), points, places, is_sharp)
        )
    distinct: list[_Crowd] = []
    for crowd in sorted((one for one in crowds if one.n), key=lambda one: -one.n):
        wholes = (one for one in distinct if np.count_nonzero(one.members & crowd.members) > 0.5 * crowd.n)
        if not any(one.width < max(1.5 * crowd.width, 0.7 * _NARROW) for one in wholes):
            distinct.append(crowd)
    return distinct


def _likeness(points: Points) -> Array:
    """(guesses, points), up to 1. A guess is one point's values, or a plane of sizes through three points."""
    n = len(points)
    anchors, sizes, discount = np.arange(n), np.repeat(points.values[:, :1], n, axis=1), np.ones(n)
    if n >= 6:
        triples = np.random.default_rng(0).integers(0, min(n, 60), (2 * _MOST_SEEDS, 3))
        triples = triples[np.abs(np.linalg.det(points.terms[triples, :3])) > 0.3]
        planes = np.linalg.solve(points.terms[triples, :3], points.values[triples, :1])[..., 0]
        anchors, sizes = np.append(anchors, triples[:, 0]), np.vstack([sizes, planes @ points.terms[:, :3].T])
        discount = np.append(discount, np.full(len(triples), 0.4))  # three points lie on a plane anyway
    variance = 2 * _SEED_WIDTH**2 + points.noise[anchors, None] ** 2 + points.noise**2
    squares = (sizes - points.values[:, 0]) ** 2
    for shape in points.values.T[1:]:
        squares += (shape[anchors, None] - shape) ** 2
    share = np.sqrt(2 * _SEED_WIDTH**2 / variance)
    return np.asarray(discount[:, None] * share * np.exp(-0.5 * np.minimum(squares / variance, 50)))


def _measured(locus: Locus, points: Points, places: Floats, is_sharp: Array) -> _Crowd:
    distances = locus.distances(points)
    members = distances < 1
    if not (n := int(np.count_nonzero(members))):
        return _Crowd(locus, members, 0, 0.0, math.inf, 0.0, False)
    # Faint sources fit anywhere, so they are judged apart from the bright: the better case counts.
    surprise = 0.0
    for noise in np.percentile(points.noise[members], [50, 100]):
        sure = distances[points.noise <= noise]
        beyond_fit = np.count_nonzero(sure < 1) - locus.root.shape[1]
        by_chance = (np.count_nonzero((sure >= 1) & (sure < 2.5)) + 1) / (2.5**3 - 1)
        if beyond_fit > by_chance:
            surprise = max(surprise, beyond_fit * math.log(beyond_fit / by_chance) - beyond_fit + by_chance)
    fwhm = float(fwhm_of(np.exp(np.median(points.values[members, 0]))))
    bright = members & (points.noise <= np.median(points.noise[members]) if n > 12 else True)
    # A track of a few pixels is centred on one of them, or halfway between two.
    turns = 2j * np.pi * places[bright] * np.array([1, 2 if n > 4 else 1])[:, None, None]
    alike = np.abs(np.exp(turns).mean(axis=1)).min(axis=1).max()
    is_pinned = n > 1 and alike > (0.85 if n > 4 else 0.97) and fwhm < _DEFECT_FWHM
    is_defect = is_pinned or is_sharp[members].mean() > 0.8
    return _Crowd(locus, members, n, fwhm, float(locus.scatter.max()), surprise, bool(is_defect))


def _is_credible(crowd: _Crowd, points: Points, others: Array) -> bool:
    """A few sources alike could be chance, unless there is hardly anything smaller."""
    errors = crowd.locus.residuals(points)[:, 0] / crowd.locus.sigmas(points)[:, 0]
    n_smaller = np.count_nonzero(others & (errors < -4))
    return crowd.surprise > (4 if n_smaller <= 1 + 0.3 * crowd.n else 15)


def _likeliest(crowds: list[_Crowd]) -> tuple[_Crowd, list[str]]:
    narrowest = min(crowd.width for crowd in crowds)
    rivals = [crowd for crowd in crowds if crowd.width <= max(1.3 * narrowest, _NARROW)]
    rivals = [crowd for crowd in rivals if crowd.n >= 0.2 * max(one.n for one in rivals)]
    rivals.sort(key=lambda crowd: crowd.fwhm)
    # Nothing that came through the optics is smaller than a star. But resampled defects are.
    is_suspect = rivals[0].fwhm < _DEFECT_FWHM and rivals[-1].fwhm > 1.4 * rivals[0].fwhm
    best = (
        max(rivals, key=lambda crowd: crowd.n * (4 if crowd is not rivals[0] else 1))
        if is_suspect
        else rivals[0]
    )
    best = max((one for one in rivals if abs(math.log(one.fwhm / best.fwhm)) < 0.1), key=lambda one: one.n)
    others = [one for one in rivals if abs(math.log(one.fwhm / best.fwhm)) >= 0.1]
    return best, [
        f"Two kinds of source could be its stars: {best.n:,} of FWHM {best.fwhm:.1f} pixels were taken, and "
        f"{other.n:,} of FWHM {other.fwhm:.1f} were not. If that is wrong, give --fwhm {other.fwhm:.1f}."
        for other in others[:1]
    ]
