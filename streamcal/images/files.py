"""Find and open FITS files, and pick their HDUs."""

import bz2
import contextlib
import gzip
import lzma
import warnings
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning

from streamcal.errors import StreamcalError
from streamcal.windows.search import walk

_SUFFIXES = (".fits", ".fit", ".fts", ".fz")
_COMPRESSIONS: dict[str, Any] = {".bz2": bz2.open, ".gz": gzip.open, ".xz": lzma.open}
# Astropy has no one exception for a broken file. A truncated array, for one, is a TypeError.
_BROKEN = (OSError, EOFError, ValueError, TypeError, KeyError, zlib.error, lzma.LZMAError, fits.VerifyError)


def find_files(inputs: Sequence[str]) -> list[Path]:
    """Each file once, in the order given; a folder stands for the FITS files below it."""
    found: dict[Path, Path] = {}
    for path in map(Path, inputs):
        if path.is_dir():
            paths = [one for one in walk(path, set()) if one.is_file() and _is_named_fits(one)]
            if not paths:
                raise StreamcalError(
                    f"{path} holds no file that ends in {', '.join(_SUFFIXES)}. Check the path."
                )
        elif path.is_file():
            paths = [path]
        else:
            raise StreamcalError(f"{path} is not a file or a folder. Check the path; a pipe cannot be read.")
        for one in paths:
            found.setdefault(one.resolve(), one)
    return list(found.values())


@contextlib.contextmanager
def opened(path: Path) -> Iterator[Any]:
    """The file's HDUs. Reading them lazily, inside the block, fails with the same error as opening does."""
    # Without this, each step back in a compressed file would decompress it again from the start.
    with _reading(path), fits.open(path, memmap=False, decompress_in_memory=True) as hdus:
        yield hdus


def image_headers(path: Path, wanted: Sequence[str]) -> list[tuple[int, Any]]:
    """The number and header of the HDUs that `--hdu` picks. Each header includes the primary's keywords."""
    if not wanted:
        # The usual case needs only the first block of a compressed file.
        with _reading(path), _COMPRESSIONS.get(path.suffix.lower(), open)(path, "rb") as file:
            is_plain = file.read(6) == b"SIMPLE"
            file.seek(0)
            if is_plain and image_shape(header := fits.Header.fromfile(file)):
                return [(0, header)]
    with opened(path) as hdus:
        images = {n: hdu for n, hdu in enumerate(hdus) if hdu.is_image and image_shape(hdu.header)}
        if not images:
            raise StreamcalError(
                f"{path} holds no 2D image. Save each plane of a cube as an image of its own."
            )
        numbers = set() if wanted else {min(images)}
        for word in wanted:
            found = [n for n, hdu in images.items() if word.upper() in ("ALL", str(n), hdu.name.upper())]
            if not found:
                choices = ", ".join(f"{n} {hdu.name}".strip() for n, hdu in images.items())
                raise StreamcalError(f"{path} has no image in HDU {word}. Give --hdu one of: {choices}.")
            numbers.update(found)
        return [(number, merged_header(hdus, number)) for number in sorted(numbers)]


def merged_header(hdus: Any, number: int) -> Any:
    header = hdus[number].header.copy()
    header.extend(hdus[0].header, unique=True)
    return header


def image_shape(header: Any) -> tuple[int, int] | None:
    """Rows and columns, if the HDU is an image; further axes of length 1 do no harm."""
    lengths = [header.get(f"NAXIS{axis + 1}", 0) for axis in range(header.get("NAXIS", 0))]
    if len(lengths) < 2 or min(lengths[:2]) < 2 or any(length != 1 for length in lengths[2:]):
        return None
    return lengths[1], lengths[0]


def keyword(header: Any, key: str) -> Any:
    """The value, or None if the card is absent, blank or cannot be parsed."""
    try:
        value = header.get(key)
    except fits.VerifyError:
        return None
    return None if value == "" else value


def number(header: Any, *keys: str) -> float | None:
    """The first of the keywords that holds a positive number, which some cameras write as text."""
    for key in keys:
        with contextlib.suppress(TypeError, ValueError):
            if 0 < (value := float(keyword(header, key))) < float("inf"):
                return value
    return None


def _is_named_fits(path: Path) -> bool:
    bare = path.with_suffix("") if path.suffix.lower() in _COMPRESSIONS else path
    return bare.suffix.lower() in _SUFFIXES


@contextlib.contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AstropyWarning)  # few real headers keep to the standard
            yield
    except StreamcalError:
        raise
    except _BROKEN as error:
        raise StreamcalError(
            f"{path} cannot be read as FITS ({str(error).partition('. ')[0]}). "
            "Check that it is a FITS file, and whole."
        ) from None
