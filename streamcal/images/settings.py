"""What is asked of an extraction."""

import numbers
import os
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from streamcal.arrays import Array
from streamcal.errors import UsageError
from streamcal.instrument import Instrument

_RANGES = {
    "gain": (1e-30, 1e30),
    "read_noise": (0, 1e9),
    "saturation": (1e-30, 1e30),
    "fwhm": (0.5, 100),
    "line_seconds": (1e-30, 1e30),
    "size": (5, 127),
    "min_snr": (5, 1e9),
    "reserved": (0, 1),
    "seed": (0, float("inf")),
}


@dataclass(frozen=True)
class Settings:
    """The options of `streamcal.extract`, checked. None leaves a choice to the header or to the data."""

    hdu: tuple[str, ...] = ()
    mask: str | Array | None = None
    weight: str | Array | None = None
    gain: float | None = None
    read_noise: float | None = None
    saturation: float | None = None
    fwhm: float | None = None
    scan: str | None = None
    line_seconds: float | None = None
    time_key: str | None = None
    unit: str | None = None
    size: int | None = None
    instrument: str | Instrument | None = None
    min_snr: float | None = None
    catalogue: Any = None
    keep_positions: bool = False
    reserved: float = 0.0
    seed: int = 0

    @classmethod
    def of(cls, **options: Any) -> "Settings":
        """Takes paths for names, and one HDU for several."""
        if unknown := set(options) - {one.name for one in fields(cls)}:
            raise TypeError(f"There is no option {min(unknown)!r}.")
        given = {
            name: os.fspath(value) if isinstance(value, os.PathLike) else value
            for name, value in options.items()
            if value is not None
        }
        hdu = given.get("hdu", ())
        given["hdu"] = tuple(map(str, [hdu] if isinstance(hdu, str | numbers.Integral) else hdu))
        for name in given.keys() & {"mask", "weight"}:
            value = given[name]
            is_name = isinstance(value, str | numbers.Integral)
            given[name] = (
                str(value) if is_name else np.asarray(value.data if hasattr(value, "header") else value)
            )
        return cls(**given)

    def __post_init__(self) -> None:
        for name, (low, high) in _RANGES.items():
            value, is_whole = getattr(self, name), name in ("size", "seed")
            if value is not None and not (
                isinstance(value, numbers.Integral if is_whole else numbers.Real)
                and low <= float(value) <= high
            ):
                raise UsageError(
                    f"--{name.replace('_', '-')} is {'NaN' if value != value else repr(value)}. "
                    f"Give it a {'whole ' * is_whole}number from {low:g} to {high:g}."
                )
        if self.scan not in (None, "+y", "-y", "+x", "-x"):
            raise UsageError(f"--scan is {self.scan!r}. Give +y, -y, +x or -x.")
        if self.size and self.size % 2 == 0:
            raise UsageError("--size must be odd, so that a window has a central pixel.")
        if self.size and self.instrument:
            raise UsageError("--size and --instrument both set the size of a window. Give one.")
        if self.line_seconds and not self.scan:
            raise UsageError("--line-seconds is for a drift scan. Give its direction with --scan.")
        if self.keep_positions and self.catalogue is None:
            raise UsageError("--keep-positions takes its positions from --catalogue.")
