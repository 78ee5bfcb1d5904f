"""Take a partial into the running solution, and notice when the instrument has changed."""

import math
from dataclasses import dataclass

from streamcal.calibrate.running import Information, combine

_NOISE_SIGMA = 8
_LEAST_EXCESS = 0.5
_DRIFT_MARGIN = 2.5
_DRIFT_MEMORY = 0.9  # for each interval


@dataclass(frozen=True, eq=False)
class Step:
    """`drift` is the fastest recent rate of change, or None until two intervals have been compared."""

    running: Information
    drift: float | None
    changed: bool


def advance(
    running: Information | None, drift: float | None, new: Information, time_constant: float, reset: bool
) -> Step:
    """One step of the filter. With `reset`, a change makes it forget what came before.

    The rise in χ² on merging measures the disagreement. Noise gives about one for each parameter, but any
    steady drift gives more, since the running solution lags. So the excess is turned into a rate of change,
    and it is a jump in that rate which counts.
    """
    merged = combine(new, [running], time_constant)
    if running is None or merged is new or not new.strength or not running.strength:
        return Step(merged, drift, False)
    weight, n_parameters = running.weight_at(new, time_constant), new.accumulator.n_parameters
    apart = new.accumulator.chi2 + weight * running.accumulator.chi2
    noise = max(apart / max(merged.n_data - 2 * n_parameters, 1), 1)
    excess = max((merged.accumulator.chi2 - apart) / (n_parameters * noise) - 1, 0)
    lever = math.sqrt(new.strength * weight * running.strength / merged.strength) * (
        new.time - running.mean_time
    )
    if not lever > 0:
        return Step(merged, drift, False)
    rate = math.sqrt(excess) / lever
    significant = excess > _LEAST_EXCESS + _NOISE_SIGMA * math.sqrt(2 / n_parameters)
    changed = significant and drift is not None and rate > _DRIFT_MARGIN * drift
    if changed and reset:
        # Raised a little, so that a lasting faster drift stops resetting at every interval.
        return Step(new, max(_DRIFT_MARGIN * (drift or 0), rate / 100), True)
    return Step(merged, max(rate, _DRIFT_MEMORY * (drift or 0)), changed)
