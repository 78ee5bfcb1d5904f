"""The corrected frames of the Sloan Digital Sky Survey, from DR8 on."""

import re
from typing import Any

import numpy as np

from streamcal.arrays import Array

FIELD_LINES = 1361  # a frame has 128 more, which are the first of the next frame
WINDOW = 21
# Our choice. The pipeline has interpolated over saturated pixels, so that the level itself never shows.
SATURATION_COUNTS = 30_000.0

# By camera column, from the survey's data model for `frame` files: electrons a count, and counts².
_GAIN = {
    "u": (1.62, 1.595, 1.59, 1.6, 1.47, 2.17),
    "g": (3.32, 3.855, 3.845, 3.995, 4.05, 4.035),
    "r": (4.71, 4.6, 4.72, 4.76, 4.725, 4.895),
    "i": (5.165, 6.565, 4.86, 4.885, 4.64, 4.76),
    "z": (4.745, 5.155, 4.885, 4.775, 3.48, 4.69),
}
_DARK_VARIANCE = {
    "u": (9.61, 12.6025, 8.7025, 12.6025, 9.3025, 7.0225),
    "g": (15.6025, 1.44, 1.3225, 1.96, 1.1025, 1.8225),
    "r": (1.8225, 1.0, 1.3225, 1.3225, 0.81, 0.9025),
    "i": (7.84, 5.76, 4.6225, 6.25, 7.84, 5.0625),
    "z": (0.81, 1.0, 1.0, 9.61, 1.8225, 1.21),
}
_GAIN_AFTER_RUN_1100 = {("u", 2): 1.825}
_DARK_VARIANCE_AFTER_RUN_1500 = {("i", 2): 6.25, ("i", 4): 7.5625, ("z", 4): 12.6025, ("z", 5): 2.1025}


def is_frame(header: Any) -> bool:
    """A cutout or a mosaic may keep a frame's keywords, but not its size."""
    return (
        (header.get("NAXIS2"), header.get("NAXIS1")) == (1489, 2048)
        and (header.get("ORIGIN"), header.get("BUNIT")) == ("SDSS", "nanomaggy")
        and header.get("FILTER") in _GAIN
        and header.get("CAMCOL") in range(1, 7)
        and all(isinstance(header.get(key), int) for key in ("RUN", "FRAME"))
    )


def unit(header: Any) -> str:
    return f"{header['RUN']}-{header['FILTER']}{header['CAMCOL']}"


def start(header: Any, file_name: str) -> float:
    """The scan line of row 0. The field in the name comes first: FRAME counts the camera's read-outs."""
    named = re.match(r"frame-[ugriz]-\d{6}-[1-6]-(\d{4})", file_name)
    return float((int(named[1]) if named else header["FRAME"]) * FIELD_LINES)


def detector(header: Any) -> tuple[float, float]:
    """The gain, and the dark variance in counts²."""
    band, column, run = header["FILTER"], header["CAMCOL"], header["RUN"]
    gain, dark = _GAIN[band][column - 1], _DARK_VARIANCE[band][column - 1]
    if run > 1100:
        gain = _GAIN_AFTER_RUN_1100.get((band, column), gain)
    if run > 1500:
        dark = _DARK_VARIANCE_AFTER_RUN_1500.get((band, column), dark)
    return gain, dark


def counts(hdus: Any) -> tuple[Array, Array]:
    """The sky-subtracted image and its sky, both in counts."""
    table = hdus[2].data
    sky = np.asarray(table["ALLSKY"][0], np.float32)
    for axis, name in enumerate(("YINTERP", "XINTERP")):
        places = np.clip(table[name][0], 0, sky.shape[axis] - 1).astype(np.float32)
        below = np.minimum(places.astype(int), sky.shape[axis] - 2)
        share = np.expand_dims(places - below, 1 - axis).astype(np.float32)
        sky = sky.take(below, axis) * (1 - share) + sky.take(below + 1, axis) * share
    return np.asarray(hdus[0].data / hdus[1].data, np.float32), sky
