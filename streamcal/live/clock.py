"""A unit's own sense of time, which no single window can push forward."""

import math
from dataclasses import dataclass

import numpy as np

from streamcal.arrays import Array, Floats

_WITNESSES = 3


@dataclass(frozen=True)
class Reading:
    """The first `count` times are decided: the clock after each, and whether each is a stray."""

    count: int
    times: Floats
    strays: Array
    clock: "Clock"


@dataclass(frozen=True)
class Clock:
    """The latest time that four windows in a row have all reached, and the last three windows' times.

    It depends on the sequence of the unit's windows alone, not on how they were batched.
    """

    time: float = -math.inf
    recent: tuple[float, ...] = (-math.inf,) * _WITNESSES

    def read(self, times: Floats, horizon: float, final: bool = False) -> Reading:
        """A time more than `horizon` ahead is a stray unless the next windows bear it out.

        It waits for them, undecided, unless the input is `final`; then the windows before it decide.
        """
        count = len(times)
        joined = np.concatenate([self.recent, times])
        pairs = np.minimum(joined[1:], joined[:-1])
        clock = np.maximum.accumulate(np.maximum(np.minimum(pairs[2:], pairs[:-2]), self.time))
        strays = times > clock + horizon
        for index in np.flatnonzero(strays).tolist():
            witnesses = np.sort(times[index + 1 : index + 1 + _WITNESSES])
            if len(witnesses) < _WITNESSES:
                if not final:
                    count = index
                    break
                witnesses = np.sort(joined[-_WITNESSES:][np.isfinite(joined[-_WITNESSES:])])
            strays[index] = times[index] > witnesses[(len(witnesses) - 1) // 2] + horizon
        after = (
            Clock(float(clock[count - 1]), tuple(joined[count : count + _WITNESSES].tolist()))
            if count
            else self
        )
        return Reading(count, clock[:count], strays[:count], after)
