"""Windows that come after their interval has closed, made ready to join the running solution."""

from dataclasses import dataclass, replace

import numpy as np

from streamcal.arrays import Floats, groups
from streamcal.instrument.timeline import Timeline
from streamcal.model.windows import Windows, in_time_order
from streamcal.screening.reducer import Reducer, Verdicts
from streamcal.solving.running import LEAST_WEIGHT, Information

# A trend needs each window at its own time, and each time costs one more fold. Beyond this many intervals,
# neighbours share their weighted mean time, which is right to first order.
_MOST_PIECES = 4


@dataclass(frozen=True)
class Late:
    """The late windows of one epoch, faded to the latest. With a trend, `pieces` hold the same by time."""

    information: Information
    pieces: list[Information]
    verdicts: Verdicts


def reduce_late(reducer: Reducer, timeline: Timeline, windows: Windows) -> list[Late]:
    windows = in_time_order(windows)
    epochs = groups(np.searchsorted(timeline.resets, windows.time, side="right"))
    return [_reduce_epoch(reducer, timeline, windows[index]) for _, index in epochs]


def _reduce_epoch(reducer: Reducer, timeline: Timeline, windows: Windows) -> Late:
    times = timeline.grid_times(windows.time)
    weights = np.exp((times - times[-1]) / reducer.unit.time_constant)
    weights[weights <= LEAST_WEIGHT] = 0

    def reduced(chosen: Floats) -> tuple[Information, Verdicts]:
        # All the windows go in each time, so that the screening is the same.
        partial, verdicts = reducer.reduce(windows, chosen)
        information = Information.of(partial, timeline, float(windows.time[-1]))
        return replace(information, n_data=information.n_data * float(chosen.mean())), verdicts

    whole, verdicts = reduced(weights)
    pieces = []
    for shares in _divided(times, weights) if reducer.instrument.trend else ():
        piece = whole if np.array_equal(shares, weights) else reduced(shares)[0]
        pieces.append(replace(piece, mean_time=whole.time + np.average(times - whole.time, weights=shares)))
    return Late(whole, pieces, verdicts)


def _divided(times: Floats, weights: Floats) -> list[Floats]:
    """The weights as a sum over a few spans of time, each of whole intervals."""
    numbers = np.unique(times, return_inverse=True)[1]
    if numbers[-1] >= _MOST_PIECES:
        totals = np.bincount(numbers, weights)
        numbers = (_MOST_PIECES * (totals.cumsum() - totals / 2) / totals.sum()).astype(int)[numbers]
    return [weights * (numbers == number) for number in np.unique(numbers[weights > 0])]
