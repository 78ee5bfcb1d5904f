"""From the sky's units to electrons, with the variance of each sample."""

import math
from dataclasses import dataclass

import numpy as np

from streamcal.arrays import Array, Floats
from streamcal.images.cutting import Stars
from streamcal.images.detection import SIGMA_TO_FWHM
from streamcal.images.frames import Pixels
from streamcal.images.noise import Photons
from streamcal.images.sky import Sky

# A stated gain is overruled where the stars are so many times quieter, or noisier, than it says. An imperfect
# template can only add to the noise that is measured.
_QUIETER, _NOISIER = 3.0, 20.0
_QUIETEST = 1e-3  # where stars show no noise of their own, the sky's is taken for 1,000 electrons
_RESAMPLED = 1.4  # a correlation of the noise that is reason enough for quiet pixels
_PHASE_ERROR = 0.03  # pixels³: over the square of the FWHM, what pixels do to a windowed centroid


@dataclass(frozen=True)
class Electrons:
    samples: Array
    variance: Array
    background: Floats
    location_error: Floats


def in_electrons(
    stars: Stars, photons: Photons, sky: Sky, pixels: Pixels, is_sure: bool
) -> tuple[Electrons, list[str]]:
    """And any doubts. A gain that `is_sure` is not held against the stars. Changes the stars' arrays."""
    doubts: list[str]
    if is_sure and pixels.gain is not None:
        gain, doubts = pixels.gain * sky.counts, []
    elif sky.plane_gain is not None and not (
        pixels.gain and 0.7 < pixels.gain * sky.counts / sky.plane_gain < 1.4
    ):
        gain, doubts = sky.plane_gain, []
    else:
        gain, doubts = _checked_gain(pixels.gain, photons, sky)
    background = (sum(level.at(stars.row, stars.column) for level in sky.levels) + stars.pedestal) * gain
    if pixels.removed_sky is not None:
        background += pixels.removed_sky[stars.row, stars.column] * (gain / sky.counts)
    samples, variance, middle = stars.samples, stars.sky_variance, stars.sky_variance.shape[1] // 2
    samples *= np.float32(gain)
    variance *= np.float32(gain**2)
    if pixels.read_noise is not None:
        stated = np.maximum(np.maximum(background, 0) + pixels.read_noise**2, 1e-6)
        measured, expected = (math.sqrt(np.median(one)) for one in (variance[:, middle, middle], stated))
        variance, middle = stated[:, None, None].astype(np.float32), 0
        if not 0.7 < measured / expected < 1.42:
            doubts.append(
                f"The sky scatters by {measured:.3g} electrons, but its level and read noise give "
                f"{expected:.3g}. Check --gain. If the sky was removed or the bias was not, drop "
                "--read-noise to have the noise measured."
            )
    sigma, flux = stars.fwhm / SIGMA_TO_FWHM, stars.flux * gain
    noise = 8 * math.pi * sigma**2 * variance[:, middle, middle] * sky.correlation**2 / flux**2 + 1.8 / flux
    error = np.hypot(sigma * np.sqrt(noise), _PHASE_ERROR / stars.fwhm**2)
    total = stars.starlight
    total *= np.float32(gain)
    total += variance
    return Electrons(samples, total, background, error), doubts


def _checked_gain(stated: float | None, measured: Photons, sky: Sky) -> tuple[float, list[str]]:
    """Electrons to one of the sky's units, and any doubt of `stated`."""
    counts = sky.counts
    if stated is not None:
        least, most = (measured.variance + sign * 2 * measured.error for sign in (-1, 1))
        if least / _NOISIER <= 1 / (stated * counts) <= most * _QUIETER:
            return stated * counts, []
    if not math.isfinite(measured.error):
        return 1 / _QUIETEST, []
    gain = 1 / max(measured.variance, measured.error, _QUIETEST)
    if stated is None or sky.correlation > _RESAMPLED:
        return gain, []
    return gain, [
        f"Its header gives a gain of {stated:.3g}, but its stars' noise shows about {gain / counts:.3g}, "
        "as if it had been scaled or stacked. The measured gain is used; --gain overrules both."
    ]
