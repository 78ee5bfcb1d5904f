"""Decode batches for calibration, and account for their rows."""

import warnings
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from streamcal.arrays import Array
from streamcal.errors import StreamcalError, StreamcalWarning
from streamcal.live.track import RESERVED_ROW
from streamcal.model.windows import Windows
from streamcal.store.counts import Counts
from streamcal.telescope import Telescope
from streamcal.windows import Reason, advice
from streamcal.windows.reading import Reading

_LATE_SHARE = 0.1


@dataclass(frozen=True)
class Admitted:
    """`groups` holds the unit ids and windows of the rows that are used or reserved, by window size."""

    groups: list[tuple[Array, Windows]]
    reasons: Array
    used: Array
    counts: Counts
    unit_ids: Array  # of every row; -1 where it has no unit


class Intake:
    def __init__(self, telescope: Telescope, reading: Reading) -> None:
        self._telescope = telescope
        self._decoder = reading.decoder(telescope.instrument, "calibrate")
        self.units, self.examples = self._decoder.units, self._decoder.examples
        self.times = self._decoder.times
        self._borrows = np.empty(0, bool)

    def admit(self, batch: pa.RecordBatch, origin: str, first_row: int, stream_row: int) -> Admitted:
        """The batch starts at `first_row` of its origin, and at `stream_row` of the whole stream."""
        decoded = self._decoder.decode(batch, origin, first_row)
        if new := self.units[len(self._borrows) :]:
            for unit in new:
                self._telescope.model(unit)  # a basis that does not fit must be refused before rows are taken
            self._borrows = np.append(self._borrows, [unit.borrows is not None for unit in new])
        reasons, groups = decoded.reasons, []
        for group in decoded.groups:
            unit_ids, windows, reserved = group.unit_ids, group.windows, decoded.reserved[group.index]
            windows.row[:] = np.where(reserved, RESERVED_ROW, stream_row + group.index)
            if (borrowed := self._borrows[unit_ids]).any():
                reasons[group.index[borrowed & ~reserved]] = Reason.BORROWED_UNIT
                unit_ids, windows = unit_ids[~borrowed], windows[~borrowed]
            if len(windows):
                groups.append((unit_ids, windows))
        good = reasons == 0
        used = good & ~decoded.reserved
        n_good, n_used = np.count_nonzero(good), np.count_nonzero(used)
        rejected = count_reasons(reasons) if n_good < len(good) else Counter()
        counts = Counts(len(good), int(n_used), int(n_good - n_used), 0, rejected)
        return Admitted(groups, reasons, used, counts, decoded.unit_ids)


def count_reasons(reasons: Array) -> Counter[str]:
    counts = np.bincount(reasons).tolist()
    return Counter({Reason(code).name.lower(): count for code, count in enumerate(counts) if code and count})


def check_account(counts: Counts, examples: Mapping[str, str], origin: str) -> None:
    """Fail if no window was used. Warn if most were rejected, or many came late."""
    # Thinning and borrowing are by design, and no sign of trouble unless they leave nothing.
    by_design = ("thinned", "borrowed_unit") if counts.used > 0 else ()
    trouble = Counter({name: count for name, count in counts.rejected.items() if name not in by_design})
    cause = "Every row is `reserved`." if counts.reserved else "The input has no rows."
    for name, count in trouble.most_common(1):
        cause = " ".join(
            filter(None, [f"The leading reason is {name} ({count:,}).", examples.get(name), advice(name)])
        )
    if counts.used <= 0:
        raise StreamcalError(f"{origin}: no window was used, of {counts.read:,} read. {cause}")
    if trouble.total() > counts.used:
        message = f"{origin}: most windows were rejected, {trouble.total():,} of {counts.read:,}. {cause}"
        warnings.warn(message, StreamcalWarning, stacklevel=3)
    if (late := counts.late + counts.rejected["before_reset"]) > _LATE_SHARE * counts.read:
        warnings.warn(
            f"{origin}: {late:,} of {counts.read:,} windows came after their interval had closed, and so "
            "count only towards later solutions. For input that is out of order, use `streamcal replay`.",
            StreamcalWarning,
            stacklevel=3,
        )
