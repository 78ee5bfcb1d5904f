"""Gather small, interleaved batches, so that each unit is handled in few, large pieces."""

from collections.abc import Iterator

import numpy as np

from streamcal.arrays import Array, groups
from streamcal.model.windows import Windows


class Inbox:
    """Windows of many units, in their order of arrival."""

    def __init__(self) -> None:
        self._parts: dict[int, list[tuple[Array, Windows]]] = {}  # by the number of samples
        self.n_bytes = 0

    def add(self, unit_ids: Array, windows: Windows) -> None:
        self._parts.setdefault(windows.n_samples, []).append((unit_ids, windows))
        self.n_bytes += windows.records.nbytes

    def take(self, wanted: Array | None = None) -> Iterator[tuple[int, Windows]]:
        """Remove and yield the windows of each unit that is true in `wanted`, by default of all.

        A unit's windows are removed only when the next are asked for, so a consumer that fails loses none.
        """
        for size, parts in list(self._parts.items()):
            ids = np.concatenate([unit_ids for unit_ids, _ in parts])
            chosen = np.flatnonzero(ids >= 0 if wanted is None else (ids >= 0) & wanted[ids])
            if not len(chosen):
                continue
            windows = Windows.join([part for _, part in parts])
            parts[:] = [(ids, windows)]
            # Sixteen bits sort by radix, several times faster.
            keys = ids[chosen].astype(np.uint16 if ids.max() < 2**16 else ids.dtype)
            for unit_id, index in groups(keys):
                yield unit_id, windows if len(index) == len(windows) else windows[chosen[index]]
                ids[chosen[index]] = -1
            if ids.max() < 0:
                del self._parts[size]
        self.n_bytes = sum(windows.records.nbytes for parts in self._parts.values() for _, windows in parts)
