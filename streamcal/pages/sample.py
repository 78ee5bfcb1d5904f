"""A bounded sample of some units' windows, and how their solutions fit them."""

import contextlib
import itertools
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from streamcal.arrays import Array, Floats, groups
from streamcal.errors import StreamcalError
from streamcal.instrument import Unit
from streamcal.instrument.timeline import Timeline
from streamcal.model.estimate import model_of
from streamcal.model.windows import Windows
from streamcal.solving.solve import fit_flux
from streamcal.store.reader import Reader
from streamcal.windows import Group, Source
from streamcal.windows.reading import Reading

_MAX_WINDOWS, _MAX_SAMPLES = 8000, 1_000_000  # of one unit
_MAX_INTERVALS = 24  # each costs reading one file of the store
_PEEK_BYTES = 32 << 20
_GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True)
class Residuals:
    """`model` and `variance` are laid out as `windows.samples`, in electrons."""

    windows: Windows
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
                kept[unit.name] = self._thinned(windows, ranks)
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

    def _thinned(self, windows: Windows, ranks: Floats) -> tuple[Windows, Floats]:
        # Multiples of the golden ratio spread the intervals that stay evenly over a stream of any length.
        turns = np.floor(windows.time / self._store.instrument.interval) * _GOLDEN % 1
        allowed = np.flatnonzero(turns <= np.unique(turns)[:_MAX_INTERVALS][-1])
        chosen = allowed[np.argsort(ranks[allowed])[: min(_MAX_WINDOWS, _MAX_SAMPLES // windows.n_samples)]]
        return windows[chosen], ranks[chosen]

    def _compare(self, name: str, windows: Windows, reserved: Array) -> Residuals:
        """At the table's location, and with its flux or else the best one, as the calibration scores them."""
        unit = self._store.instrument.require_unit(name)
        profile = np.full(windows.samples.shape, np.nan)
        for start, index in groups(
            Timeline(self._store.instrument.interval, unit.resets).starts(windows.time)
        ):
            if (solution := self._store.solution(name, start)) and solution.status != "failed":
                profile[index] = model_of(solution).evaluate(solution.coefficients, windows[index])
        flux, variance = fit_flux(windows, profile, unit.read_noise)
        good = (flux > 0) & ~np.isnan(profile[:, 0])
        return Residuals(
            windows[good], reserved[good], flux[good], (flux[:, None] * profile)[good], variance[good]
        )
