"""Sign and write a finished file."""

import secrets
import sys
from pathlib import Path

from streamcal import __version__
from streamcal.errors import StreamcalError
from streamcal.store.files import write_file

CREATOR = f"streamcal {__version__}"


def save(destination: str, content: bytes) -> None:
    """`-` is standard output. A file appears under its name only when it is whole."""
    path = Path(destination)
    if destination == "-":
        sys.stdout.buffer.write(content)
        sys.stdout.buffer.flush()
        return
    try:
        if path.exists() and not path.is_file():
            path.write_bytes(content)
            return
        path = path.resolve()
        temporary = path.with_name(f".{secrets.token_hex(8)}.tmp")
        write_file(temporary, content)
        temporary.replace(path)
    except OSError as error:
        raise StreamcalError(
            f"{destination} cannot be written: {error.strerror}. Check its folder and the free space."
        ) from None
