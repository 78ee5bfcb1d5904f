"""The square-root information filter: information that fades with time and never crosses a reset."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from streamcal.instrument.timeline import Timeline
from streamcal.solving.partial import Partial
from streamcal.solving.triangle import Triangle

# Information that has faded below this is dropped, before its squares become slow, denormal numbers.
LEAST_WEIGHT = 1e-40


@dataclass(frozen=True, eq=False)
class Information:
    """A triangle as it stands at `time`, in the epoch that began at the reset `epoch`.

    `n_data` is the weighted count of its samples, `strength` the trace of its normal matrix, and
    `mean_time` the mean of its intervals' times, weighted by their strengths. `n_windows` is set only for a
    single partial.
    """

    triangle: Triangle
    time: float
    epoch: float
    n_data: float
    strength: float
    mean_time: float
    n_windows: int = 0

    @classmethod
    def of(cls, partial: Partial, timeline: Timeline, start: float) -> "Information":
        root, time = partial.triangle.matrix[:, :-1], timeline.grid_time(start)
        strength = float(np.einsum("ij,ij->", root, root))
        tally, epoch = partial.tally, timeline.epoch(start)
        return cls(partial.triangle, time, epoch, tally.n_data, strength, time, tally.n_used)


class Dated(Protocol):
    @property
    def time(self) -> float: ...
    @property
    def epoch(self) -> float: ...


def weight_at(source: Dated, now: Dated, time_constant: float) -> float:
    """What the source counts for at the other's time."""
    weight = math.exp(-abs(now.time - source.time) / time_constant)
    return weight if source.epoch == now.epoch and weight > LEAST_WEIGHT else 0.0


def combine(anchor: Information, others: Iterable[Information | None], time_constant: float) -> Information:
    """The anchor plus all the others, earlier or later, faded to its time. Changes none of them."""
    total = anchor
    for other in others:
        if other is None or not (weight := weight_at(other, anchor, time_constant)):
            continue
        triangle = other.triangle.copy()
        triangle.scale(weight)
        triangle.merge(total.triangle)
        strength = total.strength + weight * other.strength
        share = weight * other.strength / strength if strength else 0.0
        mean_time = total.mean_time + share * (other.mean_time - total.mean_time)
        n_data = total.n_data + weight * other.n_data
        total = Information(triangle, anchor.time, anchor.epoch, n_data, strength, mean_time)
    return total
