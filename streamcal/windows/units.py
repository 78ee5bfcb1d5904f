"""The units met so far, with what the checks need of each as arrays by unit id."""

import numpy as np

from streamcal.arrays import Array, Floats
from streamcal.instrument import Instrument, Unit
from streamcal.model.spec import MAX_SMEAR_PIXELS, MAX_UNITS
from streamcal.windows.reasons import Reason

MAX_NAME_LENGTH = 200

# Rows of `UnitTable.traits`. A limit of 0 means that the unit does not use the quantity. From USES on
# there is one row a dependence, 1 where the unit's model has it.
SIZE, N_AL, MAX_SOURCE_AL, MAX_SOURCE_AC, MAX_AL_RATE, MAX_AC_RATE, READ_VARIANCE, USES = range(8)


class UnitTable:
    """Gives ids to units. Where a name has no unit, its id is minus the reason."""

    def __init__(self, instrument: Instrument) -> None:
        self.instrument = instrument
        self.units: list[Unit] = []
        self._ids: dict[str, int] = {}
        self._folded = {name.casefold(): unit for name, unit in instrument.units.items()}
        # Column 0 stands for "no unit", and uses nothing.
        self._traits = np.zeros((USES + len(instrument.dependences), 64))
        naming = instrument.document["naming"]
        self._separator: str = naming["separator"]
        gates = [label for part in naming["parts"] if part["column"] == "gate" for label in part["labels"]]
        self._gates = {gate.casefold() for gate in [*instrument.document["gates"], *gates]}

    def traits(self, ids: Array) -> Floats:
        """Shape (n_traits, len(ids))."""
        return self._traits.take(ids + 1, axis=1, mode="clip")

    def find(self, name: str) -> Unit | Reason:
        """The unit that a name means. It may be in another case, and may end in the gate that was used."""
        if unit := self.instrument.units.get(name) or self._folded.get(name.casefold()):
            return unit
        stem, _, gate = name.casefold().rpartition(self._separator or "-")
        if gate in self._gates and (unit := self._folded.get(stem)):
            return through_gate(unit, gate)
        if len(name) > MAX_NAME_LENGTH or not name.isprintable():
            return Reason.UNKNOWN_UNIT
        return self.instrument.unit(name) or Reason.UNKNOWN_UNIT

    def identify(self, unit: Unit | Reason) -> int:
        if isinstance(unit, Reason):
            return -unit
        if unit.name not in self._ids:
            if len(self.units) >= MAX_UNITS:
                return -Reason.TOO_MANY_UNITS
            self._add(unit)
        return self._ids[unit.name]

    def truncate(self, count: int) -> None:
        """Forget all but the first `count` units."""
        for unit in self.units[count:]:
            del self._ids[unit.name]
        del self.units[count:]

    def _add(self, unit: Unit) -> None:
        self._ids[unit.name] = len(self.units)
        self.units.append(unit)
        if len(self.units) == self._traits.shape[1]:
            self._traits = np.hstack([self._traits, np.zeros_like(self._traits)])
        geometry, exposure = unit.spec.geometry, unit.spec.exposure
        is_2d = geometry.kind == "psf"
        # One step down, so that rounding cannot take rate × seconds past the limit.
        fastest = np.nextafter(MAX_SMEAR_PIXELS / exposure.seconds, 0) if exposure else 0.0
        traits = self._traits[:, len(self.units)]
        traits[:] = 0
        traits[SIZE], traits[N_AL] = geometry.size, geometry.n_al
        traits[MAX_SOURCE_AL] = geometry.half_extent[0]
        traits[MAX_SOURCE_AC] = geometry.half_extent[1] * is_2d
        traits[MAX_AL_RATE] = min(fastest, self.instrument.max_rates[0])
        traits[MAX_AC_RATE] = min(fastest, self.instrument.max_rates[1]) * is_2d
        traits[READ_VARIANCE] = unit.read_noise**2
        traits[[USES + index for index in unit.spec.dependences]] = 1


def through_gate(unit: Unit, gate: str) -> Unit | Reason:
    """The unit, if this is its gate."""
    if unit.gate is None or unit.gate.casefold() == gate.casefold():
        return unit
    return Reason.GATED_1D if unit.spec.geometry.kind == "lsf" else Reason.UNKNOWN_UNIT
