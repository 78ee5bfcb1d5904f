"""The account of every row."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any


@dataclass
class Counts:
    """read = used + reserved + the sum of rejected. `late` windows came after their interval had closed.

    A window that still waits to be screened counts as used.
    """

    read: int = 0
    used: int = 0
    reserved: int = 0
    late: int = 0
    rejected: Counter[str] = field(default_factory=Counter)

    @classmethod
    def from_json(cls, data: Mapping[str, Any]) -> "Counts":
        return cls(data["read"], data["used"], data["reserved"], data["late"], Counter(data["rejected"]))

    def to_json(self) -> dict[str, Any]:
        return {**vars(self), "rejected": dict(sorted((+self.rejected).items()))}

    def __str__(self) -> str:
        reasons = ", ".join(f"{count:,} {name}" for name, count in (+self.rejected).most_common())
        return (
            f"{self.read:,} read: {self.used:,} used{f' ({self.late:,} late)' if self.late else ''}, "
            f"{self.reserved:,} reserved, {self.rejected.total():,} rejected"
            f"{f' ({reasons})' if reasons else ''}"
        )

    def screen_out(self, rejected: Mapping[str, int]) -> None:
        """Move windows from used to rejected."""
        self.used -= sum(rejected.values())
        self.rejected.update(rejected)

    def plus(self, other: "Counts", sign: int = 1) -> "Counts":
        totals = [
            getattr(self, key) + sign * getattr(other, key) for key in ("read", "used", "reserved", "late")
        ]
        rejected = self.rejected + other.rejected if sign > 0 else self.rejected - other.rejected
        return Counts(totals[0], totals[1], totals[2], totals[3], rejected)
