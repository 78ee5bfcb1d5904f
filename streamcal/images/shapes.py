"""Measurements on square stamps, and the tests that tell a lone star from all else."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from streamcal.arrays import Array, Floats

SIGMA_TO_FWHM = math.sqrt(8 * math.log(2))
_CLIP_SIGMA, _LARGER_SIGMA = 4.0, 2.8
_LEAST_SCATTER = 0.01  # of the size and the ellipticity, between stars without noise
_EXCESS_SIGMA = 5.5
_HARMLESS = 0.005  # of the peak; a bright star's own spikes and coma reach this far above its rings


@dataclass(frozen=True)
class Moments:
    """Under a round Gaussian weight. `x` and `y` are from the stamp's centre; NaN where there is no source.

    `sigma` is that of the Gaussian with the same weighted moments, and `snr` that of the weighted flux.
    """

    x: Floats
    y: Floats
    sigma: Floats
    ellipticity: Array  # complex
    flux: Floats
    snr: Floats


def moments(stamps: Array, variances: Array, weight_sigma: float) -> Moments:
    """The centre is the windowed centroid, which is also what a basis from seeing profiles is centred on."""
    axis = np.arange(stamps.shape[1]) - stamps.shape[1] // 2
    centre, spread = np.zeros((2, len(stamps))), weight_sigma**2
    with np.errstate(all="ignore"):
        for _ in range(20):
            offsets = axis - centre[:, :, None]
            weights = np.exp(-0.5 * offsets**2 / spread)
            powers = np.stack([weights, weights * offsets, weights * offsets**2], axis=2).astype(np.float32)
            sums = (powers[0] @ stamps @ powers[1].swapaxes(1, 2)).astype(float)  # [power of y, power of x]
            flux = np.where(sums[:, 0, 0] > 0, sums[:, 0, 0], np.nan)
            step = np.array([sums[:, 1, 0], sums[:, 0, 1]]) / flux
            # A step of 2 is exact for a star as wide as the weight, but overshoots for a sharper one.
            centre += 1.5 * step
        trace = (sums[:, 0, 2] + sums[:, 2, 0]) / flux
        ellipticity = (sums[:, 0, 2] - sums[:, 2, 0] + 2j * sums[:, 1, 1]) / flux / trace
        sigma = np.sqrt(1 / (2 / trace - 1 / spread))
        noise = np.sqrt(np.einsum("ni,nij,nj->n", weights[0] ** 2, variances, weights[1] ** 2, optimize=True))
    return Moments(centre[1], centre[0], sigma, ellipticity, flux, flux / noise)


def has_company(stamp: Array, variance: Array, x: float, y: float, sigma: float) -> bool:
    """Whether there is light that a star centred on (x, y) does not explain.

    A star's light falls outwards, so that no pixel is far above the mean of a ring well inside it. That
    leaves room for ellipticity and coma without a model of either. Smoothing to the size of a star brings out
    faint neighbours.
    """
    axis = np.arange(len(stamp)) - len(stamp) // 2
    radius = np.hypot(axis - x, (axis - y)[:, None])
    rings = np.unique(np.rint(radius).ravel(), return_inverse=True)[1]
    counts = np.bincount(rings)
    ring_radius = np.bincount(rings, radius.ravel()) / counts
    smooth = ndimage.gaussian_filter(stamp, sigma, mode="constant")
    smooth_variance = ndimage.gaussian_filter(variance, sigma / math.sqrt(2)) / (4 * math.pi * sigma**2)
    for image, noise in ((stamp, variance), (smooth, smooth_variance)):
        means = np.maximum(np.bincount(rings, image.ravel()) / counts, 0)
        # A star between pixels has no central ring, and its first one lies well below the peak.
        peak = image[radius < 1].max(initial=0)
        inside = np.interp(radius / 1.4 - 0.5, np.append(0, ring_radius), np.append(peak, means))
        ceiling = 1.3 * inside + _HARMLESS * peak
        if np.any(image > ceiling + _EXCESS_SIGMA * np.sqrt(noise)):
            return True
    return False


def has_spike(stamps: Array, variances: Array, sigma: float) -> Array:
    """Stamps with a pixel that stands further above both of its neighbours than a star's peak could."""
    steepest = 1.5 * math.exp(0.5 / sigma**2)
    found = np.zeros(len(stamps), bool)
    for values, noise in ((stamps, variances), (stamps.swapaxes(1, 2), variances.swapaxes(1, 2))):
        sides = np.maximum(np.maximum(values[:, :-2], values[:, 2:]), 0)
        found |= (values[:, 1:-1] > steepest * sides + _EXCESS_SIGMA * np.sqrt(noise[:, 1:-1])).any(
            axis=(1, 2)
        )
    return found


def border_excess(stamps: Array, variances: Array, flux: Floats) -> Array:
    """Stars on a halo, a galaxy or a wrong background: their borders are unlike those of the others."""
    border = np.ones(stamps.shape[1:], bool)
    border[2:-2, 2:-2] = False
    level = stamps[:, border].mean(axis=1)
    noise = np.sqrt(variances[:, border].mean(axis=1) / border.sum())
    bright = flux >= np.median(flux)
    expected = flux * max(float(np.median((level / flux)[bright])), 0.0)
    return np.asarray(np.abs(level - expected) > _EXCESS_SIGMA * noise + expected)


def on_locus(found: Moments, x: Floats, y: Floats, weight_sigma: float) -> Array:
    """Which sources have the size and ellipticity of the stars around them. `x` and `y` span -1 to 1.

    Galaxies lie on one side of the locus only, and may outnumber the stars. So it is fitted to the brightest
    sources, first as their lower envelope, and its width comes from those that lie below it.
    """
    size = np.log(found.sigma / weight_sigma)
    values = np.column_stack([size, found.ellipticity.real, found.ellipticity.imag])
    noise = np.array([1.3, 0.9, 0.9]) / found.snr[:, None]
    residuals, kept = np.zeros_like(values), np.abs(size) < 0.12
    for step in range(10):
        if not kept.any():
            break
        # A plane or a quadratic surface, where there are about eight stars to each of its terms.
        n_terms = 6 if kept.sum() >= 48 and step > 1 else 3 if kept.sum() >= 24 else 1
        design = np.column_stack([np.ones_like(x), x, y, x * x, x * y, y * y][:n_terms])
        weights = kept / np.hypot(_LEAST_SCATTER, noise[:, 0])
        weights[(residuals[:, 0] > 0) & (step < 4)] /= 3
        fit = np.linalg.lstsq(design * weights[:, None], values * weights[:, None])[0]
        # Shape goes by the majority: in SDSS frames, the brightest stars are the likeliest to be misshapen.
        fit[:, 1:] = np.linalg.lstsq(design[kept], values[kept, 1:])[0]
        residuals = values - design @ fit
        residuals[:, 1:] -= np.median(residuals[kept, 1:], axis=0)
        if step < 2:
            continue
        bright = residuals[kept & (found.snr >= np.median(found.snr[kept]))]
        scatter = 1.48 * np.median(np.abs(bright), axis=0)
        scatter[0] = np.subtract(*np.percentile(bright[:, 0], [50, 16]))
        errors = residuals / np.hypot(np.maximum(scatter, _LEAST_SCATTER), noise)
        kept = np.all(np.abs(errors) < _CLIP_SIGMA, axis=1) & (errors[:, 0] < _LARGER_SIGMA)
    return np.asarray(kept)
