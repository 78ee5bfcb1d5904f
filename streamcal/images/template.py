"""A quick PSF, pixel by pixel, against which every candidate is judged and its neighbours are found.

It assumes no shape, so a ring, a trail or a ghost that all stars have is part of it.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from streamcal._ext.sources import FLUX
from streamcal._ext.stamps import flooded, shifted
from streamcal.arrays import Array, Floats
from streamcal.images.grids import grown
from streamcal.images.noise import Photons, measure_photons
from streamcal.images.stamps import Stamps, blurred, blurred_noise

_STARS_A_TERM, _ROBUST_STEPS = 5, 5
_UNDERSAMPLED_FWHM, _TERMS_FOR_PHASE = 2.6, 6
# In σ of the blurred residual: what begins a mask, and how far it then spreads. A lone pixel needs more.
_FOUND_SIGMA, _SPREAD_SIGMA, _SPIKE_SIGMA = 4.5, 2.0, 6.0
# Stars differ by a share of their light, which is measured at these shares of the peak.
_LEVELS = np.array([0.003, 0.03, 0.3])
_LEAST_SCATTER = np.array([0.1, 0.05, 0.025])
_LEAST_OWN_COLOUR_FWHM = 1.9  # below it, a star's colour under a mosaic looks like a shift


@dataclass(frozen=True)
class Candidates:
    """`expected` (n, 3) is the locus at each, and `places` (n, 6) polynomials of its position."""

    stamps: Stamps
    shapes: Floats
    snr: Floats
    expected: Floats
    places: Floats


@dataclass(frozen=True)
class Match:
    """Candidates beside their models, whose `shapes` are now measured without their neighbours.

    Attributes
    ----------
    model : (n, side, side), without the `pedestal`
    masked : (n, side, side) bad pixels, neighbours and cosmic rays
    filled : (n, side, side) the light above the pedestal, with the model where it is masked
    misfit : (n,) the mean square of the blurred residual in the core, in σ
    """

    candidates: Candidates
    flux: Array
    pedestal: Array
    model: Array
    masked: Array
    filled: Array
    misfit: Floats

    def residuals(self, hidden: Array) -> Array:
        """Zero where `hidden`."""
        return np.asarray(
            (self.candidates.stamps.light - self.model - self.pedestal[:, None, None]) * ~hidden
        )

    def lost(self, where: Array) -> Floats:
        """The share of each star's light that lies there."""
        light = np.maximum(self.model, 0)
        return np.asarray(_dot(light, where.astype(np.float32)) / np.maximum(_sum(light), 1e-30), float)


@dataclass(frozen=True)
class Template:
    """`planes` (terms, side²) times a star's `_features` is its image, centred and for a flux of 1.

    `noise` is the planes' variance, and `correlation` that of `Sky`.
    """

    planes: Array
    fwhm: float
    centre: Floats
    size_degree: int
    noise: float
    correlation: float
    scatter: Floats
    photons: Photons

    @property
    def blur(self) -> float | None:
        """Half the stars' σ brings out faint neighbours, and does not spread them far."""
        return round(self.fwhm / 4.7, 1) if self.fwhm > 4.5 else None


def learn(candidates: Candidates, fwhm: float, correlation: float) -> Template:
    """A robust fit to the candidates as they are, and then one to those that fit, with their masks."""
    stamps, flux = candidates.stamps, candidates.shapes[:, FLUX].astype(np.float32)
    centre, unknown = np.median(candidates.expected, axis=0), Photons(0.0, math.inf)
    degree = int(np.searchsorted([0.02, 0.12, 0.35], np.ptp(candidates.expected[:, 0])))
    template = Template(np.empty((1, 0)), fwhm, centre, degree, 0.0, correlation, _LEAST_SCATTER, unknown)
    centred = _centred(stamps.light / flux[:, None, None], candidates)
    design, solver, noise = _regression(template, candidates, flux, np.ones(len(flux), bool))
    sigmas = (np.sqrt(stamps.central_variance) / flux)[:, None]
    bright = np.argsort(-candidates.snr)[: min(max(len(flux) // 2, 9), 41)]
    fitted = np.broadcast_to(_median(centred[bright]), centred.shape)
    for _ in range(_ROBUST_STEPS):
        # Where the PSF changes over the field, all stars differ from the fit, and so none is held back.
        residuals = centred - fitted
        limits = 2 * sigmas + 4 * _median(np.abs(residuals[bright]))
        planes = solver @ (fitted + np.minimum(np.maximum(residuals, -limits), limits))
        fitted = design @ planes
    template = replace(template, planes=planes, noise=noise)
    match = _fit(template, candidates, None)
    match = _compare(template := _with_errors(template, match), match)

    lost = match.lost(match.masked)
    fits = (match.misfit < 5 * max(np.median(match.misfit), 1)) & (lost <= max(0.2, np.median(lost)))
    match = _fit(template, match.candidates, match)
    _, solver, noise = _regression(template, match.candidates, match.flux, fits)
    light = match.model + match.residuals(match.masked)
    planes = solver @ _centred(light / match.flux[:, None, None], match.candidates)
    template = replace(template, planes=planes, noise=noise)
    return _with_errors(template, _fit(template, match.candidates, match))


def examine(template: Template, candidates: Candidates) -> Match:
    """At first, fluxes are those of the Gaussians, which neighbours hardly touch."""
    first = _compare(template, _fit(template, candidates, None))
    return _compare(template, _fit(template, first.candidates, first))


def _compare(template: Template, match: Match) -> Match:
    """Mask what the models do not explain, and measure the shapes again."""
    candidates, stamps, model = match.candidates, match.candidates.stamps, match.model
    residuals, (envelope, variance) = match.residuals(stamps.bad), _envelope(template, match)
    peaks = envelope.reshape(len(model), -1).max(axis=1)[:, None, None]
    slack = envelope * np.float32(template.scatter[2])
    for level, step in zip(_LEVELS[:2], -np.diff(template.scatter), strict=True):
        slack += np.float32(step) * np.minimum(envelope, np.float32(3 * level) * peaks)
    slack *= slack
    noise = variance * np.float32((template.correlation * blurred_noise(template.blur)) ** 2)
    errors = blurred(residuals, template.blur) / np.sqrt(noise + slack)
    masked = flooded(errors, _FOUND_SIGMA, _SPREAD_SIGMA) | stamps.bad
    if template.blur is not None:
        masked |= residuals > _SPIKE_SIGMA * np.sqrt(variance + 4 * slack)
    core = ((envelope > 0.1 * peaks) & ~masked).astype(np.float32)
    misfit = _dot(errors * errors, core) / np.maximum(_dot(core, core), 1)
    hidden = residuals * masked
    filled = model + residuals - hidden
    # Light on both sides of a source is its own, and must count towards its size.
    own = np.maximum(np.minimum(hidden, _mirrored(hidden)), 0)
    shapes = stamps.fitted(blurred(filled + own), candidates.shapes, candidates.snr, adapt=True)
    is_lost = ~(shapes[:, FLUX] > 0) | (np.abs(stamps.offsets(shapes)).max(axis=1) > 1.5 + template.fwhm / 4)
    shapes[is_lost], misfit[is_lost] = candidates.shapes[is_lost], np.inf
    candidates = replace(match.candidates, shapes=shapes)
    return replace(match, candidates=candidates, masked=masked, filled=filled, misfit=misfit.astype(float))


def _fit(template: Template, candidates: Candidates, before: Match | None) -> Match:
    """Each candidate's flux and pedestal, and under a mosaic its colour, on the pixels not masked before."""
    stamps, n = candidates.stamps, len(candidates.snr)
    features = _features(candidates, template)[:, : len(template.planes)].astype(np.float32)
    unit = shifted(
        (features @ template.planes).reshape(stamps.light.shape), stamps.offsets(candidates.shapes)
    )
    flux, pedestal = candidates.shapes[:, FLUX].astype(np.float32), np.zeros(n, np.float32)
    if before is not None:
        # The flux comes from the core, for the template's wings are noisy; and the pedestal from the rest.
        weighted = unit * ~before.masked
        outer = ~before.masked / (stamps.variance + np.square(np.float32(0.1) * before.model))
        a, b, c = _dot(weighted, unit), _sum(weighted), _dot(weighted, stamps.light)
        d, e, f = _dot(outer, unit), _sum(outer), _dot(outer, stamps.light)
        with np.errstate(all="ignore"):  # a × flux + b × pedestal = c, and d × flux + e × pedestal = f
            is_fit = (a * e - b * d > 1e-3 * a * e) & (c * e > b * f)
            flux = np.where(is_fit, (c * e - b * f) / (a * e - b * d), flux)
            pedestal = np.where(is_fit, (a * f - c * d) / (a * e - b * d), pedestal)
        if stamps.response is not None and template.fwhm > _LEAST_OWN_COLOUR_FWHM:
            light, weighted = stamps.light - pedestal[:, None, None], weighted / stamps.variance
            stamps = stamps.divided(_colours(stamps, weighted * light, weighted * unit, flux))
    masked = stamps.bad if before is None else before.masked
    model = flux[:, None, None] * unit
    return Match(replace(candidates, stamps=stamps), flux, pedestal, model, masked, model, np.zeros(n))


def _colours(stamps: Stamps, cross: Array, power: Array, flux: Array) -> Floats:
    """Each star's response, relative to the one that it has now. The two greens share theirs."""
    assert stamps.response is not None
    typical = np.median(stamps.response, axis=0)
    greens = [0, 3] if abs(typical[0] - typical[3]) < abs(typical[1] - typical[2]) else [1, 2]
    # Stars' colours scatter by about 20 %, which a faint star cannot better.
    prior = 1 / (0.2 * flux[:, None]) ** 2
    sums = np.array([stamps.by_phase(cross) / flux[:, None] + prior, stamps.by_phase(power) + prior])
    sums[:, :, greens] = sums[:, :, greens].sum(axis=2, keepdims=True)
    response = np.clip(sums[0] / sums[1], 0.4, 2.5)
    return np.asarray(response / response.mean(axis=1, keepdims=True))


def _envelope(template: Template, match: Match) -> tuple[Array, Array]:
    """The blurred model, and the variance of a residual."""
    envelope = np.abs(blurred(match.model, template.blur))
    variance = match.candidates.stamps.variance + np.float32(template.photons.variance) * envelope
    return envelope, variance + (np.float32(template.noise) * match.flux**2)[:, None, None]


def _with_errors(template: Template, match: Match) -> Template:
    """Measure the stars' own noise, and how much they differ from the template beyond all noise."""
    stamps = match.candidates.stamps
    residuals = match.residuals(match.masked)
    usable = ~grown(match.masked)
    template = replace(template, photons=measure_photons(residuals, match.model, stamps.variance, usable))
    envelope, variance = _envelope(template, match)
    smooth, noise = (
        blurred(residuals, template.blur),
        variance * np.float32(blurred_noise(template.blur) ** 2),
    )
    shares = envelope / np.maximum(envelope.max(axis=(1, 2), keepdims=True), 1e-30)
    is_aliased = template.fwhm < _UNDERSAMPLED_FWHM and len(template.planes) < _TERMS_FOR_PHASE
    scatter = np.maximum(_LEAST_SCATTER, is_aliased * 0.3 / template.fwhm**2)
    for k, level in enumerate(_LEVELS):
        chosen = usable & (shares > level / 3) & (shares < level * 3.4) & (envelope * envelope > 100 * noise)
        if np.count_nonzero(chosen) >= 20:
            squares = envelope[chosen] ** 2
            excess = _quantile(smooth[chosen] ** 2 / squares, 0.68) - _quantile(noise[chosen] / squares, 0.5)
            scatter[k] = max(scatter[k], math.sqrt(max(excess, 0)))
    return replace(template, scatter=np.maximum.accumulate(scatter[::-1])[::-1])


def _regression(
    template: Template, candidates: Candidates, flux: Array, fits: Array
) -> tuple[Array, Array, float]:
    """With as many terms as the stars can pay for: the design, its solver, and the variance of the result."""
    snr, stamps = candidates.snr, candidates.stamps
    weights = np.minimum(snr, max(_quantile(snr, 0.6), 100.0)) ** 2 * np.where(fits, 1, 1e-6)
    n_terms = max(1, int(weights.sum() ** 2 / (weights @ weights) / _STARS_A_TERM))
    design = _features(candidates, template)[:, :n_terms]
    normal = design.T @ (design * weights[:, None])
    # The ridge stills the terms that hardly vary, such as the ellipticity of round stars.
    ridge = np.diag([0.0] + [1e-6 * normal[0, 0]] * (len(normal) - 1))
    solver = np.linalg.solve(normal + ridge, design.T * weights)
    covariance = solver * (stamps.central_variance / flux**2) @ solver.T
    noise = float(np.median(((design @ covariance) * design).sum(axis=1)))
    return design.astype(np.float32), solver.astype(np.float32), noise


def _quantile(values: Array, share: float) -> float:
    return float(np.partition(values, rank := int(share * len(values)))[rank])


def _median(rows: Array) -> Array:
    """Quicker than NumPy's, for a few long rows."""
    ordered = np.sort(np.ascontiguousarray(rows.T))
    return np.asarray((ordered[:, len(rows) // 2] + ordered[:, (len(rows) - 1) // 2]) / 2)


def _features(candidates: Candidates, template: Template) -> Floats:
    """(n, terms), the most telling first.

    Once a star is centred, the part of it that the pixels alias turns with its phase as exp(2πi × offset).
    """
    size, *shape = (candidates.expected - template.centre).T
    ones, *places = candidates.places.T
    sizes = [size**power for power in range(1, template.size_degree + 1)]
    if template.fwhm > _UNDERSAMPLED_FWHM:
        return np.column_stack([ones, *sizes[:2], *places[:2], *sizes[2:], *places[2:], *shape])
    dy, dx = 2 * np.pi * candidates.stamps.offsets(candidates.shapes).T
    waves = [wave(angle) for angle in (dx, dy, dx + dy, dx - dy) for wave in (np.cos, np.sin)]
    return np.column_stack([ones, *sizes[:1], *waves[:4], *sizes[1:], *places[:2], *waves[4:], *places[2:]])


def _centred(light: Array, candidates: Candidates) -> Array:
    """(n, side²)"""
    return shifted(light, -candidates.stamps.offsets(candidates.shapes)).reshape(len(light), -1)


def _mirrored(stamps: Array) -> Array:
    return stamps.reshape(len(stamps), -1)[:, ::-1].copy().reshape(stamps.shape)


def _dot(left: Array, right: Array) -> Array:
    return np.asarray(np.vecdot(left.reshape(len(left), -1), right.reshape(len(left), -1)))


def _sum(stamps: Array) -> Array:
    flat = stamps.reshape(len(stamps), -1)
    return np.asarray(flat @ np.ones(flat.shape[1], np.float32))
