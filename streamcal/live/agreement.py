"""Reconcile what a run asks for with what its store remembers."""

import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from streamcal.bases import fingerprint
from streamcal.errors import StreamcalError
from streamcal.instrument import Instrument, load_instrument
from streamcal.store.reader import Reader
from streamcal.telescope import BasisSource, InstrumentSource, Telescope, load_basis

# Keys that leave the meaning of every stored triangle as it is.
_FREE = (
    "name",
    "basis",
    "devices",
    "naming",
    "scan.max_al_rate",
    "scan.max_ac_rate",
    "screening",
    "errors",
    "changes",
    "time.lateness",
    "time.packed",
    "time.range",
    "time.trend",
    "time.unit",
)


@dataclass(frozen=True)
class Request:
    """An instrument or a basis of None means the store's own. `changes` are keys of the instrument.

    `added_resets` join the instrument's.
    """

    instrument: InstrumentSource | None = None
    basis: BasisSource | None = None
    changes: Mapping[str, Any] = field(default_factory=dict)
    added_resets: tuple[Mapping[str, Any], ...] = ()

    def telescope(self, store: Reader | None, refilter: bool = False) -> Telescope:
        """With `refilter`, time constants and past resets may differ from the store's too."""
        if store is None:
            return Telescope.load(self._changed(load_instrument(self.instrument or "gaia")), self.basis)
        instrument = self._changed(load_instrument(self.instrument or store.instrument))
        if not store.manifest["units"] and not store.numbers:
            return self._afresh(store, instrument)
        if self.basis is not None and fingerprint(load_basis(self.basis)) != store.manifest["basis"]:
            raise StreamcalError(
                f"{store.path} was made with another basis, and its solutions mean nothing in this one. "
                "Leave --basis out to go on with the store's own, or calibrate into a new store."
            )
        if (enabled := store.instrument.document["errors"].get("enabled")) is not None:
            instrument = instrument.updated({"errors": {"enabled": enabled, **instrument.document["errors"]}})
        old, new = store.instrument.document, instrument.document
        for key in _differences(old, new, (*_FREE, "resets")):
            if not (refilter and key.endswith(".time_constant")):
                raise StreamcalError(
                    f"{store.path} was made for another instrument ({store.instrument.name}): `{key}` "
                    "differs. Leave --instrument out to go on with the store's own, or use a new store."
                )
        moved = {tuple(reset.values()) for reset in old["resets"]} ^ {
            tuple(reset.values()) for reset in new["resets"]
        }
        starts = [entry["start"] for unit in store.manifest["units"].values() for entry in unit["open"]]
        reached = max(starts, default=-math.inf) + instrument.interval
        if not refilter and (past := [time for time, _ in moved if time < reached]):
            raise StreamcalError(
                f"{store.path} is already past the reset at {min(past):g}, so a run cannot add or "
                "remove it. Use `streamcal replay` for that."
            )
        return Telescope(instrument, store.telescope.basis)

    def _afresh(self, store: Reader, instrument: Instrument) -> Telescope:
        """For a store that has taken no window yet, though a replay into it may be under way."""
        was_default = bool(store.manifest.get("default_basis"))
        free = {*_FREE, "resets"} - {"basis"}
        is_alike = not any(_differences(store.instrument.document, instrument.document, free))
        # A basis built from `seeing_fwhm` differs in its last digits between CPUs, so it is not built again.
        if self.basis is None and (self.instrument is None or (was_default and is_alike)):
            return Telescope(instrument, store.telescope.basis, is_default=was_default)
        return Telescope.load(instrument, self.basis)

    def _changed(self, instrument: Instrument) -> Instrument:
        resets = instrument.document["resets"]
        added = [dict(reset) for reset in self.added_resets if {"units": "*", **reset} not in resets]
        return instrument.updated({**self.changes, **({"resets": resets + added} if added else {})})


def _differences(old: Any, new: Any, free: Collection[str], place: str = "") -> Iterator[str]:
    if place in free:
        return
    if isinstance(old, dict) and isinstance(new, dict):
        for key in {**old, **new}:
            yield from _differences(old.get(key), new.get(key), free, f"{place}.{key}".lstrip("."))
        # The order of dependences and of a term's splines is the order of the coefficients.
        if place == "dependences" and list(old) != list(new):
            yield place
    elif repr(old) != repr(new):
        yield place
