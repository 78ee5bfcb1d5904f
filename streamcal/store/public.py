"""What a program sees of a store."""

import html
import math
import os
from collections.abc import Iterator
from typing import Any

from streamcal.solution import Solution
from streamcal.store import summary
from streamcal.store.counts import Counts
from streamcal.store.reader import Reader


class Store:
    """The solutions in a store, as of the commit that was the latest when it was opened, or a later one.

    It pickles as its absolute path, so another process must see the folder there.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._reader = Reader(path)
        self.path = self._reader.path
        self._absolute_path = self.path.absolute()

    def __reduce__(self) -> tuple[Any, ...]:
        return Store, (self._absolute_path,)

    def __fspath__(self) -> str:
        """So that it serves wherever a store's path does."""
        return str(self._absolute_path)

    def __repr__(self) -> str:
        reader = self._reader
        return (
            f"<Store {str(self.path)!r}: instrument {reader.instrument.name!r}, "
            f"{len(reader.numbers):,} intervals; {self.counts}>"
        )

    def _repr_html_(self) -> str:
        def row(cells: tuple[str, ...], tag: str) -> str:
            return f"<tr>{''.join(f'<{tag}>{html.escape(cell)}</{tag}>' for cell in cells)}</tr>"

        found = summary.summarise(self._reader)
        head, *rows = summary.unit_table(found)
        lines = [*summary.headlines(self._reader, found), *summary.footlines(found)]
        return (
            f"<div><p>{'<br>'.join(map(html.escape, lines))}</p>"
            f"<table>{row(head, 'th')}{''.join(row(cells, 'td') for cells in rows)}</table></div>"
        )

    @property
    def counts(self) -> Counts:
        """The account of every row that runs have read; in a store with no run, of the last replay's."""
        return self._reader.counts

    @property
    def position(self) -> object:
        """What the writer gave as its position, or else the number of rows that it took from pipes."""
        return self._reader.position

    def solutions(self, unit: str | None = None) -> Iterator[Solution]:
        """Every solution, or those of one unit, in time order."""
        return self._reader.solutions(unit)

    def solution(self, unit: str, time: float = math.inf) -> Solution | None:
        """The solution for a time; by default the newest.

        For a time that no interval of the unit holds, it is the latest one before, or else the first one
        after, but never one from beyond a reset. None if there is no such solution.
        """
        return self._reader.solution(unit, time)


def reader_of(store: str | os.PathLike[str] | Store) -> Reader:
    return store._reader if isinstance(store, Store) else Reader(store)
