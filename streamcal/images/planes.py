"""Which of a file's HDUs show the sky, and which hold the errors or flags of another."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from streamcal.arrays import Array
from streamcal.errors import StreamcalError
from streamcal.images import files
from streamcal.images.memory import InMemory

_KINDS = {
    "error": "ERR|ERRORS?|SIGMA|UNC|UNCERT|UNCERTAINTY|RMS|STD|STDDEV|NOISE",
    "variance": "VAR|VARIANCE",
    "weight": "WHT|WGT|WEIGHTS?|IVAR|INVVAR",
    "flags": "DQ|MASK|MSK|BPM|FLAGS?|QUALITY",
    "other": "CON|CTX|VAR_[A-Z]+|AREA|SAMP|TIME|EXP|EXPMAP|BKG|BACKGROUND|WCSDVARR|D2IMARR|PSF",
}
# The power of a plane that is a variance. CCDData.write says in UTYPE which it has.
_POWERS = {"error": 2, "variance": 1, "weight": -1}
_UTYPES = {"VarianceUncertainty": "variance", "InverseVariance": "weight"}
_JWST_UNUSABLE = 0b11  # DO_NOT_USE and SATURATED; its other bits tell of things that were mended


def kind_of(hdu: Any) -> str | None:
    """None for an image of the sky. Names such as `CCD3.ERR` and `ERR2` count."""
    name = str(hdu.name).upper()
    found = (kind for kind, words in _KINDS.items() if re.fullmatch(rf"(.*[._ -])?({words})[._ -]?\d*", name))
    return _UTYPES.get(files.keyword(hdu.header, "UTYPE"), next(found, None))


def sky_headers(source: Path | InMemory, wanted: Sequence[str]) -> list[tuple[int, Any]]:
    """The number and header of the HDUs that `--hdu` picks. Each header includes the primary's keywords."""
    if not wanted and isinstance(source, Path):
        header = files.first_header(source)
        if header is not None and files.image_shape(header):
            return [(0, header)]
    with files.opened(source) as hdus:
        if not (images := _images(hdus)):
            raise StreamcalError(
                f"{source} holds no 2D image. Save each plane of a cube as an image of its own."
            )
        skies = [n for n, hdu in images.items() if kind_of(hdu) is None] or list(images)
        numbers = set() if wanted else {skies[0]}
        for word in wanted:
            found = skies if word.upper() == "ALL" else _named(images, word)
            if not found:
                choices = ", ".join(f"{n} {hdu.name}".strip() for n, hdu in images.items())
                raise StreamcalError(f"{source} has no image in HDU {word}. Give --hdu one of: {choices}.")
            numbers.update(found)
        return [(number, files.merged_header(hdus, number)) for number in sorted(numbers)]


def ordinal(hdus: Any, number: int) -> int:
    """An HDU's place among the file's images, from 1."""
    return sum(other <= number for other in _images(hdus))


def companions(hdus: Any, number: int) -> dict[str, Any]:
    """By kind, the planes of an HDU's shape that share its EXTVER, or else that follow it."""
    images = _images(hdus)
    shape = _shape(images[number])
    skies = [n for n, hdu in images.items() if kind_of(hdu) is None]
    if number not in skies:
        return {}
    versions = [images[n].ver for n in skies]
    is_versioned = len(set(versions)) == len(versions) > 1
    others = [n for n, hdu in images.items() if n not in skies and _shape(hdu) == shape]
    if is_versioned:
        own = [n for n in others if images[n].ver == images[number].ver]
    elif others and others[0] > skies[-1] > skies[0]:  # all the chips, and then all their planes
        alike = ([n for n in others if kind_of(images[n]) == kind] for kind in _KINDS)
        own = [found[skies.index(number)] for found in alike if len(found) == len(skies)]
    else:
        own = [n for n in others if max((sky for sky in skies if sky < n), default=skies[0]) == number]
    return {str(kind_of(images[n])): images[n] for n in reversed(own)}


def own_variance(found: dict[str, Any], plane: int | None) -> Array | None:
    """From the best of an image's companions."""
    kind = next((kind for kind in _POWERS if kind in found), None)
    return None if kind is None else as_variance(files.values(found[kind], plane), kind)


def as_variance(values: Array, kind: str | None) -> Array:
    """In place; NaN where it is not positive. A plane of no known kind holds weights."""
    values[~(values > 0)] = np.nan
    with np.errstate(over="ignore", under="ignore"):
        values **= _POWERS.get(kind or "", -1)
    return values


def flagged(hdu: Any, plane: int | None, telescope: str) -> Array:
    """The bad pixels of a plane that the user did not name, whose bits may also tell of harmless things."""
    stored = files.stored_values(hdu, plane)
    if stored.dtype.kind not in "iu":
        return np.asarray(stored != 0)
    flags = stored.astype(f"u{stored.itemsize}")
    del stored  # a plane of flags may be as large as the image
    if files.number(hdu.header, "BZERO"):
        flags ^= 1 << (8 * flags.itemsize - 1)
    if telescope == "JWST":
        return np.asarray(np.bitwise_and(flags, _JWST_UNUSABLE, out=flags) != 0)
    sample, detected = flags[::7, ::7], files.keyword(hdu.header, "MP_DETECTED")
    bits = range(int(flags.max()).bit_length())
    # A flag on most of the image cannot mean that a pixel is of no use, unless it is the only flag.
    harmful = [
        bit for bit in bits if bit != detected and (len(bits) == 1 or np.mean(sample >> bit & 1) < 0.5)
    ]
    return np.asarray(np.bitwise_and(flags, sum(1 << bit for bit in harmful), out=flags) != 0)


def named_plane(word: str, hdus: Any, number: int, plane: int | None) -> tuple[Array, str | None] | None:
    """The values and kind of a file with the image's layout or with one image, or of an HDU beside it."""
    if Path(word).is_file():
        with files.opened(Path(word)) as others:
            found = _images(others)
            chosen = next(iter(found.values())) if len(found) == 1 else found.get(number)
            return None if chosen is None else (files.values(chosen, plane), kind_of(chosen))
    named = [hdus[n] for n in _named(_images(hdus), word)]
    if len(named) > 1:
        own = companions(hdus, number).values()
        named = [hdu for hdu in named if hdu in own] or [hdu for hdu in named if hdu.ver == hdus[number].ver]
    return (files.values(named[0], plane), kind_of(named[0])) if named else None


def _images(hdus: Any) -> dict[int, Any]:
    return {n: hdu for n, hdu in enumerate(hdus) if hdu.is_image and files.image_shape(hdu.header)}


def _named(images: dict[int, Any], word: str) -> list[int]:
    return [n for n, hdu in images.items() if word.upper() in (str(n), hdu.name.upper())]


def _shape(hdu: Any) -> tuple[int, ...]:
    return (files.image_shape(hdu.header) or ())[1:]
