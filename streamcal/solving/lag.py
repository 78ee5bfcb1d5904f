"""Notice a running solution that keeps trailing the telescope."""

import math

from streamcal.solution import Solution
from streamcal.solving.partial import Partial

# So many intervals in a row must show a lag. A step or one bad interval is the business of `changes`.
_PATIENCE = 5
_FEWEST_WINDOWS = 20
# What noise may add to χ² beyond the 1 for each parameter: this much more, and so many standard deviations.
_LEAST_EXCESS, _NOISE_SIGMA = 0.5, 8
# With enough windows any drift can be proved. It matters once it adds this much to χ² for each sample,
# and this share of what the model's misfit adds, which makes the profile's error a fifth larger.
_HARMLESS, _MISFIT_SHARE = 0.05, 0.5


def count_lagging(before: int, solution: Solution, partial: Partial) -> int:
    """The number of intervals in a row, with this one, in which lag does the solution real harm."""
    n_parameters, n_data = partial.triangle.n_parameters, partial.tally.n_data
    if partial.tally.n_used < _FEWEST_WINDOWS or n_data < 2 * n_parameters:
        return before
    # The interval's own best fit has no lag, so what it leaves is noise and the model's misfit.
    own = max(partial.triangle.chi2 / (n_data - n_parameters), 1)
    excess = solution.chi2 - partial.triangle.chi2 - own * n_parameters
    doubt = own * (_LEAST_EXCESS * n_parameters + _NOISE_SIGMA * math.sqrt(2 * n_parameters))
    return before + 1 if excess > max(doubt, _HARMLESS * n_data, _MISFIT_SHARE * (own - 1) * n_data) else 0


def lag_warning(count: int, solution: Solution, time_constant: float, has_trend: bool) -> str | None:
    if count < _PATIENCE:
        return None
    shorter = f"shorten `time_constant` from {time_constant:g}; `replay --time-constant auto` finds one"
    cure = (
        f"The change is not steady enough for the trend alone, so {shorter}."
        if has_trend
        else f"For a steady drift, use --trend (`trend=True`). Otherwise {shorter}."
    )
    return (
        f"{solution.unit}: the solution at {solution.start:.10g} lags a drift: each of the last {count} "
        f"intervals fits itself clearly better. {cure} After a sudden step, add a reset."
    )
