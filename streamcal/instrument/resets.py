"""Resets from a table of events."""

import os
import re
import warnings
from collections.abc import Sequence

from streamcal.errors import StreamcalError, StreamcalWarning
from streamcal.instrument.schema import Document, suggestion
from streamcal.instrument.tables import read_table

_ALIASES = {
    "time": ("start", "revolution", "rev", "obmt"),
    "units": ("unit",),
    "description": ("event", "reason", "comment", "note"),
}
_FIELD_OF_VIEW = re.compile(r"\bfov[\W_]{0,3}([0-9]+)\b", re.I)


def read_resets(path: str | os.PathLike[str], match: Sequence[str] = ()) -> list[Document]:
    """Entries for an instrument's `resets`, in order of time.

    With `match`, only the rows whose description contains one of these words, in any case. A row applies to
    the pattern in its `units`; failing that to the one field of view that it names; failing that to all.
    """
    name = os.fspath(path)
    optional = ("units", "description", "end")
    table = read_table(name, ["time"], optional, optional=optional, aliases=_ALIASES)
    times = table["time"].tolist()
    patterns, descriptions = (
        table[column].tolist() if column in table else [""] * len(times) for column in optional[:2]
    )
    words = [
        word.strip().casefold() for word in ([match] if isinstance(match, str) else match) if word.strip()
    ]
    if words and "description" not in table:
        raise StreamcalError(f"{name} has no `description` to match. Add that column, or use every row.")
    folded = [description.casefold() for description in descriptions]
    for word in words:
        if not any(word in description for description in folded):
            known = sorted(
                {found for description in folded for found in re.findall(r"[^\W\d]{4,}", description)}
            )
            raise StreamcalError(f"{name}: no description contains {word!r}. {suggestion(word, known)}")
    if not words and "end" in table and len(set(folded)) > 1:
        warnings.warn(
            f"{name} looks like a list of gaps, and each of its {len(times)} rows becomes a reset. "
            "Choose rows with --resets-matching WORD,WORD.",
            StreamcalWarning,
            stacklevel=2,
        )
    resets = {
        (time, pattern or _named_units(description))
        for time, pattern, description in zip(times, patterns, folded, strict=True)
        if not words or any(word in description for word in words)
    }
    return [{"time": time, "units": pattern} for time, pattern in sorted(resets)]


def _named_units(description: str) -> str:
    fields = set(_FIELD_OF_VIEW.findall(description))
    # "FoV 1 and 2" and "FoV-1/2" name both.
    several = re.search(r"fov[\W_]{0,3}[0-9]+\s*(and|[&/+,])\s*[0-9]\b", description)
    return f"FOV{fields.pop()}-*" if len(fields) == 1 and not several else "*"
