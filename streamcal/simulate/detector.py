"""What happens to the charge: it pushes on itself, is trapped, is hit by cosmic rays and is read."""

import numpy as np

from streamcal.arrays import Array, Floats

INJECTION_PERIOD_LINES = 2000
_REPULSION = 1.6e-7  # pixels that a boundary moves AL for each electron of difference across it
_AC_REPULSION = 0.25  # of that AL: barriers between the columns hold the charge
_PEAK_SHARE = 0.4  # of a binned sample's charge that lies in its fullest pixel
_TRAPPED = 0.01
_REFILL_LINES = 1000.0
_RELEASE_PIXELS = 2.0


def brighter_fatter(pixels: Array, flux: Floats, strength: float) -> Array:
    """Move light from the fuller of two neighbouring pixels to the emptier, in (n, n_al, n_ac) profiles."""
    push = (strength * _REPULSION * flux)[:, None, None].astype(pixels.dtype)
    result = pixels.copy()
    for axis, share in ((1, _PEAK_SHARE if pixels.shape[2] == 1 else 1.0), (2, _AC_REPULSION)):
        before, after = pixels.swapaxes(1, axis), result.swapaxes(1, axis)
        # A boundary cannot move past the middle of a pixel, however bright the star.
        moved = np.clip(share * push * (before[:, :-1] - before[:, 1:]), -0.25, 0.25)
        flow = moved * (before[:, :-1] + before[:, 1:]) / 2
        after[:, :-1] -= flow
        after[:, 1:] += flow
    return result


def trail(pixels: Array, injection_distance: Floats, strength: float) -> Array:
    """Trap some light and release it into later samples. Traps empty as the last injection recedes."""
    trapped = strength * _TRAPPED * -np.expm1(-injection_distance / _REFILL_LINES)
    held = np.exp(-1 / _RELEASE_PIXELS)
    # The wing ahead of the window has filled the traps to about the level of its first sample.
    released = pixels.copy()
    for index in range(1, pixels.shape[1]):
        released[:, index] = held * released[:, index - 1] + (1 - held) * pixels[:, index - 1]
    return np.asarray(pixels + trapped[:, None, None] * (released - pixels), dtype=pixels.dtype)


def cosmic_rays(rng: np.random.Generator, electrons: Array) -> Array:
    """One short track for each (n, n_al, n_ac) window, bright enough to matter beside its star."""
    count, n_al, n_ac = electrons.shape
    charge = 500 + electrons.max(axis=(1, 2)) * 10 ** rng.uniform(-1.3, 0, count)
    start = rng.integers((n_al, n_ac), size=(count, 2))
    step = rng.integers(-1, 2, size=(count, 2))
    tracks = np.zeros_like(electrons)
    for index, share in enumerate((1.0, 0.4)):
        al, ac = np.clip(start + index * step, 0, (n_al - 1, n_ac - 1)).T
        tracks[np.arange(count), al, ac] += share * charge
    return tracks


def read_out(rng: np.random.Generator, electrons: Array, background: float, read_noise: float) -> Array:
    """Noisy samples, with the background's mean taken off again."""
    counts = rng.poisson(np.maximum(electrons + background, 0)) - background
    return np.asarray(counts + read_noise * rng.standard_normal(electrons.shape, np.float32))
