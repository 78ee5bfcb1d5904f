"""Read an image, with its bad and saturated pixels and what its file says of the noise."""

import re
from typing import Any

import numpy as np

from streamcal.arrays import Array
from streamcal.errors import StreamcalError
from streamcal.images import files, planes, sdss
from streamcal.images.frames import Image, Pixels
from streamcal.images.headers import EXPOSURE_KEYS
from streamcal.images.settings import Settings

# Detectors stop being linear a little before they clip.
_LINEAR_SHARE = 0.9
# Anything larger is fill, not light.
_LARGEST = 1e30
_RATE = re.compile(r"(.*?) ?(/ ?s(ec(ond)?)?|[ .*]s(\^|\*\*)?\(?-1\)?|per s(ec(ond)?)?)")
_ELECTRONS = re.compile(r"(photo)?electrons?|e-?|photons?|ph")
_FLUX = re.compile(r".*(jy|jansky|magg|erg|w/m|w m).*")


def read_pixels(image: Image, hdus: Any, settings: Settings) -> Pixels:
    header = files.merged_header(hdus, image.hdu)
    sky, read_noise = None, settings.read_noise
    if image.is_sdss:
        if len(hdus) < 3:
            raise StreamcalError(
                f"{image.name} is an SDSS frame without its calibration and sky in HDUs 1 and 2. "
                "Download it again."
            )
        counts, sky = sdss.counts(hdus)
        known_gain, dark_variance = sdss.detector(header)
        gain: float | None = settings.gain or known_gain
        read_noise = dark_variance**0.5 * (gain or 1) if read_noise is None else read_noise
    else:
        counts, gain = files.values(hdus[image.hdu], image.plane), settings.gain or header_gain(header)
    bad = ~((counts < _LARGEST) & (counts > -_LARGEST))
    found = {} if image.is_sdss else planes.companions(hdus, image.hdu)
    if settings.mask is not None:
        mask = _given("--mask", settings.mask, image, hdus)[0] != 0
        if mask.all():
            named = f" {settings.mask}" if isinstance(settings.mask, str) else ""
            raise StreamcalError(
                f"{image.name}: every pixel is masked by --mask{named}, in which all but zero is bad. "
                "Give a map of weights or errors as --weight."
            )
        bad |= mask
    if "flags" in found:
        bad |= planes.flagged(found["flags"], image.plane, str(files.keyword(header, "TELESCOP")))
    if settings.weight is None:
        variance = planes.own_variance(found, image.plane)
        if variance is not None and np.isnan(variance).all():
            variance = None  # a plane that its pipeline has yet to fill
    else:
        variance = planes.as_variance(*_given("--weight", settings.weight, image, hdus))
    if variance is not None:
        bad |= ~((variance < np.inf) & (variance > 0))
    counts[bad] = 0
    if sky is None:
        saturated = counts >= (settings.saturation or _saturation(header, counts))
    else:
        saturated = counts + sky >= (settings.saturation or sdss.SATURATION_COUNTS)
    patterns = (str(files.keyword(header, key)).strip() for key in ("BAYERPAT", "COLORTYP", "FILTER"))
    is_mosaic = image.plane is None and any(sorted(one.upper()) == list("BGGR") for one in patterns)
    return Pixels(counts, bad, saturated, variance, gain, sky, read_noise, is_mosaic)


def header_gain(header: Any) -> float | None:
    """Electrons to one of the image's units. Where a camera writes EGAIN, its GAIN is only a setting."""
    unit = str(files.keyword(header, "BUNIT") or "").lower().strip()
    unit = re.sub(r" ?/ ?pix(el)?", "", unit)
    rate, seconds = _RATE.fullmatch(unit), files.number(header, *EXPOSURE_KEYS)
    amplifier = files.number(header, "EGAIN", "GAIN", "CCDGAIN")
    if _ELECTRONS.fullmatch(unit):
        return 1.0
    if effective := files.number(header, "EFFGAIN", "GAINEFF", "GAIN_EFF"):
        return effective
    if rate and _ELECTRONS.fullmatch(rate[1]):
        return seconds
    if not (rate or _FLUX.fullmatch(unit)):
        return amplifier
    # PHOTMJSR is the surface brightness that gives one count a second.
    to_rate = files.number(header, "PHOTMJSR") if _FLUX.fullmatch(unit) else 1.0
    return amplifier * seconds / to_rate if amplifier and seconds and to_rate else None


def _saturation(header: Any, counts: Array) -> float:
    """From the header, or else from a highest value that several pixels share."""
    top, stated = float(counts.max()), files.number(header, "SATURATE", "SATLEVEL") or np.inf
    clipped = top if top > 0 and np.count_nonzero(counts == top) >= 3 else np.inf
    return _LINEAR_SHARE * min(stated, clipped)


def _given(option: str, source: str | Array, image: Image, hdus: Any) -> tuple[Array, str | None]:
    if isinstance(source, str):
        found, option = planes.named_plane(source, hdus, image.hdu, image.plane), f"{option} {source}"
    else:
        found = np.squeeze(source).astype(np.float32), None
    if found is None:
        raise StreamcalError(
            f"{image.name}: {option} names no image. Give a FITS file, or an HDU's number or name."
        )
    if found[0].shape != image.shape:
        raise StreamcalError(
            f"{image.name} has shape {image.shape}, but {option} has {found[0].shape}. "
            f"Give a {option.split()[0].lstrip('-')} of its size."
        )
    return found
