"""From headers to the images of an extraction, in order of time."""

import math
import re
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from streamcal.errors import StreamcalError, StreamcalWarning
from streamcal.images import sdss
from streamcal.images.files import image_shape, keyword, number
from streamcal.images.frames import Image
from streamcal.images.memory import InMemory
from streamcal.images.planes import sky_headers
from streamcal.images.settings import Settings
from streamcal.images.times import TIME_KEYS, mjd

DAY = "day"
EXPOSURE_KEYS = ("EXPTIME", "EXPOSURE", "XPOSURE", "EFFEXPTM")


def list_images(sources: Iterable[Path | InMemory], settings: Settings) -> list[Image]:
    images = [image for source in sources for image in _describe(source, settings)]
    frames, others = ([image for image in images if image.is_sdss == kind] for kind in (True, False))
    if frames and others:
        raise StreamcalError(
            f"{frames[0].name} is an SDSS frame, but {others[0].name} is not. Extract them separately."
        )
    undated = [image for image in images if math.isnan(image.start)]
    if undated and (len(undated) < len(images) or settings.time_key or settings.line_seconds):
        raise StreamcalError(
            f"{undated[0].name} has no time under {settings.time_key or ', '.join(TIME_KEYS)}. "
            "Give --time-key the keyword that holds its MJD, Julian date or ISO date."
        )
    if not undated:
        images.sort(key=lambda image: image.start)
    if undated or (settings.scan and not settings.line_seconds and not frames):
        images = sorted(_counted(images), key=lambda image: image.start)
    return list(_without_repeats(images))


def _describe(source: Path | InMemory, settings: Settings) -> Iterator[Image]:
    headers = sky_headers(source, settings.hdu)
    for hdu, header in headers:
        name = f"{source}[{hdu}]" if len(headers) > 1 else str(source)
        is_sdss = hdu == 0 and sdss.is_frame(header)
        if settings.unit:
            unit = _filled(settings.unit, header, hdu, name)
        elif is_sdss:
            unit = sdss.unit(header)
        else:
            parts = keyword(header, "INSTRUME") or "camera", keyword(header, "FILTER")
            unit = "-".join(
                str(part) for part in (*parts, hdu if len(headers) > 1 else None) if part is not None
            )
        if is_sdss and (settings.scan not in (None, "+y") or settings.line_seconds or settings.time_key):
            raise StreamcalError(
                f"{name} is an SDSS frame, whose scan is known. Drop --scan, --line-seconds and --time-key."
            )
        n_planes, n_rows, n_columns = image_shape(header) or (1, 0, 0)
        image = Image(
            source=source,
            hdu=hdu,
            plane=None,
            name=name,
            unit=unit,
            shape=(n_rows, n_columns),
            is_sdss=is_sdss,
            scan="+y" if is_sdss else settings.scan,
            time_unit="scan line" if is_sdss else DAY,
            start=sdss.start(header, Path(name).name) if is_sdss else mjd(header, settings.time_key),
            line_time=1.0 if is_sdss else (settings.line_seconds or 0.0) / 86400,
            exposure_seconds=number(header, *EXPOSURE_KEYS),
        )
        if n_planes == 1:
            yield image
        else:
            for plane, colour in enumerate("RGB"):
                yield replace(image, plane=plane, name=f"{name}[{colour}]", unit=f"{unit}-{colour}")


def _filled(template: str, header: Any, hdu: int, name: str) -> str:
    def value(match: re.Match[str]) -> str:
        found = hdu if match[1].upper() == "HDU" else keyword(header, match[1])
        if found is None:
            raise StreamcalError(f"{name} has no keyword {match[1]}, which --unit uses. Check its header.")
        return str(found)

    return re.sub(r"\{([\w -]+)\}", value, template)


def _counted(images: list[Image]) -> Iterator[Image]:
    """Without a clock, time counts each unit's images, or the lines of its scan."""
    elapsed: Counter[str] = Counter()
    for image in images:
        yield replace(
            image,
            time_unit="scan line" if image.scan else "image",
            start=float(elapsed[image.unit]),
            line_time=1.0 if image.scan else 0.0,
        )
        elapsed[image.unit] += image.extent[0] if image.scan else 1


def _without_repeats(images: list[Image]) -> Iterator[Image]:
    seen: dict[tuple[str, float], Image] = {}
    has_warned = False
    for image in images:
        first = seen.setdefault((image.unit, image.start), image)
        if first is not image and not has_warned:
            has_warned = True
            outcome = (
                "Each field is used once."
                if image.is_sdss
                else "They will share one solution; tell them apart with --unit or --time-key."
            )
            warnings.warn(
                f"{first.name} and {image.name} have the same unit and time. {outcome}",
                StreamcalWarning,
                stacklevel=2,
            )
        if first is image or not image.is_sdss:
            yield image
