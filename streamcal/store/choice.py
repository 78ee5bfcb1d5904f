"""Find the solution that `streamcal export` is asked for."""

import math

from streamcal.errors import StreamcalError
from streamcal.instrument.schema import suggestion
from streamcal.solution import Solution
from streamcal.store.history import scalar_tables
from streamcal.store.reader import Reader

_MOST_LISTED = 12


def find_solution(store: Reader, unit: str | None, time: float | None) -> Solution:
    """The only unit's if `unit` is None, and the newest if `time` is."""
    when = math.inf if time is None else time
    if unit is not None and store.instrument.unit(unit) and (solution := store.solution(unit, when)):
        return solution
    names = sorted({name for table in scalar_tables(store, ["unit"]) for name in table["unit"].to_pylist()})
    if not names:
        raise StreamcalError(f"{store.path} holds no solution yet. Calibrate into it with `streamcal run`.")
    if unit is None and len(names) == 1:
        return find_solution(store, names[0], time)
    if unit in names:
        raise StreamcalError(
            f"{store.path} has no solution for {unit} between the resets on either side of {when:.10g}. "
            "Give another --time, or none for the newest."
        )
    if unit is not None:
        raise StreamcalError(f"{store.path} has no solution for the unit {unit!r}. {suggestion(unit, names)}")
    more = f", and {len(names) - _MOST_LISTED:,} more, which `streamcal status --json` lists"
    raise StreamcalError(
        f"{store.path} holds {len(names):,} units. Give --unit one of: "
        f"{', '.join(names[:_MOST_LISTED])}{more if len(names) > _MOST_LISTED else ''}."
    )
