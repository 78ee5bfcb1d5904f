"""Adaptive moments: those of the Gaussian that fits an image best."""

import numpy as np
from scipy import ndimage

from streamcal.arrays import Floats

_MOST_ROUNDS = 100
_MOST_LOST, _BLUR_SIGMA = 0.02, 0.8
_SETTLED = 1e-5


def paired_moments(stars: Floats, models: Floats, sigma: Floats) -> tuple[Floats, Floats]:
    """`adaptive_moments` of both, by one method.

    On an undersampled star the weight shrinks onto the brightest pixel. If that happens to many of the
    models, all are blurred first, and the blur's own moments are taken off afterwards.
    """
    found = adaptive_moments(models, sigma)
    if np.isnan(found[:, 0]).sum() <= _MOST_LOST * len(found):
        return adaptive_moments(stars, sigma), found
    results = []
    for images in (stars, models):
        smooth = ndimage.gaussian_filter(images, (0, _BLUR_SIGMA, _BLUR_SIGMA), mode="constant")
        blurred = adaptive_moments(smooth, np.hypot(sigma, _BLUR_SIGMA))
        size = blurred[:, :1] - 2 * _BLUR_SIGMA**2
        size[size <= 0] = np.nan
        results.append(np.hstack([size, blurred[:, 1:] * blurred[:, :1] / size]))
    return results[0], results[1]


def adaptive_moments(images: Floats, sigma: Floats) -> Floats:
    """(images, 3): T = Ixx + Iyy, e1 = (Ixx − Iyy) / T and e2 = 2 Ixy / T; NaN where they do not settle.

    Parameters
    ----------
    images : (images, y, x) array
    sigma : (images,) array
        A first guess of the width.
    """
    y, x = (np.indices(images.shape[1:]) - (np.array(images.shape[1:])[:, None, None] - 1) / 2).reshape(2, -1)
    powers = np.array([np.ones_like(x), x, y, x * x, y * y, x * y])
    flat, result = images.reshape(len(images), len(x)), np.full((len(images), 3), np.nan)
    state = np.zeros((5, len(images)))
    state[2:4], active = sigma**2, np.arange(len(images))
    with np.errstate(all="ignore"):
        for _ in range(_MOST_ROUNDS):
            cx, cy, xx, yy, xy = state
            a, b, c = np.array([yy, xx, -xy]) / (xx * yy - xy**2)
            # The weight's exponent is a polynomial in x and y, so one product gives it for all images.
            linear = a * cx + c * cy, b * cy + c * cx
            exponents = np.transpose([-(linear[0] * cx + linear[1] * cy) / 2, *linear, -a / 2, -b / 2, -c])
            sums = powers @ (flat[active] * np.exp(exponents @ powers)).T
            mx, my, sxx, syy, sxy = sums[1:] / sums[0]
            # A Gaussian under its own weight shows half its offset and half its second moments.
            seen = 2 * np.array([sxx - mx**2, syy - my**2, sxy - mx * my])
            state = np.vstack([cx + 1.5 * (mx - cx), cy + 1.5 * (my - cy), 1.5 * seen - 0.5 * state[2:]])
            size = state[2] + state[3]
            sound = (sums[0] > 0) & (state[2] > 0) & (state[2] * state[3] > state[4] ** 2) & (size < len(x))
            done = sound & (np.abs(state - [cx, cy, xx, yy, xy]).max(axis=0) < _SETTLED * size)
            result[active[done]] = np.transpose([size, (state[2] - state[3]) / size, 2 * state[4] / size])[
                done
            ]
            state, active = state[:, sound & ~done], active[sound & ~done]
            if not len(active):
                break
    return result
