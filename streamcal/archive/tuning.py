"""Choose a unit's time constant by how well an interval's neighbours predict it."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from streamcal.archive.scratch import Workspace
from streamcal.archive.smoothing import Interval, Passes, Side, is_sound
from streamcal.screening.reducer import Reducer
from streamcal.solving.partial import Partial, Tally
from streamcal.solving.running import Information
from streamcal.solving.triangle import Triangle

_FEWEST_INTERVALS = 3  # with two, each is predicted by the other whatever the constant
_MOST_LEFT_OUT = 128
_SHORTEST = 0.5  # intervals; each then gives its nearest neighbours a seventh of its own weight


def best_time_constant(space: Workspace, reducer: Reducer, intervals: Sequence[Interval]) -> float:
    """The one of least leave-one-out χ², or the unit's own if there are too few intervals to tell.

    A ladder in steps of four, up to the whole span, finds the valley even if there are several. Steps of two
    and a parabola then find its floor.
    """
    if sum(bool(interval.paths) for interval in intervals) < _FEWEST_INTERVALS:
        return reducer.unit.time_constant
    shortest = _SHORTEST * reducer.instrument.interval
    top = 2 * max(math.ceil(math.log((intervals[-1].start - intervals[0].start) / shortest, 4)), 1)

    @functools.cache
    def score(octave: int) -> float:
        return _left_out_chi2(space, reducer, intervals, shortest * 2**octave)

    best = min(range(0, top + 1, 2), key=score)
    best = min(range(max(best - 1, 0), min(best + 1, top) + 1), key=score)
    offset = 0.0
    if 0 < best < top:
        low, middle, high = map(score, (best - 1, best, best + 1))
        offset = (low - high) / (2 * bend) if 0 < (bend := low - 2 * middle + high) < math.inf else 0.0
    # Two digits are all that can be known, and given to --time-constant they repeat the result.
    return float(f"{shortest * 2 ** (best + offset):.2g}")


def _left_out_chi2(
    space: Workspace, reducer: Reducer, intervals: Sequence[Interval], time_constant: float
) -> float:
    """The sum, over an even sample of the intervals, of each one's χ² for the solution of all the others."""
    passes, prior, total = Passes(space, reducer, intervals, time_constant), reducer.model.prior, 0.0
    chosen = set(np.linspace(0, len(intervals) - 1, _MOST_LEFT_OUT).round().astype(int).tolist())
    for index, partial, _, later in passes.backwards():
        if index not in chosen or not partial.tally.n_used or not is_sound(partial.triangle):
            continue
        before = None
        for earlier in () if passes.is_cut(index) else reversed(range(index)):
            if is_sound((side := passes.up_to(earlier)).plain.triangle):
                before = side
                break
        nothing = Information.of(
            Partial(Triangle(len(prior)), Tally()), passes.timeline, intervals[index].start
        )
        others = passes.joined(Side(nothing, None), [before, later])
        posterior = others.triangle
        posterior.fold_joined(np.eye(len(prior), len(prior) + 1) / prior[:, None])
        total += float(np.sum((partial.triangle.matrix @ np.append(posterior.back_substitute(), -1)) ** 2))
    return total if math.isfinite(total) else math.inf
