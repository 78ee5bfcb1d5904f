"""A device is one CCD seen through one telescope. The auxiliary tables have one entry for each."""

from streamcal.errors import StreamcalError
from streamcal.instrument import Instrument, Unit
from streamcal.instrument.schema import Document


def scan_value(instrument: Instrument, key: str) -> float:
    if key not in instrument.document.get("scan", {}):
        raise StreamcalError(
            f"{instrument.origin}: rates in mas/s need `scan.{key}`. Add it, or choose another --instrument."
        )
    return float(instrument.document["scan"][key])


def device_parts(instrument: Instrument) -> list[Document]:
    """The parts of a unit's name that no table may leave out. For Gaia: field of view, row and strip."""
    return [part for part in instrument.document["naming"]["parts"] if part["missing"] == "error"]


def device_of(instrument: Instrument, unit: Unit) -> str:
    if parts := device_parts(instrument):
        return "-".join(unit.name.split("-")[: len(parts)])
    return unit.name.removesuffix(f"-{unit.gate}")


def device_names(instrument: Instrument) -> list[str]:
    return sorted({device_of(instrument, unit) for unit in instrument.units.values() if unit.gate})


def label(part: Document, value: str) -> str:
    """The label that a value in a table means, such as ROW3 for 3; the value itself if it means none."""
    spellings: dict[str, str] = {name.removeprefix(part["prefix"]): name for name in part["labels"]}
    spellings |= {name: name for name in part["labels"]} | part["aliases"]
    folded = {spelling.casefold(): name for spelling, name in spellings.items()}
    return folded.get(value.casefold().removesuffix(".0"), value)
