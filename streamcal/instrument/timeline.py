"""How a unit's time is cut into intervals."""

import bisect
import math
from dataclasses import dataclass

import numpy as np

from streamcal.arrays import Floats


@dataclass(frozen=True)
class Timeline:
    """Intervals [k, k + 1) × `length`, each split by any reset inside it, and known by their starts."""

    length: float
    resets: tuple[float, ...] = ()

    def number(self, time: float) -> int:
        """k. Compared with the edges themselves, since a quotient may round across one."""
        nearest = round(time / self.length)
        return nearest if nearest * self.length <= time else nearest - 1

    def grid_time(self, time: float) -> float:
        """The time from which an interval's information fades. Both parts of a split interval share it."""
        return self.number(time) * self.length

    def epoch(self, time: float) -> float:
        """The latest reset up to this time, or minus infinity. No information passes between epochs."""
        index = bisect.bisect_right(self.resets, time)
        return self.resets[index - 1] if index else -math.inf

    def start(self, time: float) -> float:
        return max(self.grid_time(time), self.epoch(time))

    def stop(self, time: float) -> float:
        index = bisect.bisect_right(self.resets, time)
        return min(((self.number(time) + 1) * self.length, *self.resets[index : index + 1]))

    def grid_times(self, times: Floats) -> Floats:
        nearest = np.rint(times / self.length)
        return np.asarray((nearest - (nearest * self.length > times)) * self.length)

    def epochs(self, times: Floats) -> Floats:
        return np.array([-math.inf, *self.resets])[np.searchsorted(self.resets, times, side="right")]

    def starts(self, times: Floats) -> Floats:
        return np.maximum(self.grid_times(times), self.epochs(times))
