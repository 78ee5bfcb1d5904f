"""The time of an exposure, from the many ways in which headers give it."""

import math
import re
from datetime import UTC, datetime
from typing import Any

from streamcal.images.files import keyword, number

# As in the FITS standard, an MJD goes before the date that it repeats. The start goes before the middle.
TIME_KEYS = ("MJD-OBS", "MJD-BEG", "MJD", "JD", "DATE-OBS", "DATE-BEG", "MJD-AVG", "DATE-AVG")
_CLOCK_KEYS = ("TIME-OBS", "UT", "UTC-OBS", "UT-OBS", "UTC", "UTSTART", "UT-START", "TIME-BEG")
_MJD_ZERO = datetime(1858, 11, 17, tzinfo=UTC)
_MJD_ZERO_AS_JD = 2_400_000.5
_OLD_DATE = re.compile(r"(\d\d?)/(\d\d?)/(\d\d)")
_DATE = re.compile(r"(\d{4})[-/]?(\d\d)[-/]?(\d\d)(?:[T ]\s*(.+))?")
_CLOCK = re.compile(r"(\d\d?)[: ](\d\d?)(?:[: ](\d\d?(?:\.\d*)?))?\s*(?:Z|UTC?|([+-])(\d\d):?(\d\d)?)?")


def mjd(header: Any, time_key: str | None) -> float:
    """NaN if the header gives no time. A keyword that gives only the day yields to any that gives more."""
    found = [one for key in ([time_key] if time_key else TIME_KEYS) if (one := _read(header, key))]
    return next((days for days, is_full in found if is_full), found[0][0] if found else math.nan)


def _read(header: Any, key: str) -> tuple[float, bool] | None:
    """The MJD, and whether it includes the time of day."""
    text = str(keyword(header, key)).strip()
    if (days := number(header, key)) is not None and not _DATE.fullmatch(text):
        if days < _MJD_ZERO_AS_JD:
            return days, days % 1 != 0
        return days - _MJD_ZERO_AS_JD, days % 0.5 != 0
    if old := _OLD_DATE.fullmatch(text):
        # The standard puts these in the 1900s.
        year, month, day, clock = 1900 + int(old[3]), int(old[2]), int(old[1]), None
    elif new := _DATE.fullmatch(text):
        year, month, day, clock = int(new[1]), int(new[2]), int(new[3]), new[4]
    else:
        return None
    try:
        midnight = (datetime(year, month, day, tzinfo=UTC) - _MJD_ZERO).days
        if clock is not None and not _CLOCK.fullmatch(clock):  # ISO 8601 has other forms
            moment = datetime.fromisoformat(text)
            return (moment.replace(tzinfo=moment.tzinfo or UTC) - _MJD_ZERO).total_seconds() / 86400, True
    except ValueError:
        return None
    clocks = (clock, *(keyword(header, other) for other in _CLOCK_KEYS))
    seconds = next((found for one in clocks if (found := _seconds(one)) is not None), None)
    return (midnight * 86400 + (seconds or 0)) / 86400, seconds is not None


def _seconds(clock: Any) -> float | None:
    """Since midnight UTC. A number is hours, or seconds if it is too large for that."""
    if parts := _CLOCK.fullmatch(re.sub(r"^[\d-]+T", "", str(clock).strip())):
        zone = 3600 * int(parts[5] or 0) + 60 * int(parts[6] or 0)
        return (
            3600 * int(parts[1]) + 60 * int(parts[2]) + float(parts[3] or 0) + zone * (parts[4] == "-" or -1)
        )
    if (value := number({"": clock}, "")) is not None and value < 86400:
        return value * 3600 if value < 24 else value
    return None
