"""Give every source of an image its verdict, and cut the windows of the stars."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from streamcal._ext.sources import FLUX, XX, YY, X, Y
from streamcal.arrays import Array, Floats
from streamcal.images.cutting import Stars, cut_stars, joined, thinned, window_size, working_half
from streamcal.images.detection import Sources, fwhm_of, sigma_of
from streamcal.images.frames import Served
from streamcal.images.grids import Mapper
from streamcal.images.linearity import bend_limit, curve_limit, plateau
from streamcal.images.locus import Locus, Points, follow
from streamcal.images.noise import Photons
from streamcal.images.search import find_locus
from streamcal.images.settings import Settings
from streamcal.images.sky import Sky
from streamcal.images.stamps import Stamps, mosaic_response
from streamcal.images.template import Candidates, Match, Template, examine, learn

STAR = "star"
# By default. On a plate that is not linear, the faintest stars are the nearest to the truth.
_MIN_SNR, _CURVED_MIN_SNR = 30.0, 20.0
_SLACK = 0.03  # widens the locus for candidates, whose neighbours are yet to be masked
# Stamps' pixels: those that the template learns from, and those that are judged at a time.
_LEARNT_STARS, _LEARNT_PIXELS, _CHUNK_PIXELS = 200, 400_000, 150_000
# The shares that a star may lose: of its light to bad pixels and to all masks, and of its window.
_MOST_BAD, _MOST_LOST, _MOST_MASKED = 0.05, 0.12, 0.45
_MOST_MISFIT = 6.0
# Galaxies are counted in a band of sizes this wide above the locus. An excess under the second does no harm.
_BAND, _HARMLESS_EXCESS = 0.12, 0.02
_LEAST_SIGMA = 1.7


@dataclass(frozen=True)
class Choice:
    """The stars, the window that they ask for, and the noise that their light brings."""

    stars: Stars
    need: Served
    photons: Photons
    mosaic: tuple[float, ...] | None


class Selection:
    """`verdicts` holds `STAR` for the sources that are still in the running, and else the first reason."""

    def __init__(self, sky: Sky, sources: Sources, settings: Settings) -> None:
        self._sky, self._sources, self._settings = sky, sources, settings
        self.verdicts = np.full(len(sources.snr), STAR, object)
        self.shapes = sources.shapes.copy()
        self.doubts: list[str] = []
        self._considered: Array = np.zeros(0, int)  # the sources among which the locus was sought
        self._running = np.ones(len(sources.snr), bool)

    def drop(self, which: Array, reason: str) -> None:
        """`which` is a mask over all sources, or their indices."""
        index = np.flatnonzero(which) if which.dtype == bool else which
        self.verdicts[index[self._running[index]]] = reason
        self._running[index] = False

    def choose(self, is_mosaic: bool, size_for: Callable[[Served], int], each: Mapper) -> Choice | None:
        """Nothing but the size of the windows depends on `size_for`."""
        sources = self._sources
        limit = self._curve_limit()
        least = self._settings.min_snr or (_MIN_SNR if limit == math.inf else _CURVED_MIN_SNR)
        self.drop(sources.snr < least, "faint")
        self.drop(sources.is_sharp & ~sources.is_measured, "cosmic ray")
        self.drop(sources.is_saturated, "saturated")
        self.drop(sources.bad_share > 0.3, "masked")
        self.drop(~sources.is_measured, "not star-shaped")
        self.drop(self._is_at_edge(), "edge")
        self.drop(sources.snr > limit, "not linear")
        self._drop_plateau()
        if (locus := self._find_locus()) is None:
            return None
        index = np.flatnonzero(self._running)
        points = self._points(index, 0.0)
        if not len(members := index[locus.holds(points)]):
            self.drop(index, "not star-shaped")
            return None
        template, half, response = self._learn(members, locus, is_mosaic)
        widest = float(np.percentile(self._fwhm(locus, members), 90))
        need = Served(window_size(template, widest), template.fwhm)
        size = size_for(need)

        def judged(chunk: Array) -> Stars:
            """Reads and writes the state of its own sources only, so that threads may share the chunks."""
            match = examine(template, self._candidates(chunk, locus, half, response))
            self._judge(chunk, match, need.size // 2)
            return cut_stars(self._sky, sources.footprints, match, chunk, self._running[chunk], size)

        n_chunks = math.ceil(len(index) / max(_CHUNK_PIXELS // (2 * half + 1) ** 2, 1))
        stars = joined(each(judged, np.array_split(index, n_chunks)), len(index))
        self._judge_shapes(locus, template.photons)
        stars = thinned(stars, self._running[stars.source])
        mosaic = None if response is None else tuple(response.tolist())
        return Choice(stars, need, template.photons, mosaic) if len(stars.source) else None

    def _points(self, index: Array, photons: float) -> Points:
        snr, shapes = self._sources.snr[index], self.shapes[index]
        noise = np.sqrt((1.1 * self._sky.correlation / snr) ** 2 + 0.6 * photons / shapes[:, FLUX])
        return Points.of(shapes, noise, snr, self._sky.light.shape)

    def _fwhm(self, locus: Locus, index: Array) -> Floats:
        return fwhm_of(np.exp(locus.expected(self._points(index, 0.0))[:, 0]))

    def _is_at_edge(self) -> Array:
        """Whether the edge cuts into a source's core. Its wings may be cut."""
        shapes, (n_rows, n_columns) = self.shapes, self._sky.light.shape
        return np.asarray(
            (np.minimum(shapes[:, X], n_columns - 1 - shapes[:, X]) < 1.5 + 2.2 * np.sqrt(shapes[:, XX]))
            | (np.minimum(shapes[:, Y], n_rows - 1 - shapes[:, Y]) < 1.5 + 2.2 * np.sqrt(shapes[:, YY]))
        )

    def _find_locus(self) -> Locus | None:
        """Leaves in the running the sources that are near it."""
        if not len(index := np.flatnonzero(self._running)):
            return None
        points, is_sharp = self._points(index, 0.0), self._sources.is_sharp[index]
        is_listed = self._settings.catalogue is not None
        places, grain = self.shapes[index][:, [X, Y]], self._sky.grain_fwhm
        found = find_locus(points, places, is_sharp, grain, self._settings.fwhm, is_listed)
        # A plate's stars differ in size for the reason that has been given already.
        self.doubts += [] if self.doubts and found.locus else found.doubts
        locus = found.locus
        distances = np.full(len(index), np.inf) if locus is None else locus.distances(points)
        for defect in found.defects:
            if defect is not locus:
                self.drop(index[defect.distances(points) < np.minimum(distances, 1)], "hot pixel")
        self.drop(index[is_sharp & (distances >= 1)], "cosmic ray")
        if locus is not None:
            self._considered = index
            self.drop(index[points.snr > bend_limit(locus, points)], "not linear")
        self.drop(index if locus is None else index[locus.distances(points, _SLACK) >= 1], "not star-shaped")
        return locus

    def _drop_plateau(self) -> None:
        if self._settings.saturation is None and not self._sources.is_saturated.any():
            index = np.flatnonzero(self._running & ~self._sources.is_sharp)
            shapes = self.shapes[index]
            peaks = Stamps.cut(self._sky, shapes[:, X], shapes[:, Y], 1).light.max(axis=(1, 2)).astype(float)
            self.drop(index[peaks > plateau(peaks, sigma_of(shapes))], "saturated")

    def _curve_limit(self) -> float:
        """The signal-to-noise ratio beyond which a plate's stars are too swollen."""
        sources = self._sources
        usable = self._running & sources.is_measured & (sources.snr >= (self._settings.min_snr or _MIN_SNR))
        usable &= ~(sources.is_sharp | sources.is_saturated | (sources.bad_share > 0.01) | self._is_at_edge())
        if (limit := curve_limit(self._points(np.flatnonzero(usable), 0.0))) < math.inf:
            self.doubts.append(
                "Its stars grow with their brightness, so it is not linear. The PSF is that of the faintest, "
                f"with a signal-to-noise ratio under {limit:.0f}."
            )
        return limit

    def _learn(self, members: Array, locus: Locus, is_mosaic: bool) -> tuple[Template, int, Floats | None]:
        """The template, the half side of its stamps, and the response of a colour mosaic."""
        fwhm = self._fwhm(locus, members)
        stretch = 2 * np.hypot(*locus.expected(self._points(members, 0.0))[:, 1:].T).clip(max=0.49)
        half = working_half(
            *np.percentile([fwhm, fwhm * ((1 + stretch) / (1 - stretch)) ** 0.25], 90, axis=1)
        )
        most = min(_LEARNT_STARS, max(_LEARNT_PIXELS // (2 * half + 1) ** 2, 40))
        # An even sample of the brighter stars, which in the order of their peaks lie all over the field.
        chosen = members[
            np.argsort(-self._sources.snr[members], kind="stable")[: max(2 * most, len(members) // 2)]
        ]
        chosen = chosen[np.linspace(0, len(chosen) - 1, min(most, len(chosen))).astype(int)]
        candidates, typical = self._candidates(chosen, locus, half, None), float(np.median(fwhm))
        if (
            response := mosaic_response(candidates.stamps, candidates.shapes, typical, is_mosaic)
        ) is not None:
            candidates = replace(candidates, stamps=candidates.stamps.divided(response))
        return learn(candidates, typical, self._sky.correlation), half, response

    def _candidates(self, index: Array, locus: Locus, half: int, response: Floats | None) -> Candidates:
        shapes, points = self.shapes[index], self._points(index, 0.0)
        stamps = Stamps.cut(self._sky, shapes[:, X], shapes[:, Y], half)
        stamps = stamps if response is None else stamps.divided(response)
        return Candidates(stamps, shapes, points.snr, locus.expected(points), points.terms[:, :6])

    def _judge(self, index: Array, match: Match, half: int) -> None:
        stamps = match.candidates.stamps
        self.shapes[index] = match.candidates.shapes
        centre, window = (slice(stamps.half - reach, stamps.half + reach + 1) for reach in (1, half))
        self.drop(index[stamps.bad[:, centre, centre].any(axis=(1, 2))], "masked")
        self.drop(index[match.lost(stamps.bad) > _MOST_BAD], "masked")
        self.drop(index[stamps.bad[:, window, window].mean(axis=(1, 2)) > _MOST_MASKED], "masked")
        lost = match.lost(match.masked)
        mirrored = match.lost(match.masked & match.masked[:, ::-1, ::-1])
        self.drop(index[(lost > _MOST_LOST) & (mirrored > 0.5 * lost)], "not star-shaped")
        self.drop(index[lost > _MOST_LOST], "not alone")
        self.drop(index[match.masked[:, window, window].mean(axis=(1, 2)) > _MOST_MASKED], "not alone")
        self.drop(index[match.misfit > _MOST_MISFIT], "not star-shaped")

    def _judge_shapes(self, locus: Locus, photons: Photons) -> None:
        """Fit the locus again, now that the neighbours are masked and the stars' own noise is known."""
        index = np.flatnonzero(self._running)
        points = self._points(index, photons.variance)
        if (members := locus.holds(points)).any():
            locus = follow(points, members, float(locus.scatter.mean()), steps=4)
            members = locus.holds(points)
        everything = self._points(self._considered, photons.variance)
        members &= locus.residuals(points)[:, 0] < _largest_excess(locus, points, everything)
        self.drop(index[~members], "not star-shaped")


def _largest_excess(locus: Locus, points: Points, everything: Points) -> Floats:
    """The size above the locus at which a point is likelier a galaxy or a blend than a star that errs."""
    n_bins = min(1 + len(everything) // 40, 6)
    bounds = np.quantile(everything.noise, np.arange(1, n_bins) / n_bins)
    excess, sigmas = locus.residuals(everything)[:, 0], locus.sigmas(everything)[:, 0]
    bins = np.searchsorted(bounds, everything.noise)
    n_stars = 2 * np.bincount(bins, (excess < 0) & (excess > -4 * sigmas), n_bins)
    n_above = np.bincount(bins, (excess > 2.5 * sigmas) & (excess < 2.5 * sigmas + _BAND), n_bins)
    own, sigmas = np.searchsorted(bounds, points.noise), locus.sigmas(points)[:, 0]
    odds = n_stars[own] / (math.sqrt(2 * math.pi) * sigmas) / np.maximum(n_above[own] / _BAND, 1e-9)
    reach = np.sqrt(np.maximum(2 * np.log(np.maximum(odds, 1)), _LEAST_SIGMA**2))
    return np.asarray(np.maximum(reach * sigmas, _HARMLESS_EXCESS))
