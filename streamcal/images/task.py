"""From one image to its windows: the work that a thread or a Dask worker is given."""

import math
import zlib
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import repeat
from typing import Any

import numpy as np
import pyarrow as pa

from streamcal._ext.sources import FLUX, X, Y
from streamcal.arrays import Array
from streamcal.images import files, sdss
from streamcal.images.cutting import Stars
from streamcal.images.detection import detect, fwhm_of, sigma_of
from streamcal.images.electrons import Electrons, in_electrons
from streamcal.images.frames import Frame, Image, Served
from streamcal.images.grids import Mapper
from streamcal.images.night import Cutting
from streamcal.images.pixels import read_pixels
from streamcal.images.selection import STAR, Selection
from streamcal.images.settings import Settings
from streamcal.images.sky import Sky, followed_closely, measure_sky
from streamcal.process import single_threaded_blas

_CAUSES = {
    "faint": "Its sources are too faint. Lower --min-snr.",
    "unlisted": "No source lies at a position of the catalogue. Check that its pixels count from 0.",
    "saturated": "Its bright sources are saturated. Check --saturation, and SATURATE in its header.",
    "masked": "Its sources lie on masked pixels. Check --mask and --weight, and any DQ plane.",
    "edge": "Its sources lie at its edge. Give a larger part of the image.",
    "not alone": "Its stars are too crowded: neighbours cover their cores.",
    "": "None of its sources looks like a star. See them with --regions, and give --fwhm.",
}


def extract_frame(image: Image, settings: Settings, cutting: Cutting, threads: int = 1) -> Frame:
    """The result's `served` is what its own stars ask for, and its windows may be larger."""
    with single_threaded_blas:
        if threads == 1:
            return _extract(image, settings, cutting, map)
        with ThreadPoolExecutor(threads, "streamcal") as pool:
            return _extract(
                image, settings, cutting, lambda work, parts: pool.map(_alone, repeat(work), parts)
            )


def _alone(work: Callable[[Any], Any], part: Any) -> Any:
    with single_threaded_blas:  # some libraries keep that setting for each thread
        return work(part)


def _extract(image: Image, settings: Settings, cutting: Cutting, each: Mapper) -> Frame:
    with files.opened(image.source) as hdus:
        pixels = read_pixels(image, hdus, settings)
        listed = None if settings.catalogue is None else settings.catalogue.on(image, hdus)
    sky = measure_sky(pixels, each)
    sources = detect(sky, each)
    if sky.is_rough and (closer := followed_closely(sky, sources.star_length())):
        sky, sources = closer, detect(closer, each)
    selection = Selection(sky, sources, settings)
    if listed is not None:
        rows = listed.match(sources.x, sources.y, fwhm_of(sigma_of(sources.shapes)))
        selection.drop(rows < 0, "not in the catalogue")
    choice = selection.choose(pixels.is_mosaic, cutting.size, each)
    if choice is not None and image.is_sdss:
        # A frame's last 128 rows are left to the next frame, which starts with them.
        selection.drop(choice.stars.source[choice.stars.row >= sdss.FIELD_LINES], "in the next field")
    verdicts, shapes = selection.verdicts, selection.shapes
    table = pa.table({
        "x": shapes[:, X], "y": shapes[:, Y], "flux": shapes[:, FLUX] * sky.counts,
        "fwhm": fwhm_of(sigma_of(shapes)), "snr": sources.snr, "verdict": pa.array(verdicts, pa.string()),
    })  # fmt: skip
    dropped = Counter(verdicts.tolist())
    if not dropped.pop(STAR, 0) or choice is None:
        cause = selection.doubts or [_cause(sky, dropped, listed is not None and not len(listed))]
        return Frame(image, image.unit, table, tuple(cause), dropped=dropped)

    stars = choice.stars
    if settings.keep_positions and listed is not None:
        stars = replace(stars, x=listed.places[rows[stars.source], 0], y=listed.places[rows[stars.source], 1])
    values, doubts = in_electrons(
        stars, choice.photons, sky, pixels, settings.gain is not None or image.is_sdss
    )
    columns = _columns(image, stars, values)
    if not settings.keep_positions:
        columns["source_al_error"] = columns["source_ac_error"] = pa.array(values.location_error)
    # Seeded by the image, so that a star is reserved or not whichever other images come with it.
    key = zlib.crc32(f"{image.unit} {image.start!r}".encode(errors="replace"))
    reserved = np.random.default_rng([settings.seed, key]).random(len(stars.x)) < settings.reserved
    columns["reserved"] = pa.array(reserved)
    if listed is not None:
        columns |= settings.catalogue.other_columns(listed.rows[rows[stars.source]], set(columns))
    own = verdicts[stars.source] == STAR
    windows = pa.record_batch(columns) if own.all() else pa.record_batch(columns).filter(own)
    low, high = np.percentile(stars.fwhm, [5, 95]).tolist()
    n_stars = int(np.count_nonzero(own & ~reserved))
    return Frame(
        image,
        image.unit,
        table,
        (*selection.doubts, *doubts),
        choice.need,
        windows,
        (low, high),
        n_stars,
        dropped,
        choice.mosaic,
    )


def _cause(sky: Sky, dropped: Counter[str], lists_none: bool) -> str:
    """Why an image has no star, from the commonest verdict on the sources that could have been one."""
    if sky.bad.all():
        return "Every pixel is masked, blank or without weight. Check --hdu, --mask and --weight."
    if lists_none:
        return "The catalogue has no position on it. Check the positions, and any `image` column."
    reasons = [
        reason for reason, _ in dropped.most_common() if reason not in ("faint", "not in the catalogue")
    ]
    if not dropped:
        return "Nothing stands out from its sky. Check --hdu, and that it is no dark or flat frame."
    return _CAUSES.get(reasons[0] if reasons else "faint" if dropped["faint"] else "unlisted", _CAUSES[""])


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


def _columns(image: Image, stars: Stars, values: Electrons) -> dict[str, pa.Array]:
    """Turn from the image's axes to the scan's, in which time rises along AL."""
    direction, axis = tuple(image.scan or "+y")
    along, across = (stars.row, stars.y - stars.row), (stars.column, stars.x - stars.column)
    (line, source_al), (mu, source_ac) = (along, across) if axis == "y" else (across, along)
    if direction == "-":
        line, source_al = image.extent[0] - 1 - line, -source_al

    def listed(stamps: Array) -> pa.Array:
        turned = (stamps if axis == "y" else stamps.swapaxes(1, 2))[:, :: -1 if direction == "-" else 1]
        return pa.FixedSizeListArray.from_arrays(turned.ravel(), stamps.shape[1] ** 2)

    return {
        "unit": pa.array([image.unit] * len(line), pa.string()),
        "time": pa.array(image.start + line * image.line_time),
        "mu": pa.array(mu.astype(float)),
        "source_al": pa.array(source_al),
        "source_ac": pa.array(source_ac),
        "samples": listed(values.samples),
        "variance": listed(values.variance),
        "background": pa.array(values.background),
        "x": pa.array(stars.x),
        "y": pa.array(stars.y),
        "fwhm": pa.array(stars.fwhm),
        "image": pa.array([image.name.encode(errors="replace").decode()] * len(line), pa.string()),
    }
