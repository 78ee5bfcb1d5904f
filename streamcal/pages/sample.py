"""A bounded sample of some units' windows, and how their solutions fit them."""

import contextlib
import itertools
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from streamcal.arrays import Array, Floats, groups
from streamcal.diagnostics.unseen import COLUMNS, has_shapes, measure
from streamcal.errors import StreamcalError
from streamcal.instrument import Unit
from streamcal.instrument.timeline import Timeline
from streamcal.model.estimate import model_of
from streamcal.model.refit import Fits, Noise, with_first_locations
from streamcal.model.windows import Windows
from streamcal.solution import Solution
from streamcal.solving.misfit import fit_flux
from streamcal.store.reader import Reader
from streamcal.windows import Group, Source
from streamcal.windows.reading import Reading

_MAX_WINDOWS, _MAX_SAMPLES = 8000, 1_000_000  # of one unit
_MAX_INTERVALS = 24  # each costs reading one file of the store
_PEEK_BYTES = 32 << 20
_GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True)
class Residuals:
    """`model` and `variance` are laid out as `windows.samples`, in electrons.

    `windows` are corrected as far as the calibration found their table wrong; `given` are as they came.
    """

    windows: Windows
    given: Windows
    reserved: Array
    flux: Floats
    model: Floats
    variance: Floats


class Sampler:
    """Reads the inputs once. `first_units` tells, before that, which units their first rows belong to."""

    def __init__(
        self, store: Reader, sources: Sequence[Source], reading: Reading, advance: Callable[[int], None]
    ) -> None:
        self._store, self._decoder = store, reading.decoder(store.instrument, "calibrate")
        self._last_turn: dict[str, float] = {}
        self._rng = np.random.default_rng(0)
        self._pieces = self._decode(sources, advance)
        self._head, size = [], 0
        while size < _PEEK_BYTES and (piece := next(self._pieces, None)):
            self._head.append(piece)
            size += piece[1].records.nbytes + 1000
        self.first_units: Counter[str] = Counter()
        for unit, windows, _ in self._head:
            self.first_units[unit.name] += len(windows)

    def residuals(self, names: Iterable[str]) -> dict[str, Residuals]:
        wanted = set(names)
        kept: dict[str, tuple[Windows, Floats]] = {}
        for unit, windows, reserved in itertools.chain(self._head, self._pieces):
            if unit.name in wanted:
                # The lowest ranks stay, and reserved windows are those below zero.
                ranks = self._rng.random(len(windows)) - reserved
                if unit.name in kept:
                    earlier, earlier_ranks = kept[unit.name]
                    windows, ranks = Windows.join([earlier, windows]), np.concatenate([earlier_ranks, ranks])
                kept[unit.name] = self._thinned(unit, windows, ranks)
        fitted = {name: self._compare(name, windows, ranks < 0) for name, (windows, ranks) in kept.items()}
        return {name: found for name, found in fitted.items() if len(found.flux)}

    def _decode(
        self, sources: Sequence[Source], advance: Callable[[int], None]
    ) -> Iterator[tuple[Unit, Windows, Array]]:
        for source in sources:
            first_row = 0
            for batch in source.batches():
                decoded = self._decoder.decode(batch, source.name, first_row)
                first_row += batch.num_rows
                advance(batch.num_rows)
                for group in decoded.groups:
                    self._restore_ac(batch, group)
                    for unit_id, index in groups(group.unit_ids):
                        yield (
                            self._decoder.units[unit_id],
                            group.windows[index],
                            decoded.reserved[group.index[index]],
                        )

    def _restore_ac(self, batch: pa.RecordBatch, group: Group) -> None:
        """A 1D model has no use for the AC location and rate, but its residuals may follow them."""
        is_lsf = np.array([unit.spec.geometry.kind == "lsf" for unit in self._decoder.units])[group.unit_ids]
        columns = self._decoder.columns(batch)
        for name in ("source_ac", "ac_rate"):
            if name in columns and is_lsf.any():
                with contextlib.suppress(StreamcalError):
                    getattr(group.windows, name)[is_lsf] = columns.numbers(name)[group.index[is_lsf]]

    def _thinned(self, unit: Unit, windows: Windows, ranks: Floats) -> tuple[Windows, Floats]:
        # Multiples of the golden ratio spread the intervals that stay evenly over a stream of any length.
        turns = np.floor(windows.time / self._store.instrument.interval) * _GOLDEN % 1
        distinct, counts = np.unique(turns, return_counts=True)
        most, n_intervals = min(_MAX_WINDOWS, _MAX_SAMPLES // windows.n_samples), _MAX_INTERVALS
        if unit.spec.exposure is None and has_shapes(unit):  # cross-validation wants its intervals whole
            n_intervals = int(np.clip(np.count_nonzero(counts.cumsum() <= most), 1, _MAX_INTERVALS))
        if len(distinct) > n_intervals:
            self._last_turn[unit.name] = min(self._last_turn.get(unit.name, 1.0), distinct[n_intervals - 1])
        allowed = np.flatnonzero(turns <= self._last_turn.get(unit.name, 1.0))
        chosen = allowed[np.argsort(ranks[allowed])[:most]]
        return windows[chosen], ranks[chosen]

    def _compare(self, name: str, given: Windows, reserved: Array) -> Residuals:
        """With the table's values, or fitted ones where it lacks them or the calibration found them wrong."""
        unit = self._store.instrument.require_unit(name)
        windows, profile = (
            with_first_locations(given, unit.spec.geometry).copy(),
            np.full(given.samples.shape, np.nan),
        )
        for solution, index in _by_solution(self._store, unit, given):
            model = model_of(solution)
            amplitudes, profiles = model.amplitudes(solution.coefficients, windows[index]), model.profiles()
            if any(free := _found_wrong(solution)):
                fits = Fits.of(model.sampler(), amplitudes, windows[index], Noise(unit.read_noise), free)
                windows.records[index] = fits.applied(windows[index]).records
            profile[index] = profiles.evaluate(windows[index].records, amplitudes)
        flux, variance = fit_flux(windows, profile, unit.read_noise)
        good = (flux > 0) & ~np.isnan(profile[:, 0])
        drawn = (flux[:, None] * profile)[good]
        return Residuals(windows[good], given[good], reserved[good], flux[good], drawn, variance[good])


def unseen_shapes(store: Reader, name: str, found: Residuals) -> dict[str, Floats]:
    """The columns of `diagnose` and the dependences, for the windows whose shapes could be measured."""
    unit, parts = store.instrument.require_unit(name), []
    if not has_shapes(unit):
        return {}
    for solution, index in _by_solution(store, unit, found.given):
        measured, values = measure(store.instrument, solution, found.given[index], found.reserved[index])
        places = found.given.dependences[index[measured]]
        parts.append(np.column_stack([values, np.full(len(values), solution.start), places]))
    rows = np.concatenate(parts)
    rows = rows[np.isfinite(rows[:, : len(COLUMNS)]).all(axis=1)]
    columns = dict(zip((*COLUMNS, "start"), rows.T, strict=False))
    for one, values in zip(store.instrument.dependences, rows[:, len(COLUMNS) + 1 :].T, strict=True):
        if np.isfinite(values).all():
            columns.setdefault(one.name, 10**values if one.log else values)
    return columns


def _by_solution(store: Reader, unit: Unit, windows: Windows) -> Iterator[tuple[Solution, Array]]:
    for start, index in groups(Timeline(store.instrument.interval, unit.resets).starts(windows.time)):
        if (solution := store.solution(unit.name, start)) and solution.status != "failed":
            yield solution, index


def _found_wrong(solution: Solution) -> list[bool]:
    """Location AL and AC, flux and background. A scatter of None says that the table had no such values."""
    if solution.misfit is None:
        return [False] * 4
    is_placed = solution.al_scatter == 0 and not solution.ac_scatter
    has_background = bool(solution.background_scatter != 0 or solution.background_offset)
    return [not is_placed, not is_placed, bool(solution.flux_scatter), has_background]
