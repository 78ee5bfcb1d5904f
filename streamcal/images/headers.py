"""From headers to the images of an extraction, in order of time."""

import math
import re
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from streamcal.errors import StreamcalError, StreamcalWarning
from streamcal.images import sdss
from streamcal.images.files import image_headers, image_shape, keyword, number
from streamcal.images.frames import Image, Settings

DAY = "day"
_TIME_KEYS = ("MJD-OBS", "MJD-BEG", "MJD", "JD", "DATE-OBS", "DATE-BEG")
_MJD_ZERO = datetime(1858, 11, 17, tzinfo=UTC)
_MJD_ZERO_AS_JD = 2_400_000.5


def list_images(paths: Iterable[Path], settings: Settings) -> list[Image]:
    images = [image for path in paths for image in _describe(path, settings)]
    frames, others = ([image for image in images if image.is_sdss == kind] for kind in (True, False))
    if frames and others:
        raise StreamcalError(
            f"{frames[0].name} is an SDSS frame, but {others[0].name} is not. Extract them separately."
        )
    undated = [image for image in images if math.isnan(image.start)]
    if undated and (len(undated) < len(images) or settings.time_key or settings.line_seconds):
        raise StreamcalError(
            f"{undated[0].name} has no time under {settings.time_key or ', '.join(_TIME_KEYS)}. "
            "Give --time-key the keyword that holds its MJD, Julian date or ISO date."
        )
    if not undated:
        images.sort(key=lambda image: image.start)
    if undated or (settings.scan and not settings.line_seconds and not frames):
        images = sorted(_counted(images), key=lambda image: image.start)
    return list(_without_repeats(images))


def _describe(path: Path, settings: Settings) -> Iterator[Image]:
    headers = image_headers(path, settings.hdus)
    for hdu, header in headers:
        name = f"{path}[{hdu}]" if len(headers) > 1 else str(path)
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
        yield Image(
            path=path,
            hdu=hdu,
            name=name,
            unit=unit,
            shape=image_shape(header) or (0, 0),
            is_sdss=is_sdss,
            scan="+y" if is_sdss else settings.scan,
            time_unit="scan line" if is_sdss else DAY,
            start=sdss.start(header, path.name) if is_sdss else _mjd(header, settings.time_key),
            line_time=1.0 if is_sdss else (settings.line_seconds or 0.0) / 86400,
            exposure_seconds=number(header, "EXPTIME", "EXPOSURE"),
        )


def _filled(template: str, header: Any, hdu: int, name: str) -> str:
    def value(match: re.Match[str]) -> str:
        found = hdu if match[1].upper() == "HDU" else keyword(header, match[1])
        if found is None:
            raise StreamcalError(f"{name} has no keyword {match[1]}, which --unit uses. Check its header.")
        return str(found)

    return re.sub(r"\{([\w -]+)\}", value, template)


def _mjd(header: Any, time_key: str | None) -> float:
    """NaN if the header gives no time."""
    for key in [time_key] if time_key else _TIME_KEYS:
        if (days := number(header, key)) is not None:
            return days - _MJD_ZERO_AS_JD if days > _MJD_ZERO_AS_JD else days
        text = str(keyword(header, key)).strip()
        clocks = (str(keyword(header, other)).strip() for other in ("TIME-OBS", "UT", "UTC-OBS"))
        if ":" not in text and (clock := next((one for one in clocks if ":" in one), None)):
            text = f"{text}T{clock}"
        try:
            moment = datetime.fromisoformat(text)
        except ValueError:
            continue
        return (moment.replace(tzinfo=moment.tzinfo or UTC) - _MJD_ZERO).total_seconds() / 86400
    return math.nan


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
