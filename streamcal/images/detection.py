"""The background of an image, its sources, and the size of the stars among them."""

from dataclasses import dataclass

import numpy as np
import sep
from scipy import ndimage

from streamcal.arrays import Array, Floats
from streamcal.errors import StreamcalError
from streamcal.images.frames import Pixels

_MESH = (64, 128)  # pixels; a small image takes the finer mesh, or could not follow a gradient
_THRESHOLD_SIGMA = 4.0
# A Gaussian of FWHM 1.2 pixels keeps this share of its peak one pixel away. A cosmic ray keeps less.
_SHARPEST = 0.15
_LOCUS_WIDTH = 0.08  # in the logarithm of the size


@dataclass(frozen=True)
class Sky:
    """Images in electrons: what is left without the background, that background, and its variance."""

    residual: Array
    level: Array
    variance: Array
    measured_variance: float


@dataclass(frozen=True)
class Sources:
    """`width` is twice the half-light radius, which for a star is a little over its FWHM."""

    x: Floats
    y: Floats
    width: Floats
    snr: Floats
    sharp: Array


def measure_sky(pixels: Pixels) -> Sky:
    gain = np.float32(pixels.gain or 1)
    data = pixels.counts * gain
    mesh = dict.fromkeys(("bw", "bh"), int(np.clip(min(data.shape) // 8, *_MESH)))
    first = sep.Background(data, mask=pixels.bad, **mesh)
    # The wings of stars would raise the level, and so come off every window.
    lit = ndimage.uniform_filter(data - first.back(), 3) > 1.5 * first.globalrms
    # sep gives up on a mesh that is more than half covered, so a crowded image gets narrower margins.
    covers = (pixels.bad | ndimage.maximum_filter(lit, margin) for margin in (11, 7, 3))
    covered = next((cover for cover in covers if cover.mean() < 0.45), None)
    final = first if covered is None else sep.Background(data, mask=covered, **mesh)
    level = final.back()
    total = level if pixels.removed_sky is None else level + pixels.removed_sky * gain
    variance = final.rms() ** 2 if pixels.read_noise is None else np.maximum(total, 0) + pixels.read_noise**2
    # The floor is for simulated images without noise.
    floor = (1e-6 * float(np.abs(data).max())) ** 2 + 1e-20
    return Sky(
        np.where(pixels.bad, np.float32(0), data - level),
        total,
        np.maximum(variance, floor, dtype=np.float32),
        float(final.globalrms) ** 2,
    )


def detect(sky: Sky, bad: Array, name: str) -> Sources:
    data = sky.residual
    sep.set_extract_pixstack(max(sep.get_extract_pixstack(), data.size // 4))
    try:
        # Blends are not split: they are found later, by their shape.
        found = sep.extract(
            data, _THRESHOLD_SIGMA, var=sky.variance, mask=bad, minarea=3, deblend_cont=1.0,
            deblend_nthresh=1, filter_type="conv", clean=False,
        )  # fmt: skip
    except Exception as error:  # sep raises nothing narrower
        raise StreamcalError(
            f"{name}: too much of the image is above the sky ({str(error).partition(':')[0]}). "
            "Check --gain and --read-noise, or cover large objects with --mask."
        ) from None
    found = found[found["flux"] > 0]
    x, y, flux = found["x"], found["y"], found["flux"]
    radius, _ = sep.flux_radius(data, x, y, np.clip(4 * found["a"], 3, 100), 0.5, normflux=flux)
    row, column = found["ypeak"], found["xpeak"]
    sides = [
        np.maximum(*(_at(data, row + sign * down, column + sign * across) for sign in (-1, 1)))
        for down, across in ((1, 0), (0, 1))
    ]
    noise = np.sqrt(flux + found["npix"] * sky.variance[row, column])
    return Sources(x, y, 2 * radius, flux / noise, np.minimum(*sides) < _SHARPEST * data[row, column])


def stellar_width(widths: Floats, snr: Floats) -> float:
    """Stars share one size, and nothing that came through the optics is smaller: take the first crowd.

    Bright sources count for more, since galaxies outnumber stars among the faint ones.
    """
    order = np.argsort(widths)
    logs = np.log(widths[order])
    below = np.append(0, np.cumsum(np.minimum(snr, np.percentile(snr, 90))[order] ** 2))

    def near(centres: Floats) -> tuple[Floats, Floats]:
        low, high = (below[np.searchsorted(logs, centres + sign * _LOCUS_WIDTH)] for sign in (-1, 1))
        return low, high

    low, high = near(logs)
    centre = logs[[np.argmax(high - low > 0.4 * np.max(high - low))]]
    for _ in range(3):
        centre = logs[np.searchsorted(below, np.mean(near(centre), axis=0)) - 1]
    return float(np.exp(centre[0]))


def _at(data: Array, rows: Array, columns: Array) -> Array:
    return np.asarray(data[rows.clip(0, data.shape[0] - 1), columns.clip(0, data.shape[1] - 1)])
