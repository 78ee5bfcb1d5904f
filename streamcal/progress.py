"""How a long call tells its caller what it is doing. The library itself prints nothing."""

import logging
from collections.abc import Callable

# The stage's name, the amount of it that is done, and the total where that is known.
Progress = Callable[[str, int, int | None], None]
Advance = Callable[[int], None]

# Notes and summaries, at the level INFO. The commands print them.
log = logging.getLogger("streamcal")


def stage(progress: Progress | None, name: str, total: int | None = None) -> Advance:
    """Begin a stage, and return the function to call with each further amount that is done."""
    if progress is None:
        return lambda amount: None
    done = 0

    def advance(amount: int) -> None:
        nonlocal done
        done += amount
        progress(name, done, total)

    advance(0)
    return advance
