"""Text files as editors and spreadsheets save them."""

import codecs
import warnings
from pathlib import Path

from streamcal.errors import StreamcalError, StreamcalWarning

MAX_FILE_BYTES = 256 << 20

# UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_small_file(name: str) -> bytes:
    try:
        with Path(name).open("rb") as file:
            chunks = []
            while chunk := file.read(1 << 20):
                chunks.append(chunk)
                if len(chunks) > MAX_FILE_BYTES >> 20:
                    raise StreamcalError(
                        f"{name} is over {MAX_FILE_BYTES >> 20} MB, too large for a table of settings. "
                        "Check that it is the file you meant."
                    )
    except OSError as error:
        raise StreamcalError(f"{name} cannot be read: {error.strerror}. Check the path.") from None
    return b"".join(chunks)


def decode_text(data: bytes, name: str) -> str:
    """Unicode with plain line ends, and without byte-order marks or the end-of-file mark of DOS."""
    encoding = next((found for mark, found in _MARKS.items() if data.startswith(mark)), None)
    if encoding is None and data[:2].count(0) == 1:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding is not None or b"\0" in data:
            raise _not_text(name) from None
        # Every code page agrees on numbers and keys, so a wrong guess can only touch accented names.
        text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
        line = data.count(b"\n", 0, error.start) + 1
        warnings.warn(
            f"{name}, line {line}: not UTF-8, so read as Windows-1252. Save it as UTF-8 to be sure of it.",
            StreamcalWarning,
            stacklevel=2,
        )
    text = text.rstrip("\0\x1a").replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        raise _not_text(name)
    return text


def _not_text(name: str) -> StreamcalError:
    return StreamcalError(
        f"{name} is not text, or is damaged. Save it as plain UTF-8 (a spreadsheet, as CSV)."
    )
