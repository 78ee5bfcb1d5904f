"""The arguments that `run` and `replay` share, sorted into what the engine takes."""

import contextlib
import dataclasses
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import pyarrow as pa

from streamcal.errors import UsageError
from streamcal.instrument import read_resets
from streamcal.live.agreement import Request
from streamcal.live.options import Options, parse_size
from streamcal.outputs import Destination, check_outputs
from streamcal.store.solutions import SCHEMA
from streamcal.windows import Source, TableWriter
from streamcal.windows.reading import Reading

# Options that change solutions become keys of the instrument, so that the store remembers them.
_KEYS = {
    "screening": ("screening", "enabled"),
    "error_floor": ("screening", "error_floor"),
    "cell_cap": ("screening", "cell_cap"),
    "allow_for_errors": ("errors", "enabled"),
    "fit_background": ("errors", "fit_background"),
    "reset_on_change": ("changes", "reset"),
    "trend": ("time", "trend"),
    "lateness": ("time", "lateness"),
}


@dataclass(frozen=True)
class Arguments:
    request: Request
    options: Options
    reading: Reading

    @classmethod
    def checked(cls, given: Mapping[str, Any], sources: Sequence[Source]) -> Self:
        """`given` holds the arguments of `run` or `replay` by name."""
        reading = Reading(given["columns"], given["pixel_scale"], given["native_rate"])
        read = [*sources, given["instrument"], given["basis"], given["resets"], *reading.files]
        check_outputs([given["output"], given["rejects"]], read, given["store"])
        own = {field.name: given[field.name] for field in dataclasses.fields(Options) if field.name in given}
        own["memory"] = parse_size(own["memory"])
        return cls(_request(given), Options(**own), reading)


def instrument_changes(given: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """The keys of the instrument that these arguments set."""
    values = dict(given)
    if given.get("plain_fit") is not None:
        values["allow_for_errors"] = not given["plain_fit"]
    if (fit := given.get("fit")) is not None:
        if (words := {fit} if isinstance(fit, str) else set(fit)) - {"background", "none"}:
            raise UsageError(f"`fit` is {fit!r}, but must be background or none.")
        values["fit_background"] = "background" in words
    changes: dict[str, dict[str, Any]] = {}
    for option, (table, key) in _KEYS.items():
        if values.get(option) is not None:
            changes.setdefault(table, {})[key] = values[option]
    return changes


def _request(given: Mapping[str, Any]) -> Request:
    path, words = given["resets"], given["resets_matching"]
    if words and not path:
        raise UsageError("--resets-matching picks rows of the file given to --resets.")
    resets = read_resets(path, words.split(",") if isinstance(words, str) else words) if path else []
    return Request(given["instrument"], given["basis"], instrument_changes(given), tuple(resets))


class Published:
    """Counts solutions by their status, and copies them to the output if there is one."""

    def __init__(self, writer: TableWriter | None) -> None:
        self._writer = writer
        self._statuses: Counter[str] = Counter()

    @classmethod
    @contextlib.contextmanager
    def to(cls, output: Destination | None) -> Iterator[Self]:
        with contextlib.nullcontext() if output is None else TableWriter(output, SCHEMA) as writer:
            yield cls(writer)

    @property
    def wants_rows(self) -> bool:
        return self._writer is not None

    def count(self, status: str, changed: bool) -> None:
        self._statuses.update([status] + ["flagged as a change"] * (changed and status != "borrowed"))

    def add(self, rows: pa.Table) -> None:
        for status, changed in zip(rows["status"].to_pylist(), rows["changed"].to_pylist(), strict=True):
            self.count(status, changed)
        if self._writer is not None:
            for batch in rows.to_batches():
                self._writer.write(batch)

    def __str__(self) -> str:
        return ", ".join(f"{count:,} {name}" for name, count in self._statuses.items())
