"""What the windows of one unit and interval reduce to."""

from dataclasses import dataclass

from streamcal.arrays import Floats
from streamcal.solving.triangle import Triangle
from streamcal.solving.witnesses import joined


@dataclass(frozen=True)
class Tally:
    """What went into a partial. `n_data` counts samples, less one for each flux that was estimated."""

    n_used: int = 0
    n_rejected: int = 0
    n_data: int = 0

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(
            self.n_used + other.n_used, self.n_rejected + other.n_rejected, self.n_data + other.n_data
        )


@dataclass(frozen=True, eq=False)
class Partial:
    """`witnesses` are None in a partial of no windows, and in one from a store of format 1."""

    triangle: Triangle
    tally: Tally
    witnesses: Floats | None = None

    def absorb(self, other: "Partial") -> "Partial":
        """The sum of both. This one's triangle is used up."""
        self.triangle.merge(other.triangle)
        return Partial(self.triangle, self.tally + other.tally, joined([self.witnesses, other.witnesses]))
