"""Find and open FITS files, and read their headers and arrays."""

import bz2
import contextlib
import gzip
import io
import lzma
import math
import os
import shutil
import threading
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning

from streamcal.arrays import Array
from streamcal.errors import StreamcalError
from streamcal.images.memory import InMemory, Layer, in_memory, is_image
from streamcal.windows.search import walk

MOST_PIXELS = 1 << 31  # 46,340 on a side; the largest single detectors have a tenth of that
_SUFFIXES = (".fits", ".fit", ".fts", ".fz")
_PACKED_SUFFIXES = (".bz2", ".gz", ".xz")
# We unpack for ourselves: astropy takes xz only from 7.1 on, and starts again at each step back in a file.
_UNPACKERS: dict[bytes, Any] = {b"BZh": bz2.open, b"\x1f\x8b\x08": gzip.open, b"\xfd7z": lzma.open}
# Astropy has no one exception for a broken file.
_BROKEN = (OSError, EOFError, ValueError, TypeError, KeyError, zlib.error, lzma.LZMAError, fits.VerifyError)


def find_images(inputs: Any) -> list[Path | InMemory]:
    """Each file once, in the order given; a folder stands for the FITS files below it."""
    found: dict[object, Path | InMemory] = {}
    for given in [inputs] if isinstance(inputs, str | os.PathLike) or is_image(inputs) else inputs:
        if not isinstance(given, str | os.PathLike):
            found[len(found)] = in_memory(given, f"image {len(found)}")
            continue
        for path in _files_at(Path(given)):
            found.setdefault(path.resolve(), path)
    if not found:
        raise StreamcalError("The list of images is empty. Give a FITS file, a folder or an array.")
    return list(found.values())


def _files_at(path: Path) -> list[Path]:
    if path.is_file():
        return [path]
    if not path.is_dir():
        raise StreamcalError(f"{path} is not a file or a folder. Check the path; a pipe cannot be read.")
    if paths := [one for one in walk(path, set()) if one.is_file() and _is_named_fits(one)]:
        return paths
    raise StreamcalError(f"{path} holds no file that ends in {', '.join(_SUFFIXES)}. Check the path.")


def _is_named_fits(path: Path) -> bool:
    bare = path.with_suffix("") if path.suffix.lower() in _PACKED_SUFFIXES else path
    return bare.suffix.lower() in _SUFFIXES


@contextlib.contextmanager
def opened(source: Path | InMemory) -> Iterator[Any]:
    """The HDUs, unscaled. Reading them lazily, inside the block, fails as opening does."""
    if isinstance(source, InMemory):
        with quiet_astropy:
            yield source.layers
        return
    with _reading(source), _unpacking(source) as stream, io.BytesIO() as unpacked:
        file = stream
        if not isinstance(stream, io.BufferedReader):
            shutil.copyfileobj(stream, file := unpacked, 1 << 20)
        length = file.seek(0, os.SEEK_END)
        file.seek(0)
        is_plain = file.read(6) == b"SIMPLE"  # astropy also opens zip archives
        file.seek(0)
        with fits.open(file, memmap=False, do_not_scale_image_data=True) as hdus:
            for number, hdu in enumerate(hdus):
                _check_size(hdu.header, source)
                place = hdu.fileinfo() if hasattr(hdu, "fileinfo") else None
                # Some programs leave out the padding of the last block.
                if is_plain and place and (end := place["datLoc"] + place["datSpan"]) - 2880 >= length:
                    raise _too_short(
                        source, f"HDU {number} should end at byte {end:,}, but there are {length:,}"
                    )
            yield hdus


def first_header(path: Path) -> Any:
    """The primary header, or None, for which only the start of a packed file is unpacked."""
    with _reading(path), _unpacking(path) as file:
        if file.read(6) != b"SIMPLE":
            return None
        file.seek(0)
        header = fits.Header.fromfile(file)
        _check_size(header, path)
        return header


def merged_header(hdus: Any, number: int) -> Any:
    """An HDU's keywords, and those of the primary HDU."""
    if not number:
        return hdus[0].header
    header = hdus[number].header.copy()
    header.extend(hdus[0].header, unique=True)
    return header


def values(hdu: Any, plane: int | None = None) -> Array:
    """An image as a new float32 array, with NaN for BLANK, which astropy before 8 ignores in uint16."""
    stored, header = stored_values(hdu, plane), hdu.header
    scale, zero = (float(keyword(header, key) or usual) for key, usual in (("BSCALE", 1), ("BZERO", 0)))
    result = np.empty(stored.shape, np.float32)
    with np.errstate(over="ignore", invalid="ignore"):
        # The sum is taken in float64: unsigned 32-bit counts are stored 2³¹ lower.
        if zero:
            np.add(stored, np.float64(zero / scale), out=result, casting="unsafe")
        else:
            result[:] = stored
        if scale != 1:
            result *= scale
    if stored.dtype.kind in "iu" and isinstance(blank := keyword(header, "BLANK"), int):
        result[stored == blank] = np.nan
    return result


def stored_values(hdu: Any, plane: int | None = None) -> Array:
    """An image as the file has it. The HDU does not keep it."""
    data = hdu.data
    if not isinstance(hdu, Layer):
        del hdu.data
    planes = np.asarray(data).reshape(-1, *data.shape[-2:])
    return np.asarray(planes[min(plane or 0, len(planes) - 1)])


def image_shape(header: Any) -> tuple[int, int, int] | None:
    """Planes, rows and columns, if the HDU is an image or a cube of three colours."""
    lengths = _lengths(header)
    if len(lengths) < 2 or min(lengths[:2]) < 2 or (planes := math.prod(lengths[2:])) not in (1, 3):
        return None
    return planes, lengths[1], lengths[0]


def keyword(header: Any, key: str) -> Any:
    """The value, or None if the card is absent, blank or cannot be parsed."""
    try:
        value = header[key] if key in header else None  # noqa: SIM401  (on a miss, `get` parses every card)
    except fits.VerifyError:
        return None
    return None if value == "" else value


def number(header: Any, *keys: str) -> float | None:
    """The first of the keywords that holds a positive number, which some cameras write as text."""
    for key in keys:
        with contextlib.suppress(TypeError, ValueError):
            if not isinstance(found := keyword(header, key), bool) and 0 < float(found) < math.inf:
                return float(found)
    return None


def _lengths(header: Any) -> list[int]:
    return [int(header.get(f"NAXIS{axis + 1}", 0)) for axis in range(min(header.get("NAXIS", 0), 999))]


def _check_size(header: Any, path: Path) -> None:
    if "TFIELDS" not in header and math.prod(lengths := _lengths(header)) > MOST_PIXELS:
        raise StreamcalError(
            f"{path}: its header claims {' × '.join(f'{length:,}' for length in lengths)} pixels, and the "
            f"limit is {MOST_PIXELS:,}. Check NAXIS1 and NAXIS2, or cut the image into parts."
        )


def _too_short(path: Path, detail: str) -> StreamcalError:
    return StreamcalError(
        f"{path} cannot be read as FITS: it is shorter than its header claims ({detail}). "
        "It is truncated, so copy or download it again."
    )


def _unpacking(path: Path) -> Any:
    with path.open("rb") as file:
        return _UNPACKERS.get(file.read(3), open)(path, "rb")


class _Quiet:
    """Few real headers keep to the standard. Unlike `catch_warnings`, this may be entered by many threads."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._caught = warnings.catch_warnings(action="ignore", category=AstropyWarning)
                self._caught.__enter__()
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._caught.__exit__(None, None, None)


quiet_astropy = _Quiet()


@contextlib.contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        with quiet_astropy:
            yield
    except StreamcalError:
        raise
    except _BROKEN as error:
        if isinstance(error, EOFError) or str(error).startswith(("buffer is too small", "cannot reshape")):
            raise _too_short(path, "the data stop early") from None
        raise StreamcalError(
            f"{path} cannot be read as FITS ({str(error).partition('. ')[0]}). "
            "Check that it is a FITS file, and whole."
        ) from None
