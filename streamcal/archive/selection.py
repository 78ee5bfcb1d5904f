"""The part of an archive that a replay covers."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase

from streamcal.errors import StreamcalError
from streamcal.instrument import Instrument, Unit
from streamcal.instrument.schema import suggestion
from streamcal.instrument.timeline import Timeline


@dataclass(frozen=True)
class Selection:
    """The times [start, stop), of the units that match a pattern. No pattern means every unit."""

    start: float = -math.inf
    stop: float = math.inf
    patterns: Sequence[str] = ()

    @property
    def has_range(self) -> bool:
        return math.isfinite(self.start) or math.isfinite(self.stop)

    def fitted_to(self, instrument: Instrument) -> "Selection":
        """Widened to whole intervals, since a row that stands for an interval must have seen all of it."""
        for pattern in self.patterns:
            if not instrument.unit(pattern) and not any(fnmatchcase(n, pattern) for n in instrument.units):
                raise StreamcalError(
                    f"--units {pattern!r} matches no unit of {instrument.name}. "
                    f"{suggestion(pattern, instrument.units)}"
                )
        timeline, start, stop = Timeline(instrument.interval), self.start, self.stop
        if math.isfinite(start / timeline.length):
            start = timeline.start(start)
        if math.isfinite(stop / timeline.length) and timeline.start(stop) < stop:
            stop = timeline.stop(stop)
        return Selection(start, stop, sorted(set(self.patterns)))

    def takes(self, unit: Unit, instrument: Instrument) -> bool:
        """A unit that lends its solution is taken with its borrowers, which have no other."""
        names = [one.name for one in (unit, *instrument.borrowers(unit.name))]
        return not self.patterns or any(fnmatchcase(name, glob) for name in names for glob in self.patterns)

    def describe(self) -> str:
        """Words to follow a noun; none if everything is selected."""
        units = f" of {', '.join(self.patterns)}" if self.patterns else ""
        start = f" from {self.start:.10g}" if math.isfinite(self.start) else ""
        return units + start + (f" up to {self.stop:.10g}" if math.isfinite(self.stop) else "")
