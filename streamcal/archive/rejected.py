"""Carry screening's verdicts from the units back to the rows of the input."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from streamcal.archive.inputs import Share
from streamcal.archive.scatter import SHARE_STRIDE, admit
from streamcal.archive.scratch import Workspace
from streamcal.arrays import Array, groups
from streamcal.live.intake import count_reasons
from streamcal.live.rejects import Rejects
from streamcal.screening.reducer import Verdicts
from streamcal.windows import Reason

_FILE = "rejected"
_VERDICT = np.dtype([("row", "<i8"), ("reason", "u1")])
_CHUNK_BYTES = _VERDICT.itemsize * 2**20


def encode(verdicts: Verdicts) -> bytes:
    """The rejections among them. Files of these can be joined end to end."""
    bad = verdicts.reasons != Reason.OK
    entries = np.empty(int(bad.sum()), _VERDICT)
    entries["row"], entries["reason"] = verdicts.rows[bad], verdicts.reasons[bad]
    return entries.tobytes()


def collect(files: Iterable[Path], solved: Path) -> Counter[str]:
    """Keep a unit's verdicts with its solutions, and count them by reason."""
    counts: Counter[str] = Counter()
    with (solved / _FILE).open("wb") as file:
        for entries in _read(files):
            file.write(entries.tobytes())
            counts += count_reasons(entries["reason"])
    return counts


def write(space: Workspace, shares: Sequence[Share], units: Iterable[str], rejects: Rejects) -> Iterator[int]:
    """Read the input again for the whole rows, yielding the size of each batch when it is done."""
    (folder := space.temporary()).mkdir()
    files = [space.solved(name) / _FILE for name in units]
    for path in files:
        space.patiently(path.stat)
    for entries in _read(files):
        for number, index in groups(entries["row"] // SHARE_STRIDE):
            with (folder / str(number)).open("ab") as file:
                file.write(entries[index].tobytes())
    for number, share in enumerate(shares):
        path = folder / str(number)
        entries = np.sort(np.fromfile(path, _VERDICT)) if path.exists() else np.empty(0, _VERDICT)
        rows = entries["row"] % SHARE_STRIDE
        for batch, first, admitted, inside in admit(space, number, share):
            reasons = np.where(inside, admitted.reasons, Reason.OK)
            own = slice(*np.searchsorted(rows, [first, first + batch.num_rows]))
            reasons[rows[own] - first] = entries["reason"][own]
            rejects.add(first, batch, reasons, undecided=np.zeros(len(reasons), bool))
            rejects.write_decided()
            yield batch.num_rows


def _read(paths: Iterable[Path]) -> Iterator[Array]:
    for path in paths:
        with path.open("rb") as file:
            while chunk := file.read(_CHUNK_BYTES):
                yield np.frombuffer(chunk, _VERDICT)
