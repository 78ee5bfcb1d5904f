"""How to run a calibration. None of this changes a solution beyond rounding."""

import re
from dataclasses import dataclass

from streamcal.errors import StreamcalError
from streamcal.screening.reducer import FOLDS

# What the process needs besides the shelf: Python with its libraries, tables and batches in flight, and for
# each thread the triangles of one NOGATE unit.
_BASE_BYTES = 330e6
_THREAD_BYTES = 120e6
TREND_BYTES = 180e6  # more for each thread with a trend, whose triangles are four times as large


@dataclass(frozen=True)
class Options:
    threads: int = 1
    memory: float = 2e9
    fold: str = "householder"
    keep_partials: bool = False
    keep_covariance: int = 4
    checkpoint_seconds: float = 10.0

    def __post_init__(self) -> None:
        if self.fold not in FOLDS:
            raise StreamcalError(f"`fold` is {self.fold!r}, but must be {' or '.join(FOLDS)}.")
        for name, least in (("threads", 1), ("memory", 1), ("keep_covariance", 0), ("checkpoint_seconds", 0)):
            if not getattr(self, name) >= least:
                raise StreamcalError(f"`{name}` is {getattr(self, name)}, but must be at least {least}.")

    @property
    def shelf_bytes(self) -> float:
        return self.shelf_bytes_beside(0)

    def shelf_bytes_beside(self, more_a_thread: float) -> float:
        return max(
            self.memory - _BASE_BYTES - self.threads * (_THREAD_BYTES + more_a_thread), self.memory / 20
        )


def parse_size(size: str | float) -> float:
    """Bytes, from a number or from text such as 2GB or 512MiB."""
    if not isinstance(size, str):
        return size
    if not (match := re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*(?:([kmgt])(i?))?b?\s*", size.lower())):
        raise StreamcalError(f"{size!r} is not a size. Write it like 2GB or 512MB.")
    return float(match[1]) * float((1024 if match[3] else 1000) ** " kmgt".index(match[2] or " "))
