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
from streamcal.images.seeds import TIGHT, USUAL, Seeds

_MOST_POINTS, _MOST_KNOTS = 600, 4
# A locus's scatter: that which no galaxies reach, that of stars in any camera that we have seen, and that
# beyond which it is of galaxies. Stars' shapes agree better than their sizes.
_SURE, _NARROW, _BROAD, _SHAPE_WEIGHT = 0.02, 0.03, 0.06, 1.5
_ROUND = 0.0125  # a scatter of shapes that galaxies exceed
_GALAXIES = np.array([0.25, 0.03, 0.03])  # how their values usually scatter
_FEW, _SPARSE = 4, 20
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
    """`surprise` is how unlikely it is, in nats, that the sources around it would crowd so by chance.

    A slice is cut out of a broader crowd: sources just too large for it are about as dense as its own.
    """

    locus: Locus
    members: Array
    n: int
    fwhm: float
    width: float
    surprise: float
    is_defect: bool
    is_slice: bool


@dataclass(frozen=True)
class _Sample:
    """In order of brightness."""

    points: Points
    places: Floats
    is_sharp: Array
    grain_fwhm: float

    def __getitem__(self, index: Array) -> "_Sample":
        return _Sample(self.points[index], self.places[index], self.is_sharp[index], self.grain_fwhm)

    def is_grain(self, fwhm: float) -> bool:
        """Whether sources are hardly wider than the noise of a resampled image, as its hot pixels are."""
        return self.grain_fwhm > 0 and fwhm < math.hypot(1.2 * self.grain_fwhm, 1.0)

    def thinned(self) -> "_Sample":
        """Sharp sources are mostly defects, and must not crowd out the others."""
        sharp, others = np.flatnonzero(self.is_sharp), np.flatnonzero(~self.is_sharp)
        return self[np.union1d(_spread(sharp, _MOST_POINTS // 3), _spread(others, _MOST_POINTS))]


def find_locus(
    points: Points, places: Floats, is_sharp: Array, grain_fwhm: float, fwhm: float | None, is_listed: bool
) -> Finding:
    """`places` (n, 2) are in pixels. Sources that a catalogue lists need not prove themselves."""
    everything = _Sample(points, places, is_sharp, grain_fwhm)[np.argsort(-points.snr, kind="stable")]
    if fwhm is not None:
        return _near(everything.thinned(), fwhm)
    defects: list[Locus] = []
    for _ in range(3):
        sample = everything.thinned()
        crowds = _crowds(sample, ~sample.is_sharp)
        if not (found := [crowd.locus for crowd in crowds if crowd.is_defect]):
            break
        # Defects may be so many that the sample holds few stars, so look again without them.
        defects += found
        everything = everything[~np.any([_is_made_of(one, everything.points) for one in found], axis=0)]
    others = ~np.any([sample.is_sharp, *(crowd.members for crowd in crowds if crowd.is_defect)], axis=0)
    crowds = [one for one in crowds if not one.is_defect and _is_credible(one, sample.points, others)]
    n_others = int(np.count_nonzero(others))
    best, doubts = _likeliest(crowds, sample) if crowds else (None, [])
    if best is not None and _is_local(best, sample, others):
        wholes = [one for one in crowds if one.members[best.members].mean() > 0.8]
        wider = max(wholes, key=lambda crowd: crowd.n)
        if wider.n > 1.15 * best.n and _may_be_stars(wider, n_others):
            best, doubts = wider, []
        else:
            doubts = doubts or [
                "Its stars were found in only a part of the field. If its PSF changes too fast to follow, "
                "the others were taken for galaxies. Check them with --regions, and give --catalogue."
            ]
    if best is not None and (is_listed or _may_be_stars(best, n_others)):
        return Finding(best.locus, defects, doubts or _doubts(best, sample.points, others, is_listed))
    if others.any() and (is_listed or n_others <= _FEW):
        smallest = np.argmin(np.where(others, sample.points.values[:, 0], np.inf))
        doubt = "It has too few sources to tell stars from galaxies, so the smallest are taken."
        locus = follow(sample.points, np.arange(len(others)) == smallest)
        return Finding(locus, defects, [] if is_listed else [doubt])
    if others.any():
        doubt = (
            f"Its {np.count_nonzero(~everything.is_sharp):,} bright sources share no one size and shape, as "
            "stars would: they seem to be galaxies, or too few to follow a changing PSF. If there are stars, "
            "give their --fwhm, or list them in a --catalogue."
        )
    else:
        doubt = (
            "Its bright sources are hot pixels or cosmic rays: too sharp, or all centred alike on their "
            "pixels. If they are stars, give their --fwhm."
        )
    return Finding(None, defects, [doubt])


def _near(sample: _Sample, fwhm: float) -> Finding:
    """The best locus of about the user's FWHM."""
    wanted = 0.5 * math.log((fwhm / SIGMA_TO_FWHM) ** 2 + 1 / 12 + BLUR)
    may_seed = np.abs(sample.points.values[:, 0] - wanted) < _FWHM_RANGE
    if not may_seed.any():
        return Finding(None, [], [f"No source has a FWHM near {fwhm:g} pixels. Check --fwhm."])
    crowds = _crowds(sample, may_seed)
    misses = {crowd: abs(math.log(crowd.fwhm / math.hypot(fwhm, 0.68))) for crowd in crowds}
    scores = {
        crowd: math.log(crowd.n / crowd.width**3) - 0.5 * (miss / 0.1) ** 2
        for crowd, miss in misses.items()
        if miss < _FWHM_RANGE
    }
    if not scores:
        return Finding(follow(sample.points[may_seed], np.ones(np.count_nonzero(may_seed), bool)), [], [])
    return Finding(max(scores, key=scores.__getitem__).locus, [c.locus for c in crowds if c.is_defect], [])


def _spread(index: Array, most: int) -> Array:
    """Of sources in order of brightness: the first third of `most`, and an even sample of the rest."""
    if len(index) <= most:
        return index
    rest = np.linspace(most // 3, len(index) - 1, most - most // 3).astype(int)
    return np.append(index[: most // 3], index[rest])


def _crowds(sample: _Sample, may_seed: Array) -> list[_Crowd]:
    """Follow a locus from all the sources together, and then from each knot that none explains."""
    if not may_seed.any():
        return []
    points = sample.points
    crowds = [whole := _measured(follow(points, may_seed, 0.1), sample)]
    is_most = whole.n > max(50, 0.6 * np.count_nonzero(may_seed))
    if is_most and whole.width < _SURE and not sample.is_grain(whole.fwhm):
        errors, shapes = (
            _size_errors(whole.locus, points)[may_seed],
            whole.locus.residuals(points)[may_seed, 1:],
        )
        n_larger, n_round = (
            np.count_nonzero(one & (errors > 10)) for one in (True, np.hypot(*shapes.T) < 0.025)
        )
        # Blends and galaxies are seldom round. If the larger sources are, they may be the stars.
        if np.count_nonzero(errors < -4) < 3 + 0.03 * whole.n and n_round < 3 + 0.4 * n_larger:
            return crowds
    index = np.flatnonzero(may_seed)
    seeds, free = Seeds(points[index], whole.locus), np.ones(len(index), bool)

    def add(knot: Array, scatter: float) -> None:
        members = np.zeros(len(points), bool)
        members[index[knot]] = True
        crowds.append(_measured(follow(points, members, scatter), sample))

    for _ in range(_MOST_KNOTS):
        if crowds[-1].width < _NARROW:
            free &= ~crowds[-1].members[index]
        stars = [
            one.members[index]
            for one in crowds
            if one.width < _SURE and not (one.is_defect or sample.is_grain(one.fwhm))
        ]
        if (knot := seeds.densest(free, np.any([np.zeros_like(free), *stars], axis=0))) is None:
            break
        free &= ~knot
        add(knot, 0.02)
    free = ~np.any([~may_seed, *(one.members for one in crowds if one.is_defect)], axis=0)[index]
    for width in (USUAL, TIGHT):
        if (knot := seeds.lowest(free, width)) is not None:
            add(knot, width)
    return _distinct([crowd for crowd in crowds if crowd.n], points)


def _distinct(crowds: list[_Crowd], points: Points) -> list[_Crowd]:
    """Of crowds that share most of their members, the likeliest; but stars may hide within a broad one."""
    distinct: list[_Crowd] = []
    for crowd in sorted(crowds, key=lambda one: -_evidence(one, points)):
        for other in distinct:
            narrow, broad = sorted([crowd.width, other.width])
            is_shared = np.count_nonzero(other.members & crowd.members) > 0.5 * min(crowd.n, other.n)
            if is_shared and broad < max(1.5 * narrow, _SURE):
                break
        else:
            distinct.append(crowd)
    return distinct


def _evidence(crowd: _Crowd, points: Points) -> float:
    """In nats, that the members are of this locus and not galaxies, less a price for each term."""
    members = points[crowd.members]
    sigmas = np.hypot(crowd.locus.scatter, members.noise[:, None])
    each = np.log(np.hypot(_GALAXIES, sigmas) / sigmas) - 0.5 * (crowd.locus.residuals(members) / sigmas) ** 2
    return float(np.logaddexp(each.sum(axis=1), 0).sum() - 3 * np.count_nonzero(crowd.locus.coefficients))


def _is_made_of(defect: Locus, points: Points) -> Array:
    """Defects side by side are longer than one, but no wider."""
    widths = _log_width(points.values) - np.median(_log_width(defect.expected(points)))
    return np.asarray(defect.holds(points) | (widths < 0.05))


def _log_width(values: Floats) -> Floats:
    """Of the shorter axis."""
    return np.asarray(values[:, 0] - np.arctanh(np.minimum(2 * np.hypot(*values[:, 1:].T), 0.99)) / 2)


def _size_errors(locus: Locus, points: Points) -> Floats:
    return locus.residuals(points)[:, 0] / locus.sigmas(points)[:, 0]


def _measured(locus: Locus, sample: _Sample) -> _Crowd:
    points = sample.points
    distances = locus.distances(points)
    members = distances < 1
    if not (n := int(np.count_nonzero(members))):
        return _Crowd(locus, members, 0, 0.0, math.inf, 0.0, False, False)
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
    turns = 2j * np.pi * sample.places[bright] * np.array([1, 2 if n > 4 else 1])[:, None, None]
    alike = np.abs(np.exp(turns).mean(axis=1)).min(axis=1).max()
    is_pinned = n > 1 and alike > (0.85 if n > 4 else 0.97) and (fwhm < _DEFECT_FWHM or sample.is_grain(fwhm))
    is_defect = is_pinned or sample.is_sharp[members].mean() > 0.8
    sure = points[points.noise <= np.median(points.noise[members])]
    excess, sigmas = locus.residuals(sure)[:, 0], locus.sigmas(sure)[:, 0]
    n_beside = np.count_nonzero((excess > 2 * sigmas) & (excess < 2 * sigmas + np.maximum(3 * sigmas, 0.06)))
    is_slice = n_beside > 1 + 0.6 * np.count_nonzero(np.abs(excess) < 1.5 * sigmas)
    width = max(locus.scatter[0], _SHAPE_WEIGHT * locus.scatter[1])
    return _Crowd(locus, members, n, fwhm, float(width), surprise, bool(is_defect), bool(is_slice))


def _is_local(crowd: _Crowd, sample: _Sample, others: Array) -> bool:
    """Whether the sources left out keep to their own part of the field, as galaxies would not."""
    n_out = int(np.count_nonzero(is_out := others & ~crowd.members))
    if min(n_out, crowd.n) < 3 or not 0.2 * crowd.n < n_out < 3 * crowd.n:
        return False
    index = np.flatnonzero(is_out | crowd.members)
    places, is_out = (sample.places[index] @ [1, 1j]).astype(np.complex64), is_out[index]
    # Nearest first: the source itself, and then its two neighbours.
    nearest = np.argpartition(np.abs(places[is_out, None][:100] - places), (0, 2), axis=1)[:, 1:3]
    return bool(np.mean(~is_out[nearest]) < 0.4 * crowd.n / len(index))


def _may_be_stars(crowd: _Crowd, n_sources: int) -> bool:
    """Sizes that scatter are forgiven where the shapes agree, and shapes where most sources' sizes do."""
    size, shape, _ = crowd.locus.scatter
    if 0.6 * n_sources < crowd.n <= _SPARSE and size < _BROAD and shape < 2 * _SURE:
        return True  # too few to follow the optics' astigmatism
    if shape > _SURE:
        return bool(shape < _BROAD and size < 1.3 * _NARROW and crowd.n > 0.7 * n_sources)
    return bool(size < _BROAD * (1.7 if shape < _ROUND else 1))


def _is_credible(crowd: _Crowd, points: Points, others: Array) -> bool:
    """A few sources alike could be chance, unless they are very alike and hardly anything is smaller."""
    n_smaller = np.count_nonzero(others & (_size_errors(crowd.locus, points) < -4))
    if crowd.is_slice and n_smaller > crowd.n:
        return False
    is_plain = n_smaller <= 1 + 0.3 * crowd.n and (
        crowd.width < _NARROW or 2 * crowd.n > np.count_nonzero(others)
    )
    return crowd.surprise > (4 if is_plain else 15)


def _likeliest(crowds: list[_Crowd], sample: _Sample) -> tuple[_Crowd, list[str]]:
    # After a rotation hot pixels share no phase. However many they are, larger sources of one shape win.
    grains = [crowd for crowd in crowds if sample.is_grain(crowd.fwhm)]
    if grains and any(
        one.fwhm > 1.4 * max(grain.fwhm for grain in grains)
        and one.locus.scatter[1] < 0.8 * _ROUND
        and one.surprise > 15
        and not one.is_slice
        for one in crowds
    ):
        best = _likeliest([crowd for crowd in crowds if crowd not in grains], sample)[0]
        return best, [_two_kinds(best, grains[0])]
    narrowest = min(crowd.width for crowd in crowds)
    plausible = [crowd for crowd in crowds if crowd.width <= max(1.3 * narrowest, _NARROW)]
    # Numbers count only for a locus that is too narrow for galaxies, or as narrow as any.
    rivals = [
        crowd
        for crowd in plausible
        if crowd.width <= max(1.3 * narrowest, _SURE) or crowd.locus.scatter[1] < _ROUND
    ]
    most = max(crowd.n for crowd in rivals)
    rivals = sorted((crowd for crowd in rivals if crowd.n >= 0.2 * most), key=lambda crowd: crowd.fwhm)
    # Nothing that came through the optics is smaller than a star. But resampled defects are.
    best = rivals[0]
    if best.fwhm < _DEFECT_FWHM and rivals[-1].fwhm > 1.4 * best.fwhm:
        best = max(rivals, key=lambda crowd: crowd.n * (1 if crowd is rivals[0] else 4))
    best = max((one for one in rivals if abs(math.log(one.fwhm / best.fwhm)) < 0.1), key=lambda one: one.n)
    others = [
        one
        for one in plausible
        if abs(math.log(one.fwhm / best.fwhm)) >= 0.1
        and (one in rivals or (one.fwhm < best.fwhm and one.n >= 0.03 * best.n))
    ]
    others += [
        one
        for one in crowds
        if one.fwhm > 1.4 * best.fwhm
        and one.n > best.n
        and one.locus.scatter[1] < _ROUND
        and _may_be_stars(one, 0)
    ]
    return best, [_two_kinds(best, other) for other in others[:1]]


def _two_kinds(best: _Crowd, other: _Crowd) -> str:
    return (
        f"Two kinds of source could be its stars: {best.n:,} of FWHM {best.fwhm:.1f} pixels were taken, and "
        f"{other.n:,} of FWHM {other.fwhm:.1f} were not. If that is wrong, give --fwhm {other.fwhm:.1f}."
    )


def _doubts(best: _Crowd, points: Points, others: Array, is_listed: bool) -> list[str]:
    cure = "Check them with --regions, and give --fwhm or --catalogue."
    is_most = best.n > 0.6 * np.count_nonzero(others)
    if best.locus.scatter[0] > 1.3 * _NARROW or best.locus.scatter[1] > (0.75 * _SURE if is_most else _ROUND):
        scatter = max(best.locus.scatter[0], 2 * best.locus.scatter[1])
        return [
            f"Its stars differ by {scatter:.0%} in size or shape, so some may be galaxies or blends. {cure}"
        ]
    if is_listed:
        return []
    if best.is_slice:
        return [
            f"Its stars are hardly smaller than its many galaxies or blends, so some may be those. {cure}"
        ]
    if best.surprise < 10 and not is_most:
        return [f"Only {best.n} of its sources are alike, as stars would be, which may be chance. {cure}"]
    return []
