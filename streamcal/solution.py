"""One unit's calibrated profile for one interval, as a program gets it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from streamcal.arrays import Floats
from streamcal.errors import import_extra
from streamcal.model.compiled import Model
from streamcal.model.estimate import Estimate

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Solution(Estimate):
    """An immutable solution.

    The methods take the instrument's dependences (such as `nu_eff` and `mu`) and `source_al`, `source_ac`,
    `al_rate` and `ac_rate` as keywords, scalars or arrays that broadcast. Location and rates default to
    zero; a dependence defaults to its reference value or the middle of its range, and is clamped.

    Attributes
    ----------
    start, stop : float
        The interval.
    coefficients, errors : (n_parameters,) array
        Under exponential weights the formal errors overstate the scatter, by up to √2.
    status : str
        `ok`; `weak` if the data leave part of the profile to the prior; `borrowed` from another unit; or
        `failed`, with the mean profile's coefficients.
    n_used, n_rejected, n_reserved : int
        The interval's own windows: fitted, screened or thinned out, and held back.
    n_late : int
        Windows of earlier intervals that were folded in since the previous solution.
    chi2, dof : float
        Of the interval's own windows against this solution.
    reserved_chi2 : float or None
        The median χ²/dof of the interval's first reserved windows.
    changed : bool
        The interval disagrees with the running solution before it, far beyond noise and recent drift.
    provisional : bool
        The interval was still open.
    two_sided : bool
        From a replay, which also uses later intervals.
    """

    def plot(self, **where: float) -> "Figure":
        """A figure of the profile, which a notebook shows and `savefig` writes. Needs the extra `plot`."""
        import_extra("matplotlib", "plot")
        from streamcal.figures.profiles import portrait

        return portrait(self, where)


def make_solution(model: Model, root: Callable[[], Floats] | None, *values: Any, **fields: Any) -> Solution:
    return Solution(*values, **fields, _model=model, _root=root)
