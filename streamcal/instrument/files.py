"""Find and read instrument files."""

import os
import tomllib
from importlib import resources
from pathlib import Path

from streamcal.errors import StreamcalError
from streamcal.instrument.definition import Instrument
from streamcal.instrument.schema import Document, merge, suggestion

_FOLDER = resources.files("streamcal.instrument")


def builtin_names() -> list[str]:
    return sorted(
        file.name.removesuffix(".toml") for file in _FOLDER.iterdir() if file.name.endswith(".toml")
    )


def builtin_text(name: str) -> str:
    if name not in builtin_names():
        raise StreamcalError(f"There is no built-in instrument {name!r}. {suggestion(name, builtin_names())}")
    return (_FOLDER / f"{name}.toml").read_text(encoding="utf-8")


def load_instrument(source: "str | os.PathLike[str] | Instrument") -> Instrument:
    """A built-in instrument by name, or the one in a TOML file."""
    if isinstance(source, Instrument):
        return source
    origin = os.fspath(source)
    if isinstance(source, str) and source in builtin_names():
        return Instrument(_parse(builtin_text(source), origin), origin)
    try:
        text = Path(origin).read_text(encoding="utf-8-sig")
    except (OSError, UnicodeDecodeError) as error:
        raise StreamcalError(
            f"{origin}: not a built-in instrument, nor a readable file ({error}). "
            f"{suggestion(origin, builtin_names())}"
        ) from None
    return Instrument(_parse(text, origin), origin)


def _parse(text: str, origin: str) -> Document:
    try:
        document = tomllib.loads(text)
        if (parent := document.pop("extends", None)) is None:
            return document
        return merge(_parse(builtin_text(parent), parent), document)
    except tomllib.TOMLDecodeError as error:
        raise StreamcalError(f"{origin}: not valid TOML: {error}. Correct that line.") from None
    except StreamcalError as error:
        raise StreamcalError(f"{origin}: `extends`: {error}") from None
