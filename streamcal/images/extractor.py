"""Images in, batches of the window table out, in order of time."""

import math
import warnings
import zlib
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from streamcal.arrays import Array
from streamcal.errors import StreamcalError, StreamcalWarning
from streamcal.images import files, sdss
from streamcal.images.catalogue import Catalogue
from streamcal.images.detection import Sky, detect, measure_sky
from streamcal.images.frames import Image, Pixels, Settings
from streamcal.images.pixels import gain_of, read_pixels
from streamcal.images.stars import Selection, Stars
from streamcal.instrument import load_instrument


@dataclass(frozen=True)
class Yield:
    """What one image gave: the number of stars that will be fitted, and the range of their FWHM."""

    image: Image
    n_stars: int
    fwhm: tuple[float, float]


class Extractor:
    """Holds one file's pixels at a time, and the windows of images that overlap in time.

    Attributes
    ----------
    size : int or None
        The side of a window. If not given, the first image with stars sets it.
    dropped : Counter
        The sources that gave no window, by reason.
    """

    def __init__(self, images: Sequence[Image], settings: Settings) -> None:
        self._images, self._settings = images, settings
        self._catalogue = Catalogue(settings.catalogue) if settings.catalogue else None
        self._warned: set[str] = set()
        self.size = settings.size or (sdss.WINDOW if images[0].is_sdss else None)
        if settings.instrument:
            self.size = _instrument_size(settings.instrument, images)
        self.n_windows = 0
        self.yields: list[Yield] = []
        self.dropped: Counter[str] = Counter()

    def batches(self, advance: Callable[[int], None]) -> Iterator[pa.RecordBatch]:
        waiting: list[pa.RecordBatch] = []
        following = [image.start for image in self._images[1:]] + [math.inf]
        for image, horizon in zip(self._images, following, strict=True):
            if (batch := self._extract(image)) is None:
                self._warn(
                    "empty", f"{image.name} has no usable star. Other such images pass without a warning."
                )
            else:
                self.n_windows += batch.num_rows
                waiting.append(batch)
            advance(1)
            if waiting and horizon > image.start:
                table = pa.Table.from_batches(waiting).sort_by("time").combine_chunks()
                ready = int(np.searchsorted(table["time"].to_numpy(), horizon, side="right"))
                yield from table.slice(0, ready).to_batches()
                waiting = [rest for rest in table.slice(ready).to_batches() if rest.num_rows]
        if not self.n_windows:
            raise StreamcalError(
                f"{self._images[0].name}: no usable star. Sources left out: {self.account() or 'none'}. "
                "Check --hdu, --gain and --saturation, or lower --min-snr or --size."
            )

    def account(self) -> str:
        return ", ".join(f"{count:,} {reason}" for reason, count in (+self.dropped).most_common())

    def _extract(self, image: Image) -> pa.RecordBatch | None:
        with files.opened(image.path) as hdus:
            header = files.merged_header(hdus, image.hdu)
            pixels = read_pixels(image, hdus, self._settings)
        if not image.is_sdss and gain_of(header, self._settings) is None:
            self._warn("gain", f"{image.name} has no GAIN, so a count is taken as an electron. Give --gain.")
        sky = measure_sky(pixels)
        self._check_noise(image, pixels, sky)
        sources = detect(sky, pixels.bad, image.name)
        selection = Selection(sources, pixels, sky, self.dropped)
        if self._catalogue is not None:
            rows, places = self._catalogue.match(image, header, sources)
            selection.keep(rows >= 0, "not in the catalogue")
        if (fwhm := selection.find_seeing(self._settings.min_snr)) is None:
            return None
        size = self.size or _size_for(fwhm)
        if size < 3 * fwhm:
            self._warn(
                "size", f"{image.name}: stars of FWHM {fwhm:.1f} overfill windows of {size}. Raise --size."
            )
        stars = selection.cut(size)
        if self._catalogue is not None and self._settings.keep_positions:
            stars = replace(stars, x=places[stars.source, 0], y=places[stars.source, 1])

        columns = _columns(image, stars)
        # Seeded by the image, so that a star is reserved or not whichever other images come with it.
        key = zlib.crc32(f"{image.unit} {image.start!r}".encode(errors="replace"))
        reserved = (
            np.random.default_rng([self._settings.seed, key]).random(len(stars.x)) < self._settings.reserved
        )
        columns["reserved"] = pa.array(reserved)
        if self._catalogue is not None:
            # A catalogue's `flux` is seldom in electrons, and `run` would take it at its word.
            columns |= self._catalogue.other_columns(rows[stars.source], {*columns, "flux", "truncated"})
        # A frame's last 128 rows are left to the next frame, which starts with them.
        own = stars.row < (sdss.FIELD_LINES if image.is_sdss else math.inf)
        self.dropped["in the next field"] += int(np.count_nonzero(~own))
        if not own.any():
            return None
        self.size = size
        low, high = np.percentile(stars.fwhm, [5, 95])
        self.yields.append(Yield(image, int(np.count_nonzero(own & ~reserved)), (float(low), float(high))))
        return pa.record_batch(columns).filter(own)

    def _check_noise(self, image: Image, pixels: Pixels, sky: Sky) -> None:
        expected = float(np.median(sky.variance[::16, ::16]))
        if pixels.read_variance is not None and not 0.5 < sky.measured_variance / expected < 2:
            self._warn(
                "noise",
                f"{image.name}: the sky scatters by {math.sqrt(sky.measured_variance):.3g} electrons, but "
                f"its level and read noise give {math.sqrt(expected):.3g}. Check --gain. If the sky was "
                "removed or the bias was not, drop --read-noise to have the noise measured.",
            )

    def _warn(self, topic: str, message: str) -> None:
        if topic not in self._warned:
            self._warned.add(topic)
            warnings.warn(message, StreamcalWarning, stacklevel=2)


def _size_for(fwhm: float) -> int:
    """Three FWHM to either side, but less for wide stars, whose windows would be slow to fit."""
    return 2 * math.ceil(min(max(3 * fwhm, 5), max(24, 2 * fwhm))) + 1


def _instrument_size(source: str, images: Sequence[Image]) -> int:
    instrument = load_instrument(source)
    found = {instrument.require_unit(name).spec.geometry for name in {image.unit for image in images}}
    geometry = found.pop()
    if (
        found
        or geometry.n_al != geometry.n_ac
        or geometry.n_al % 2 == 0
        or geometry.bin_al * geometry.bin_ac > 1
    ):
        raise StreamcalError(
            f"{source}: extract cuts square, unbinned windows of one odd size. Change `samples`."
        )
    return geometry.n_al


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
