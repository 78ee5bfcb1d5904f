"""Everything besides the input that a replay's tasks depend on."""

import dataclasses
import json
from dataclasses import dataclass
from pathlib import Path

from streamcal.archive.selection import Selection
from streamcal.bases import fingerprint, read_basis
from streamcal.instrument import Instrument
from streamcal.screening.reducer import Reducer
from streamcal.telescope import Telescope
from streamcal.windows.reading import Reading

SETTINGS_FILE = "settings.json"
BASIS_FILE = "basis.npz"


@dataclass(frozen=True)
class Settings:
    """Threads, memory and the scheduler are not here: they change no result, and may differ on resuming."""

    telescope: Telescope
    selection: Selection
    reading: Reading
    fold: str
    keep_partials: bool
    keep_covariance: int
    tune: bool = False  # choose each unit's time constant

    @classmethod
    def load(cls, folder: Path) -> "Settings":
        data = json.loads((folder / SETTINGS_FILE).read_bytes())
        return cls(
            Telescope(
                Instrument(data["instrument"], data["instrument"]["name"]), read_basis(folder / BASIS_FILE)
            ),
            Selection(**data["selection"]),
            Reading(**data["reading"]),
            data["fold"],
            data["keep_partials"],
            data["keep_covariance"],
            data["tune"],
        )

    @property
    def tables(self) -> dict[str, Path]:
        """The auxiliary tables, by paths that hold in a worker's folder too."""
        named = {"pixel_scale": self.reading.pixel_scale, "native_rate": self.reading.native_rate}
        return {key: Path(path).absolute() for key, path in named.items() if path is not None}

    def encode(self) -> bytes:
        data = {
            "instrument": self.telescope.instrument.document,
            "basis": fingerprint(self.telescope.basis),
            "selection": dataclasses.asdict(self.selection),
            "reading": {"columns": dict(self.reading.columns or {}), **self.tables},
            "fold": self.fold,
            "keep_partials": self.keep_partials,
            "keep_covariance": self.keep_covariance,
            "tune": self.tune,
        }
        return json.dumps(data, default=str).encode()

    def reducer(self, name: str) -> Reducer:
        unit = self.telescope.instrument.require_unit(name)
        return Reducer(self.telescope.instrument, unit, self.telescope.model(unit), self.fold)
