"""Take a partial into the running solution, and notice when the instrument has changed."""

import math
from dataclasses import dataclass

from streamcal.solving.running import Information, combine, weight_at

# The rise in χ² for each parameter, beyond its expected 1, that noise could explain: this much, and so many
# of its standard deviations.
_LEAST_EXCESS = 0.5
_NOISE_SIGMA = 8
_DRIFT_MARGIN = 2.5
# Among fewer windows, a bad one can pass the screening, and would look like a change.
_FEWEST_WINDOWS = 50
# Without a flag, the drift that is allowed for grows only by this factor, or to this share of what the
# interval proves. Were it to catch up at once, a step that two intervals share could slip by.
_DRIFT_RISE, _PROVEN_SHARE = 1.1, 0.7


@dataclass(frozen=True, eq=False)
class Step:
    """`drift` is the fastest steady change that fits the recent intervals; None until two were compared."""

    running: Information
    drift: float | None
    changed: bool


def advance(
    running: Information | None, drift: float | None, new: Information, time_constant: float, reset: bool
) -> Step:
    """One step of the filter. With `reset`, a change makes it forget what came before.

    The rise in χ² on merging measures the disagreement. Noise gives about one for each parameter, but any
    steady drift gives more, since the running solution lags. So the rise is turned into the least and the
    greatest rate of change that could have caused it, and it is a jump in that rate which counts.
    """
    merged = combine(new, [running], time_constant)
    if running is None or merged is new or new.n_windows < _FEWEST_WINDOWS or not running.strength:
        return Step(merged, drift, False)
    weight, n_parameters = weight_at(running, new, time_constant), new.triangle.n_parameters
    lag = new.time - running.mean_time
    lever = lag * math.sqrt(new.strength * weight * running.strength / merged.strength)
    apart = new.triangle.chi2 + weight * running.triangle.chi2
    rise = (merged.triangle.chi2 - apart) / n_parameters
    if not (0 < lever < math.inf and math.isfinite(rise)):
        return Step(merged, drift, False)

    # A window that passed the screening in error also fits its own interval badly, which a change does not.
    own = new.triangle.chi2 / max(new.n_data - n_parameters, 1)
    noise = max(apart / max(merged.n_data - 2 * n_parameters, 1), own, 1)
    excess, doubt = max(rise - noise, 0), noise * (_LEAST_EXCESS + _NOISE_SIGMA * math.sqrt(2 / n_parameters))
    least = math.sqrt(max(excess - doubt, 0)) / lever
    greatest = math.sqrt(excess + _LEAST_EXCESS * noise) / lever
    if drift is None:
        return Step(merged, greatest, False)
    changed = bool(least > _DRIFT_MARGIN * drift)
    if changed and reset:
        # Raised a little, so that a lasting faster drift stops resetting at every interval.
        return Step(new, max(_DRIFT_MARGIN * drift, least / 100), True)
    # An interval of few windows sets only a loose limit, which must not blind the following ones.
    ceiling = greatest if changed else min(greatest, max(_DRIFT_RISE * drift, _PROVEN_SHARE * least))
    # When a drift turns round, the disagreement passes through zero and returns, in about the lag's time.
    floor = drift * math.exp(-2 * (new.time - running.time) / lag)
    return Step(merged, max(ceiling, floor), changed)
