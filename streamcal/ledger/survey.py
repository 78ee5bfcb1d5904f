"""Before a row is taken: which rows of the inputs have come before, in the store or in an earlier input?

A first pass reads the times alone, and clears every input that shares none with a sampled row. Only the
others are read in full.
"""

import contextlib
import os
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from streamcal.arrays import Floats
from streamcal.errors import StreamcalError, StreamcalWarning
from streamcal.ledger.errands import Cursor, Errand
from streamcal.ledger.marks import Marker, Marks, is_sampled
from streamcal.ledger.spans import KEY, OWNER, Samples, Shelved, Span
from streamcal.progress import Progress, stage

ANYWAY = "--allow-overlap takes the rows anyway, and so counts some twice."


class Survey:
    """Fills in the errands' `n_rows` and `skipped`, or refuses rows that cannot be skipped exactly."""

    def __init__(
        self,
        errands: Sequence[Errand],
        marker: Marker,
        spans: Iterable[Span] = (),
        shelved: Iterable[Shelved] = (),
        *,
        may_skip: bool,
        allow_overlap: bool,
    ) -> None:
        self._errands, self._marker = errands, marker
        self._may_skip, self._allow_overlap = may_skip, allow_overlap
        self._samples = Samples(shelved)
        self._spans = list(spans)
        self._n_stored = len(self._spans)
        self._by_anchor: defaultdict[float, list[Span]] = defaultdict(list)
        self._by_origin: defaultdict[str, list[Span]] = defaultdict(list)
        for span in self._spans:
            self._index(span)
            self._by_origin[span.origin].append(span)
        self._checker: Cursor | None = None
        self._skipped_from: defaultdict[int, Counter[str]] = defaultdict(Counter)

    def make(self, progress: Progress | None) -> None:
        suspects, lenders = self._compare_times(progress)
        advance = stage(progress if suspects else None, "Comparing files", len(suspects | lenders))
        for place in sorted(suspects | lenders):
            if place in suspects:
                self._examine(place)
            if place in lenders:
                self._learn(self._errands[place])
            advance(1)
        for place, origins in self._skipped_from.items():
            errand = self._errands[place]
            if others := [origin for origin in origins if origin != errand.origin or errand.stamp is None]:
                more = f" and {len(others) - 1:,} more" if len(others) > 1 else ""
                warnings.warn(
                    f"{errand.source.name}: {sum(origins[origin] for origin in others):,} of its rows were "
                    f"already read from {others[0]}{more}, and are skipped.",
                    StreamcalWarning,
                    stacklevel=2,
                )

    def _compare_times(self, progress: Progress | None) -> tuple[set[int], set[int]]:
        """The errands that share a time with a sampled row, and the earlier ones whose row it is."""
        if len(self._errands) == 1 and not self._samples and (n_rows := self._errands[0].source.n_rows):
            self._errands[0].n_rows = n_rows
            return set(), set()
        suspects, lenders, earlier = set(), set(), Samples()
        advance = stage(progress, "Surveying rows")
        for place, errand in enumerate(self._errands):
            errand.n_rows, sample = errand.start, np.empty((0, 3))  # its key is the number of the row
            for times in self._times(errand):
                owners = earlier.at(times)[:, OWNER]
                if len(owners) or len(self._samples.at(times)):
                    suspects.add(place)
                    lenders.update(np.unique(owners).astype(int).tolist())
                count = errand.n_rows - errand.start + len(times)
                rows = np.arange(count - len(times), count)
                chosen = is_sampled(rows, count) & np.isfinite(times)
                new = np.column_stack([times[chosen], rows[chosen], np.full(chosen.sum(), place)])
                sample = np.vstack([sample[is_sampled(sample[:, KEY], count)], new])
                errand.n_rows += len(times)
                advance(len(times))
            earlier.add(sample)
        return suspects, lenders

    def _times(self, errand: Errand) -> Iterator[Floats]:
        # The run will meet the same error, and by then it has taken the rows that come before.
        with contextlib.suppress(StreamcalError):
            for batch in errand.source.glance(self._marker.time_columns, errand.start):
                if batch.num_rows:
                    yield self._marker.times(batch)

    def _examine(self, place: int) -> None:
        errand = self._errands[place]
        cursor, position = Cursor(errand.source), errand.fresh()[-1].start
        own = [] if errand.stamp is None or errand.start else self._by_origin[errand.origin]
        own_places = {span.anchor[1]: span for span in own if span.anchor}
        while position < errand.n_rows and (found := next(cursor.read(position, errand.n_rows), None)):
            first, batch = found
            marks = self._marker.marks(batch, errand.source.name)
            for row, key, span in self._known_rows(marks, own_places):
                # A file that was left half read is not held against itself, as one read at a go is not.
                if first + row >= position and not (errand.start and span.origin == errand.origin):
                    if self._skip(place, first + row, key):
                        position = errand.skipped[-1].stop
                    elif not self._allow_overlap:
                        raise self._refusal(errand, first + row, span, span in own)
            position = max(position, first + batch.num_rows)

    def _known_rows(self, marks: Marks, own_places: dict[float, Span]) -> Iterator[tuple[int, float, Span]]:
        """Each row that is in a sample, with its key and the span.

        Under a span's own path, its first unit and time are enough: the samples may have been corrected.
        """
        if not len(near := self._samples.at(marks.times)):
            return
        rows = np.arange(len(marks.times))
        keys, places = marks.keys(rows), marks.places(rows)
        owners = dict(zip(near[:, KEY].tolist(), near[:, OWNER].astype(int).tolist(), strict=True))
        for row in np.flatnonzero(np.isin(keys, near[:, KEY]) | np.isin(places, list(own_places))).tolist():
            key = float(keys[row])
            yield row, key, self._spans[owners[key]] if key in owners else own_places[places[row]]

    def _skip(self, place: int, row: int, key: float) -> bool:
        """Skip the longest span whose anchor is this row, and whose rows follow, in any files."""
        free = self._errands[place].fresh()[-1].start
        for span in sorted(self._by_anchor.get(key, ()), key=lambda span: -span.rows):
            assert span.anchor is not None
            if self._may_skip and (start := row - span.anchor[0]) >= free:
                parts = list(self._parts(place, start, span.rows))
                if sum(len(rows) for _, rows in parts) == span.rows and self._agree(span, parts):
                    for at, rows in parts:
                        self._errands[at].skipped.append(rows)
                        self._skipped_from[at][span.origin] += len(rows)
                    self._follow_move(span, self._errands[place], len(parts))
                    return True
        return False

    def _follow_move(self, span: Span, errand: Errand, n_files: int) -> None:
        if n_files == 1 and errand.stamp is not None and not os.path.lexists(span.origin):
            span.origin = errand.origin

    def _parts(self, place: int, start: int, count: int) -> Iterator[tuple[int, range]]:
        for at in range(place, len(self._errands)):
            start = start if at == place else self._errands[at].start
            if rows := range(start, min(start + count, self._errands[at].n_rows)):
                yield at, rows
            if not (count := count - len(rows)):
                return

    def _agree(self, span: Span, parts: list[tuple[int, range]]) -> bool:
        checksums = None
        for place, rows in parts:
            for marks in self._marks(self._errands[place], rows):
                checksums = marks.checksums(checksums)
        return checksums is not None and span.agrees_with(checksums)

    def _marks(self, errand: Errand, rows: range) -> Iterator[Marks]:
        if self._checker is None or self._checker.source is not errand.source:
            self._checker = Cursor(errand.source)
        for _, batch in self._checker.read(rows.start, rows.stop):
            yield self._marker.marks(batch, errand.source.name)

    def _learn(self, errand: Errand) -> None:
        """The spans that the run will make of this errand."""
        for rows in filter(None, errand.fresh()):
            span = Span(errand.origin)
            for marks in self._marks(errand, rows):
                self._samples.add(span.extend(marks, len(rows), len(self._spans)))
            self._spans.append(span)
            self._index(span)

    def _index(self, span: Span) -> None:
        if span.anchor is not None:
            self._by_anchor[span.anchor[2]].append(span)

    def _refusal(self, errand: Errand, row: int, span: Span, is_own: bool) -> StreamcalError:
        if is_own:
            return changed(errand, sum(span.rows for span in self._by_origin[errand.origin]))
        is_stored = any(span is stored for stored in self._spans[: self._n_stored])
        where = "the store has already from" if is_stored else "are also in"
        why = (
            " They are in another order, filtered or corrected, so they cannot be skipped exactly."
            if self._may_skip
            else ""
        )
        cure = "Leave one of the two out"
        if is_stored:
            cure = (
                "Put the new rows in a file of their own, or calibrate corrected ones with `streamcal replay`"
            )
        return StreamcalError(
            f"{errand.source.name} holds rows that {where} {span.origin}, such as its row {row:,}.{why} "
            f"Nothing was taken. {cure}. {ANYWAY}"
        )


def changed(errand: Errand, n_rows: int) -> StreamcalError:
    return StreamcalError(
        f"{errand.source.name} has changed within the {n_rows:,} rows that the store holds. Nothing was "
        "taken. Put new rows in a new file, or calibrate the changed ones with `streamcal replay`. "
        f"{ANYWAY}"
    )
