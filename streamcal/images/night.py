"""Share out frames among units, so that one frame out of focus changes nothing for the others."""

import itertools
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TypeVar

from streamcal.errors import StreamcalError
from streamcal.images import sdss
from streamcal.images.frames import Image, Served
from streamcal.instrument import Instrument

# How much wider and how much sharper than a unit's first frame another may be, and still share its model.
_SOFTER, _SHARPER = 1.5, 1.7
_LARGEST_SIZE = 127
_Value = TypeVar("_Value")


@dataclass(frozen=True)
class Cutting:
    """What a task can be told of its window size before the frames ahead of it are back."""

    fixed: int | None
    options: tuple[Served, ...]
    is_first: bool

    def size(self, need: Served) -> int:
        """The size that the frame will get, or else one that is surely no smaller."""
        if size := self.fixed or next((one.size for one in self.options if _serves(one, need)), None):
            return size
        return need.size if self.is_first else min(2 * math.ceil(_SHARPER * need.size / 2) + 1, _LARGEST_SIZE)


class Night:
    """A unit's first frame fixes its window and its FWHM. A frame that does not fit begins `NAME-wSIZE`."""

    def __init__(self, size: int | None, instrument: Instrument | None, known: Mapping[str, Served]) -> None:
        self._size, self._instrument, self._units = size, instrument, dict(known)
        self._begun: set[str] = set()

    def cutting(self, image: Image) -> Cutting:
        options = tuple(_family(image.unit, self._units).values())
        is_first = image.unit not in self._begun and not options
        self._begun.add(image.unit)
        return Cutting(max(self._fixed(image).values(), default=None), options, is_first)

    def place(self, image: Image, need: Served) -> tuple[str, Served]:
        """The unit for a frame whose stars ask for `need`. Call it in order of time."""
        base = image.unit
        if fixed := self._fixed(image):
            base = min(fixed, key=lambda name: abs(math.log(fixed[name] / need.size)))
        if image.is_sdss or len(fixed) > 1:
            return base, self._units.setdefault(base, replace(need, size=fixed[base]))
        options = _family(base, self._units)
        for name, served in options.items():
            if (_is_near if fixed else _serves)(served, need):
                return name, served
        names = (f"{base}-w{need.size}{f'-{n}' if n > 1 else ''}" for n in itertools.count(1))
        name = next(name for name in names if name not in self._units) if options else base
        if self._instrument is not None and name != base:
            unit = self._instrument.unit(name)
            if unit is None or unit.spec.geometry.n_al != fixed[base]:
                return next(iter(options.items()))
        self._units[name] = replace(need, size=fixed.get(base, need.size))
        return name, self._units[name]

    def _fixed(self, image: Image) -> dict[str, int]:
        """The sizes that are not ours to choose, by unit."""
        if self._instrument is None:
            size = self._size or (sdss.WINDOW if image.is_sdss else None)
            return {image.unit: size} if size else {}
        sizes = {}
        for name in dict.fromkeys([image.unit, *_family(image.unit, self._instrument.units)]):
            geometry = self._instrument.require_unit(name).spec.geometry
            sizes[name] = geometry.n_al
            if (
                geometry.n_al != geometry.n_ac
                or geometry.n_al % 2 == 0
                or geometry.bin_al * geometry.bin_ac > 1
            ):
                raise StreamcalError(
                    f"{self._instrument.origin}: extract cuts square, unbinned windows of one odd size. "
                    "Change `samples`."
                )
        return sizes


def _is_near(served: Served, need: Served) -> bool:
    return 1 / _SHARPER <= need.fwhm / served.fwhm <= _SOFTER


def _serves(served: Served, need: Served) -> bool:
    return _is_near(served, need) and 1 / _SHARPER <= need.size / served.size <= _SOFTER


def _family(unit: str, units: Mapping[str, _Value]) -> dict[str, _Value]:
    """A unit and those that were split off it, in the order in which they began."""
    pattern = re.compile(re.escape(unit) + r"(-w\d+(-\d+)?)?")
    return {name: value for name, value in units.items() if pattern.fullmatch(name)}
