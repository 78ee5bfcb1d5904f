"""Read an image as electrons, with its bad and saturated pixels."""

from pathlib import Path
from typing import Any

import numpy as np

from streamcal.arrays import Array
from streamcal.errors import StreamcalError
from streamcal.images import files, sdss
from streamcal.images.frames import Image, Pixels, Settings

# Detectors stop being linear a little before they clip.
_LINEAR_SHARE = 0.9
# Sums of squares of anything larger overflow float32. Such values are fill, not light.
_LARGEST = 1e15


def gain_of(header: Any, settings: Settings) -> float | None:
    """Electrons a count. Where a camera writes EGAIN, its GAIN is a setting and not a measurement."""
    if settings.gain is None and str(files.keyword(header, "BUNIT")).lower() in (
        "electron",
        "electrons",
        "e-",
    ):
        return 1.0
    return settings.gain or files.number(header, "EGAIN", "GAIN", "CCDGAIN")


def read_pixels(image: Image, hdus: Any, settings: Settings) -> Pixels:
    header = files.merged_header(hdus, image.hdu)
    read_variance = None if settings.read_noise is None else settings.read_noise**2
    sky: Array | float = 0.0
    if image.is_sdss:
        if len(hdus) < 3:
            raise StreamcalError(
                f"{image.name} is an SDSS frame without its calibration and sky in HDUs 1 and 2. "
                "Download it again."
            )
        counts, sky = sdss.counts(hdus)
        gain, dark_variance = sdss.detector(header)
        gain = settings.gain or gain
        read_variance = dark_variance * gain**2 if read_variance is None else read_variance
    else:
        counts = np.array(hdus[image.hdu].data, np.float32).reshape(image.shape)
        gain = gain_of(header, settings) or 1.0
    bad = ~(np.abs(counts) < _LARGEST)
    if settings.mask is not None:
        bad |= _mask(settings.mask, image, hdus)
    counts[bad] = 0
    level = settings.saturation or (sdss.SATURATION_COUNTS if image.is_sdss else _saturation(header, counts))
    return Pixels(counts * np.float32(gain), bad, counts + sky >= level, sky * gain, read_variance)


def _saturation(header: Any, counts: Array) -> float:
    """From the header, or else from a highest value that several pixels share."""
    top = float(counts.max())
    clipped = top if top > 0 and np.count_nonzero(counts == top) >= 3 else np.inf
    return _LINEAR_SHARE * min(files.number(header, "SATURATE", "SATLEVEL") or np.inf, clipped)


def _mask(source: str, image: Image, hdus: Any) -> Array:
    """`source` is a file with the image's layout or with one image, or an HDU of the image's own file."""
    if Path(source).is_file():
        with files.opened(Path(source)) as others:
            found = {n: hdu for n, hdu in enumerate(others) if hdu.is_image and files.image_shape(hdu.header)}
            chosen = next(iter(found.values())) if len(found) == 1 else found.get(image.hdu)
            values = None if chosen is None else chosen.data
    else:
        named = [hdu for n, hdu in enumerate(hdus) if hdu.is_image and source.upper() in (str(n), hdu.name)]
        if len(named) > 1:
            named = [hdu for hdu in named if hdu.ver == hdus[image.hdu].ver]
        values = named[0].data if named else None
    if values is None:
        raise StreamcalError(
            f"{image.name}: --mask {source} names no image. Give a FITS file, or an HDU's number or name."
        )
    if (shape := np.squeeze(values).shape) != image.shape:
        raise StreamcalError(
            f"{image.name} has shape {image.shape}, but --mask {source} has {shape}. Give a mask of its size."
        )
    return np.asarray(np.squeeze(values) != 0)
