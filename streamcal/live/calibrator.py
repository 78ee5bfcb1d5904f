"""The library's front door to the live calibration."""

import contextlib
import itertools
import json
import os
import threading
import warnings
from collections.abc import Iterator, Mapping
from typing import Any, Self

from streamcal.errors import StreamcalError, StreamcalWarning
from streamcal.live.agreement import Request
from streamcal.live.arguments import instrument_changes
from streamcal.live.engine import Engine
from streamcal.live.intake import check_account
from streamcal.live.options import Options, parse_size
from streamcal.live.rejects import Rejects
from streamcal.process import single_threaded_blas, uninterrupted
from streamcal.solution import Solution
from streamcal.store.counts import Counts
from streamcal.telescope import BasisSource, InstrumentSource, Telescope
from streamcal.windows import as_batches
from streamcal.windows.reading import Reading

_Path = str | os.PathLike[str]


class Calibrator:
    """Calibrates a stream of windows in constant memory. Every method is safe from any thread.

    Parameters
    ----------
    instrument : str or path, optional
        A built-in name or a TOML file. By default the store's own, or else "gaia".
    store : path, optional
        A folder that keeps the solutions and the state. An existing store is continued.
    basis : path, optional
        By default the store's own, or else the instrument's.
    threads : int
        The results do not depend on it.
    memory : str or number of bytes
        Beyond about this much, state is spilled to the store or to a temporary folder.
    fold : {"householder", "condensed"}
        Condensed is several times faster, and takes the Householder path wherever it could lose digits.
    keep_partials : bool
        Keep each interval's partial in the store, for replays that need no windows.
    keep_covariance : int
        The store keeps the covariance of this many of each unit's newest solutions.
    checkpoint_seconds : float
        The time between commits while no interval closes.
    columns : mapping, optional
        Our name for a column to the table's.
    pixel_scale, native_rate : path, optional
        The auxiliary tables, for input with `eta_dot` and `zeta_dot`.
    rejects : path, optional
        Where to write the rejected rows, with a `reason` column.
    trend : bool, optional
        Fit a slope in time too, so that the solutions do not lag a drift. By default the instrument's
        `time.trend`, which a store remembers.
    """

    def __init__(
        self,
        instrument: InstrumentSource | None = None,
        store: _Path | None = None,
        *,
        basis: BasisSource | None = None,
        threads: int = Options.threads,
        memory: str | float = Options.memory,
        fold: str = Options.fold,
        keep_partials: bool = False,
        keep_covariance: int = Options.keep_covariance,
        checkpoint_seconds: float = Options.checkpoint_seconds,
        columns: Mapping[str, str] | None = None,
        pixel_scale: _Path | None = None,
        native_rate: _Path | None = None,
        rejects: _Path | None = None,
        trend: bool | None = None,
    ) -> None:
        options = Options(
            threads, parse_size(memory), fold, keep_partials, keep_covariance, checkpoint_seconds
        )
        self._engine = Engine(
            Request(instrument, basis, instrument_changes({"trend": trend})),
            store,
            options,
            Reading(columns, pixel_scale, native_rate),
        )
        self._solutions: list[Solution] = []
        self._engine.publish = self._solutions.append
        self._lock = threading.RLock()
        self._closed = False
        self._committed, self._counts_before = self._engine.position, self._engine.counts
        try:
            self._engine.rejects = None if rejects is None else Rejects(rejects)
        except BaseException:
            self._engine.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def counts(self) -> Counts:
        """`read`, `used`, `reserved`, `late` and `rejected` by reason, over the store's whole life."""
        with self._lock:
            return self._engine.counts

    @property
    def position(self) -> Any:
        """The position of the last committed update: resume the input from there. None if there is none."""
        return self._committed

    def update(self, windows: Any, position: Any = None) -> list[Solution]:
        """Take windows, and return the solutions of the intervals that they closed.

        Parameters
        ----------
        windows
            Anything with the Arrow C stream or array interface, or a dict of NumPy arrays.
        position : optional
            Where the input stands after these windows, such as a queue's offset; anything that JSON holds.
            It is saved atomically with them. By default, the number of rows given so far.

        Notes
        -----
        After an error the calibrator goes on. A batch with a wrong schema is not taken at all. Batches that
        were taken stay taken, as `counts.read` shows, and their solutions come with the next call.
        """
        try:
            position = json.loads(json.dumps(position, allow_nan=False, default=lambda value: value.item()))
        except (TypeError, ValueError, AttributeError):
            raise StreamcalError(f"The position {position!r} cannot be saved. Use what JSON holds.") from None
        engine, first_row = self._engine, 0
        for batch, is_last in _with_last(as_batches(windows), look_ahead=position is not None):
            with self._working():
                engine.accept(batch, "the windows", first_row)
                first_row += batch.num_rows
                if is_last:
                    engine.position = position
                elif position is None and isinstance(engine.position or 0, int):
                    engine.position = (engine.position or 0) + batch.num_rows
                engine.work(finish=False)
                # A commit in mid-update would hold windows that the caller's position does not cover.
                if position is None and engine.commit_is_due(idle=False):
                    self.checkpoint()
        with self._working():
            if position is not None:
                engine.position = position
            engine.work(finish=True)
            if engine.commit_is_due(idle=True):
                self.checkpoint()
            return self._take_solutions()

    def solution(self, unit: str) -> Solution | None:
        """The unit's solution with every window so far, open intervals included. None before its first."""
        with self._working(even_if_closed=True):
            newest = self._engine.preview(unit)
        with single_threaded_blas:
            return newest()

    def checkpoint(self) -> None:
        """Commit everything so far to the store."""
        with self._working():
            self._engine.commit()
            self._committed = self._engine.position

    def close(self) -> list[Solution]:
        """Publish the open intervals provisionally, commit, and return those solutions.

        The intervals stay open in the store. If the commit fails, the calibrator stays open too.
        """
        if self._closed:
            return []
        with self._working():
            self._engine.commit(final=True)
            self._committed, self._closed = self._engine.position, True
            self._engine.close()
            if (counts := self._engine.counts.plus(self._counts_before, -1)).read:
                try:
                    check_account(counts, self._engine.intake.examples, "Calibrator")
                except StreamcalError as error:
                    warnings.warn(str(error), StreamcalWarning, stacklevel=2)
            return self._take_solutions()

    @contextlib.contextmanager
    def _working(self, even_if_closed: bool = False) -> Iterator[None]:
        with self._lock, uninterrupted(), single_threaded_blas:
            if self._closed and not even_if_closed:
                raise StreamcalError("This Calibrator is closed. Make a new one; it will continue the store.")
            yield

    def _take_solutions(self) -> list[Solution]:
        solutions, self._solutions[:] = list(self._solutions), []
        return solutions


def telescope_of(calibrator: Calibrator) -> Telescope:
    return calibrator._engine.telescope


def _with_last(batches: Iterator[Any], look_ahead: bool) -> Iterator[tuple[Any, bool]]:
    """Each batch, and whether it is known to be the last."""
    if look_ahead:
        return (
            (batch, following is None)
            for batch, following in itertools.pairwise(itertools.chain(batches, [None]))
        )
    return ((batch, False) for batch in batches)
