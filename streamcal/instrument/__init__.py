"""What a telescope is to streamcal: units, gates, dependences and resets, read from TOML."""

from streamcal.instrument.definition import Errors, Instrument, Screening, Unit
from streamcal.instrument.files import InstrumentSource, builtin_names, builtin_text, load_instrument
from streamcal.instrument.resets import read_resets
from streamcal.instrument.tables import read_table
from streamcal.model.spec import Dependence

__all__ = [
    "Dependence",
    "Errors",
    "Instrument",
    "InstrumentSource",
    "Screening",
    "Unit",
    "builtin_names",
    "builtin_text",
    "load_instrument",
    "read_resets",
    "read_table",
]
