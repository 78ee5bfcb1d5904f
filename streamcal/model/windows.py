"""Checked windows of one size, packed so that selecting, joining and saving them is one copy."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from streamcal.arrays import Array, Floats

# The order of the float64 fields that start a record. ext/record.pxd repeats it.
FIELDS = ("time", "row", "source_al", "source_ac", "al_rate", "ac_rate", "flux", "background")
_N_ERRORS = 4


@dataclass(frozen=True)
class _Field:
    index: int

    def __get__(self, windows: "Windows", owner: type) -> Floats:
        return windows.records[:, self.index]


@dataclass(frozen=True, eq=False)
class Windows:
    """One record a window: `FIELDS` and the dependences as float64, then samples and variances as float32.

    Every attribute is a writable view. `row` counts the rows of the whole stream. A NaN `flux` is to be
    estimated, a NaN sample is masked, and a variance of zero means Poisson + background + read noise.
    Rates are in pixel/s, relative to the charge. Dependences follow the instrument's order, and may be NaN
    where the unit's model does not use them.

    After the variances may come four float32 `errors`: of the location AL and AC, of the flux as a share of
    it, and of the background. Zero is not stated, and infinity is a value that the table does not have.
    """

    records: Floats
    n_dependences: int
    n_samples: int

    EXACT = 1e-30  # stands for an error that is stated as zero

    time = _Field(FIELDS.index("time"))
    row = _Field(FIELDS.index("row"))
    source_al = _Field(FIELDS.index("source_al"))
    source_ac = _Field(FIELDS.index("source_ac"))
    al_rate = _Field(FIELDS.index("al_rate"))
    ac_rate = _Field(FIELDS.index("ac_rate"))
    flux = _Field(FIELDS.index("flux"))
    background = _Field(FIELDS.index("background"))

    @classmethod
    def zeros(
        cls,
        count: int,
        n_dependences: int,
        n_samples: int,
        with_variance: bool = False,
        with_errors: bool = False,
    ) -> Self:
        width = len(FIELDS) + n_dependences + (n_samples + 1) // 2 * (1 + (with_variance or with_errors))
        width += with_errors * _N_ERRORS // 2
        return cls(np.zeros((count, width)), n_dependences, n_samples)

    @classmethod
    def join(cls, parts: Sequence["Windows"]) -> "Windows":
        """Concatenate at least one set of windows, of which only some may have variances or errors."""
        if len(parts) == 1:
            return parts[0]
        width = max(part.records.shape[1] for part in parts)
        padded = [
            part.records
            if part.records.shape[1] == width
            else np.pad(part.records, ((0, 0), (0, width - part.records.shape[1])))
            for part in parts
        ]
        return cls(np.concatenate(padded), parts[0].n_dependences, parts[0].n_samples)

    def __len__(self) -> int:
        return len(self.records)

    def __getitem__(self, index: slice | Array) -> "Windows":
        """A view for a slice of step 1; a copy for a mask or an array of indices."""
        if isinstance(index, slice):
            chosen = np.ascontiguousarray(self.records[index])
        else:
            chosen = self.records.take(np.flatnonzero(index) if index.dtype == bool else index, axis=0)
        return Windows(chosen, self.n_dependences, self.n_samples)

    def copy(self) -> "Windows":
        return Windows(self.records.copy(), self.n_dependences, self.n_samples)

    @property
    def head(self) -> int:
        """The number of float64 values before the samples."""
        return len(FIELDS) + self.n_dependences

    @property
    def dependences(self) -> Floats:
        return self.records[:, len(FIELDS) : self.head]

    @property
    def samples(self) -> NDArray[np.float32]:
        return self._floats(self.head)

    @property
    def variance(self) -> NDArray[np.float32] | None:
        start = self.head + (self.n_samples + 1) // 2
        return self._floats(start) if self.records.shape[1] > start else None

    @property
    def errors(self) -> NDArray[np.float32] | None:
        start = self.head + (self.n_samples + 1) // 2 * 2
        return self.records.view(np.float32)[:, 2 * start :] if self.records.shape[1] > start else None

    def lots(self) -> Array:
        """A random-looking number for each window, drawn from its own values."""
        lots = np.zeros(len(self), np.uint64)
        for column in (self.time, self.source_al, self.samples[:, self.n_samples // 2]):
            lots = (lots ^ column.astype(np.float64).view(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
            lots ^= lots >> np.uint64(29)
        return lots

    def subtract(self, background: Floats) -> None:
        """Remove more background, in electrons a sample. Its photons still count in the variance."""
        self.samples[...] -= background[:, None].astype(np.float32)
        self.background[:] = np.maximum(self.background + background, 0)

    def _floats(self, start: int) -> NDArray[np.float32]:
        return self.records.view(np.float32)[:, 2 * start : 2 * start + self.n_samples]


def in_time_order(windows: Windows) -> Windows:
    """Ties are broken by content, so that the order of arrival leaves no trace."""
    if np.all(windows.time[1:] > windows.time[:-1]):
        return windows
    return windows[np.lexsort((windows.samples[:, windows.n_samples // 2], windows.source_al, windows.time))]
