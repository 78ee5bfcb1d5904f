"""What a program sees of a basis."""

import os
from dataclasses import dataclass
from typing import Self

from streamcal.bases.defaults import default_basis
from streamcal.bases.files import fingerprint, read_basis, write_basis
from streamcal.instrument import InstrumentSource, load_instrument
from streamcal.model import basis
from streamcal.outputs import check_outputs


@dataclass(frozen=True, eq=False, repr=False)
class Basis(basis.Basis):
    """The mean profiles and the components that solutions weigh. Accepted wherever a basis file is."""

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read and check a basis file."""
        return cls(read_basis(path).entries)

    @classmethod
    def default(cls, instrument: InstrumentSource = "gaia") -> Self:
        """The generic basis that an instrument gets when none is given."""
        return cls(default_basis(load_instrument(instrument)).entries)

    @property
    def fingerprint(self) -> str:
        """Sixteen hexadecimal digits that depend on every number. A store knows its basis by them."""
        return fingerprint(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a basis file, whole or not at all."""
        check_outputs([path])
        write_basis(self, path)

    def __repr__(self) -> str:
        entries = ", ".join(f"{name} with {len(entry)} components" for name, entry in self.entries.items())
        return f"<Basis {self.fingerprint}: {entries}>"
