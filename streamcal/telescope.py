"""An instrument together with a basis: all that it takes to model any unit."""

import os
from dataclasses import dataclass

from streamcal.bases import default_basis, read_basis
from streamcal.errors import StreamcalError
from streamcal.instrument import Instrument, Unit, load_instrument
from streamcal.instrument import InstrumentSource as InstrumentSource
from streamcal.model.basis import Basis
from streamcal.model.compiled import Model, Origin, compile_model
from streamcal.model.estimate import lend
from streamcal.solution import Solution

BasisSource = str | os.PathLike[str] | Basis


def load_basis(source: BasisSource) -> Basis:
    return source if isinstance(source, Basis) else read_basis(source)


@dataclass(frozen=True, eq=False)
class Telescope:
    """`store` and `fingerprint` name the store and its basis, where the two come from one.

    `is_default` says that the basis is the one that the instrument gets when none is given.
    """

    instrument: Instrument
    basis: Basis
    store: str = ""
    fingerprint: str = ""
    is_default: bool = False

    @classmethod
    def load(cls, instrument: InstrumentSource | None, basis: BasisSource | None) -> "Telescope":
        """By default Gaia, and the instrument's own basis."""
        loaded = load_instrument("gaia" if instrument is None else instrument)
        if basis is None:
            return cls(loaded, default_basis(loaded), is_default=True)
        return cls(loaded, load_basis(basis))

    def model(self, unit: Unit) -> Model:
        kind, needed = unit.spec.geometry.kind, unit.spec.n_components
        components = self.basis.find(kind, unit.basis_group)
        if components is None or len(components) < needed:
            raise StreamcalError(
                f"Unit {unit.name} takes {needed} {kind.upper()} components, but the basis has "
                f"{len(components or ())}. Lower `components` in {self.instrument.origin}, or give a basis "
                "that was made for this instrument."
            )
        instrument = self.instrument
        origin = Origin(
            instrument.name, instrument.time_unit, instrument.interval, self.store, self.fingerprint
        )
        return compile_model(unit.spec, components, instrument.dependences, origin)

    def with_borrowers(self, solution: Solution) -> list[Solution]:
        """A solution, and then its copy for each unit that borrows it."""
        borrowers = self.instrument.borrowers(solution.unit)
        return [solution, *(lend(solution, unit.name, self.model(unit)) for unit in borrowers)]
