"""A few of a partial's windows, kept so that any solution can be held against real samples.

A triangle's χ² is of the weights that went into it, which reweighting and an error floor can bend to any
misfit. Witnesses are one array, a row a window: its lot, its block's findings, and then its record.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from streamcal.arrays import Array, Floats
from streamcal.model.windows import Windows

_COUNT = 48
_LOT, _SCATTER, _LOOSE, _OFFSET, _RECORD = 0, slice(1, 5), slice(5, 9), 9, 13


@dataclass(eq=False)
class Findings:
    """What a block showed of its table. The arrays are for AL, AC, the flux and the background.

    Attributes
    ----------
    scatter : (4,) array
        The rms error, the flux's as a share of it. NaN where the table has no values, or nobody looked.
    loose : (4,) bool array
        Whether the values were corrected.
    misfits : float
        The share of the windows that were rejected for their shape.
    """

    scatter: Floats = field(default_factory=lambda: np.zeros(4))
    loose: Array = field(default_factory=lambda: np.zeros(4, bool))
    background_offset: float = 0.0
    noise_slope: float = 0.0
    misfits: float = 0.0
    error_floor: float = 0.0


def chosen(windows: Windows, used: Array, findings: Findings) -> Floats | None:
    """A fair sample of the windows at the indices `used`."""
    if not len(used):
        return None
    lots = (windows.lots()[used] >> np.uint64(11)).astype(np.float64)
    lowest = np.argpartition(lots, _COUNT)[:_COUNT] if len(lots) > _COUNT else np.arange(len(lots))
    rows = np.empty((len(lowest), _RECORD + windows.records.shape[1]))
    rows[:, _LOT], rows[:, _RECORD:] = lots[lowest], windows.records[used[lowest]]
    rows[:, _SCATTER], rows[:, _LOOSE] = findings.scatter, findings.loose
    rows[:, _OFFSET:_RECORD] = (
        findings.background_offset,
        findings.noise_slope,
        findings.misfits,
        findings.error_floor,
    )
    return rows[np.argsort(rows[:, _LOT], kind="stable")]


def joined(parts: Iterable[Floats | None]) -> Floats | None:
    """The sample that all their windows together would have given."""
    if not (present := [part for part in parts if part is not None]):
        return None
    width = max(part.shape[1] for part in present)
    rows = np.vstack([np.pad(part, ((0, 0), (0, width - part.shape[1]))) for part in present])
    return rows[np.argsort(rows[:, _LOT], kind="stable")[:_COUNT]]


def unpacked(rows: Floats, n_dependences: int, n_samples: int) -> tuple[Windows, Findings]:
    """The windows, and the findings of their blocks taken together."""
    scatter = np.sqrt(np.mean(rows[:, _SCATTER] ** 2, axis=0))
    windows = Windows(np.ascontiguousarray(rows[:, _RECORD:]), n_dependences, n_samples)
    return windows, Findings(
        scatter, rows[:, _LOOSE].max(axis=0) > 0, *rows[:, _OFFSET:_RECORD].mean(axis=0).tolist()
    )
