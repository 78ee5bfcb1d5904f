"""The samples of windows that share a size: masking, and the search for a pedestal."""

import numpy as np

from streamcal.arrays import Array, Floats
from streamcal.windows.lists import Lists

# Far beyond any detector, and small enough that squares and their sums stay finite in float32.
MAX_ELECTRONS = 1e15
_VARIANCE_RANGE = (1e-30, 1e30)


class Block:
    """Float32 `samples` and `variance` for some `rows` of a batch. They may be the batch's own memory."""

    def __init__(self, rows: Array, size: int, samples: Lists | None, variance: Lists | None) -> None:
        self.rows = rows
        self.size = size
        self.samples = _gather(samples, rows, size, np.nan)[0]
        # fmin and fmax pass over NaNs, so a block with masked samples is not copied.
        least, most = np.fmin.reduce(self.samples, axis=None), np.fmax.reduce(self.samples, axis=None)
        if least < -MAX_ELECTRONS or most > MAX_ELECTRONS:
            self.samples = np.where(np.abs(self.samples) <= MAX_ELECTRONS, self.samples, np.nan)
        self.variance: Array | None = None
        if variance is not None:
            self.variance, given = _gather(variance, rows, size, 0.0)
            low, high = _VARIANCE_RANGE
            if not (self.variance.min() >= low and self.variance.max() <= high):
                bad = ~((self.variance >= low) & (self.variance <= high)) & given[:, None]
                self.samples = np.where(bad, np.nan, self.samples)
                self.variance = np.where(bad, 1, self.variance)

    def signal(self) -> Floats:
        """The sum of each window's unmasked samples."""
        sums: Floats = self.samples.sum(axis=1, dtype=np.float64)
        if (masked := np.isnan(sums)).any():
            sums[masked] = np.nansum(self.samples[masked], axis=1, dtype=np.float64)
        return sums

    def pedestals(self, fraction: float, noise_variance: Floats) -> Array:
        """The rows whose faintest sample exceeds `fraction` of their mean by more than the noise.

        The wings of Gaia's 18-sample windows reach 0.04 of the mean; real windows with their bias left in
        start at 0.32. The noise term spares faint stars whose few wing samples all scatter upwards.
        """
        # A minimum along short rows is slow, so the two end samples first rule out nearly every window.
        # The margin keeps float32 rounding, which may vary with the batch, out of the verdict.
        ends = np.fmin(self.samples[:, 0], self.samples[:, -1])
        cleared = (ends <= 0) | (ends < np.einsum("ij->i", self.samples) * (0.9 * fraction / self.size))
        if np.count_nonzero(cleared) == len(cleared):
            return self.rows[:0]
        rows, samples = self.rows[~cleared], self.samples[~cleared]
        counts = self.size - np.isnan(samples).sum(axis=1)
        means = np.nansum(samples, axis=1, dtype=np.float64) / counts
        raised = np.fmin.reduce(samples, axis=1) > fraction * np.abs(means) + np.sqrt(noise_variance[rows])
        # With half of the window masked, what is left may be only the core.
        return np.asarray(rows[raised & (2 * counts > self.size)])


def _gather(lists: Lists | None, rows: Array, size: int, fill: float) -> tuple[Array, Array]:
    """The windows of these rows, and which rows have one."""
    given = np.zeros(len(rows), bool) if lists is None else lists.lengths[rows] > 0
    if lists is not None and np.count_nonzero(given) == len(rows):
        return lists.block(rows, size).astype(np.float32, copy=False), given
    block = np.full((len(rows), size), fill, np.float32)
    if lists is not None:
        block[given] = lists.block(rows[given], size)
    return block, given
