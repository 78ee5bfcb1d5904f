"""From one image to its windows: the work that a thread or a Dask worker is given."""

import math
import zlib
from collections import Counter
from dataclasses import replace

import numpy as np
import pyarrow as pa

from streamcal.arrays import Array
from streamcal.images import files, sdss
from streamcal.images.detection import detect, measure_sky
from streamcal.images.frames import Frame, Image, Served
from streamcal.images.night import Cutting
from streamcal.images.pixels import read_pixels
from streamcal.images.settings import Settings
from streamcal.images.stars import Selection, Stars
from streamcal.process import single_threaded_blas


def extract_frame(image: Image, settings: Settings, cutting: Cutting) -> Frame:
    """The result's `served` is what its own stars ask for, and its windows may be larger."""
    with single_threaded_blas:
        return _extract(image, settings, cutting)


def _extract(image: Image, settings: Settings, cutting: Cutting) -> Frame:
    with files.opened(image.source) as hdus:
        header = files.merged_header(hdus, image.hdu)
        pixels = read_pixels(image, hdus, settings)
    doubts = ["It has no GAIN, so a count is taken as an electron. Give --gain."] * (pixels.gain is None)
    sky = measure_sky(pixels)
    expected = float(np.median(sky.variance[::16, ::16]))
    if pixels.read_noise is not None and not 0.5 < sky.measured_variance / expected < 2:
        doubts.append(
            f"The sky scatters by {math.sqrt(sky.measured_variance):.3g} electrons, but its level and read "
            f"noise give {math.sqrt(expected):.3g}. Check --gain. If the sky was removed or the bias was "
            "not, drop --read-noise to have the noise measured."
        )
    sources, dropped = detect(sky, pixels.bad, image.name), Counter[str]()
    selection = Selection(sources, pixels, sky, dropped)
    if settings.catalogue is not None:
        rows, places = settings.catalogue.match(image, header, sources)
        selection.keep(rows >= 0, "not in the catalogue")
    if (fwhm := selection.find_seeing(settings.min_snr)) is not None:
        need = Served(2 * math.ceil(min(max(3 * fwhm, 5), max(24, 2 * fwhm))) + 1, fwhm)
        stars = selection.cut(cutting.size(need))
        # A frame's last 128 rows are left to the next frame, which starts with them.
        own = stars.row < (sdss.FIELD_LINES if image.is_sdss else math.inf)
        dropped["in the next field"] += int(np.count_nonzero(~own))
    listed = {
        "x": sources.x,
        "y": sources.y,
        "flux": sources.snr**2,
        "fwhm": sources.width,
        "snr": sources.snr,
    }
    table = pa.table(listed | {"verdict": selection.verdicts.astype(str)})
    if fwhm is None or not own.any():
        return Frame(image, image.unit, table, ("Check --hdu, --gain and --saturation.",), dropped=dropped)
    if settings.keep_positions:
        stars = replace(stars, x=places[stars.source, 0], y=places[stars.source, 1])

    columns = _columns(image, stars)
    # Seeded by the image, so that a star is reserved or not whichever other images come with it.
    key = zlib.crc32(f"{image.unit} {image.start!r}".encode(errors="replace"))
    reserved = np.random.default_rng([settings.seed, key]).random(len(stars.x)) < settings.reserved
    columns["reserved"] = pa.array(reserved)
    if settings.catalogue is not None:
        # A catalogue's `flux` is seldom in electrons, and `run` would take it at its word.
        columns |= settings.catalogue.other_columns(rows[stars.source], {*columns, "flux", "truncated"})
    low, high = np.percentile(stars.fwhm, [5, 95])
    windows, n_stars = pa.record_batch(columns).filter(own), int(np.count_nonzero(own & ~reserved))
    return Frame(
        image, image.unit, table, tuple(doubts), need, windows, (float(low), float(high)), n_stars, dropped
    )


def cropped(frame: Frame, unit: str, served: Served) -> Frame:
    """The frame as one of this unit, with windows of its size."""
    assert frame.windows is not None
    columns = dict(zip(frame.windows.schema.names, frame.windows.columns, strict=True))
    columns["unit"] = pa.repeat(unit, frame.windows.num_rows)
    side, doubts = math.isqrt(columns["samples"].type.list_size), frame.doubts
    if margin := (side - served.size) // 2:
        for name in ("samples", "variance"):
            stamps = (
                columns[name].flatten().to_numpy().reshape(-1, side, side)[:, margin:-margin, margin:-margin]
            )
            columns[name] = pa.FixedSizeListArray.from_arrays(stamps.ravel(), served.size**2)
    if frame.served and 2 * served.size < frame.served.size:
        doubts += (f"Stars of FWHM {frame.served.fwhm:.1f} overfill windows of {served.size}. Raise --size.",)
    return replace(frame, unit=unit, served=served, windows=pa.record_batch(columns), doubts=doubts)


def _columns(image: Image, stars: Stars) -> dict[str, pa.Array]:
    """Turn from the image's axes to the scan's, in which time rises along AL."""
    direction, axis = tuple(image.scan or "+y")
    along, across = (stars.row, stars.y - stars.row), (stars.column, stars.x - stars.column)
    (line, source_al), (mu, source_ac) = (along, across) if axis == "y" else (across, along)
    if direction == "-":
        line, source_al = image.extent[0] - 1 - line, -source_al

    def listed(stamps: Array) -> pa.Array:
        turned = (stamps if axis == "y" else stamps.swapaxes(1, 2))[:, :: -1 if direction == "-" else 1]
        return pa.FixedSizeListArray.from_arrays(turned.astype(np.float32).ravel(), stamps.shape[1] ** 2)

    return {
        "unit": pa.array([image.unit] * len(line), pa.string()),
        "time": pa.array(image.start + line * image.line_time),
        "mu": pa.array(mu.astype(float)),
        "source_al": pa.array(source_al),
        "source_ac": pa.array(source_ac),
        "samples": listed(stars.samples),
        "variance": listed(stars.variance),
        "background": pa.array(stars.background),
        "x": pa.array(stars.x),
        "y": pa.array(stars.y),
        "fwhm": pa.array(stars.fwhm),
        "image": pa.array([image.name.encode(errors="replace").decode()] * len(line), pa.string()),
    }
