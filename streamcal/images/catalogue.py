"""The user's own list of stars."""

import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from astropy.io import fits
from astropy.table import Table, vstack
from scipy.spatial import KDTree

from streamcal.arrays import Array, Floats
from streamcal.errors import StreamcalError
from streamcal.images import files, planes
from streamcal.images.frames import Image
from streamcal.images.memory import Layer
from streamcal.instrument.tables import heading_key, read_every_column
from streamcal.instrument.text import decode_text, read_small_file
from streamcal.windows import as_batches

# The names of a position, and the number of the first pixel; None for degrees on the sky.
_POSITIONS = {
    ("x", "y"): 0,
    ("xwin_image", "ywin_image"): 1,
    ("x_image", "y_image"): 1,
    ("xcentroid", "ycentroid"): 0,
    ("x_centroid", "y_centroid"): 0,
    ("ra", "dec"): None,
    ("alphawin_j2000", "deltawin_j2000"): None,
    ("alpha_j2000", "delta_j2000"): None,
    ("raj2000", "dej2000"): None,
}
# `run` would take these at their word, and a catalogue's are seldom in its units.
_WITHHELD = {"flux", "flux_error", "background_error", "source_al_error", "source_ac_error", "truncated"}
_CHIP = "ext_number"  # SExtractor's count of a file's images, from 1
_MATCH_PIXELS = 2.0
_ASTROPY_SUFFIXES = (".xml", ".vot", ".tbl", ".ipac", ".rdb", ".html", ".tex", ".h5", ".hdf5", ".gz", ".bz2")


@dataclass(frozen=True)
class Listed:
    """The catalogue's `rows` that lie on one image, and their x and y."""

    rows: Array
    places: Floats

    def __len__(self) -> int:
        return len(self.rows)

    def match(self, x: Floats, y: Floats, fwhm: Floats) -> Array:
        """For each source, the place that lists it, or -1."""
        if not len(self):
            return np.full(len(x), -1)
        distance, nearest = KDTree(self.places).query(np.column_stack([x, y]))
        return np.where(distance <= np.fmax(fwhm / 2, _MATCH_PIXELS), nearest, -1)


class Catalogue:
    """From a file, or from any table in memory."""

    def __init__(self, given: Any) -> None:
        self._name = os.fspath(given) if isinstance(given, str | os.PathLike) else "The catalogue"
        if isinstance(given, str | os.PathLike):
            columns = _read(self._name)
        elif isinstance(given, Table):
            columns = _from_astropy(given)
        else:
            batches = list(as_batches(given))
            columns = _from_arrow(pa.Table.from_batches(batches)) if batches else {}
        self._columns = columns
        self._names = {heading_key(name): name for name in reversed(columns)}
        if columns and not len(next(iter(columns.values()))):
            raise StreamcalError(
                f"{self._name} is empty: it has no rows. List some stars, or drop --catalogue."
            )
        pair = next((pair for pair in _POSITIONS if set(pair) <= set(self._names)), None)
        if pair is None:
            raise StreamcalError(
                f"{self._name} has no positions. Name two columns `x` and `y` (pixels from 0), `X_IMAGE` and "
                "`Y_IMAGE` (pixels from 1), or `ra` and `dec` (degrees)."
            )
        self._first_pixel = _POSITIONS[pair]
        try:
            self._positions = np.column_stack(
                [self._column(name).cast(pa.float64(), safe=False).to_numpy(False) for name in pair]
            )
        except pa.ArrowException:
            raise StreamcalError(
                f"{self._name}: `{pair[0]}` and `{pair[1]}` must be plain numbers. Give pixels or degrees."
            ) from None
        self._images = None
        if "image" in self._names:  # a path may have been written on Windows
            listed = self._column("image").to_pylist()
            self._images = np.array([re.split(r"[/\\]", str(name).strip())[-1] for name in listed])

    def on(self, image: Image, hdus: Any) -> Listed:
        usable = np.isfinite(self._positions).all(axis=1)
        if self._images is not None:
            usable &= np.isin(self._images, [Path(str(image.source)).name, Path(image.name).name])
        if _CHIP in self._names and self._first_pixel is not None and len(self._column(_CHIP).unique()) > 1:
            usable &= self._column(_CHIP).to_numpy(False) == planes.ordinal(hdus, image.hdu)
        places = self._positions[usable]
        places = (
            self._projected(places, image, hdus) if self._first_pixel is None else places - self._first_pixel
        )
        inside = ((places > -1) & (places < image.shape[::-1])).all(axis=1)
        return Listed(np.flatnonzero(usable)[inside], places[inside])

    def other_columns(self, rows: Array, taken: set[str]) -> dict[str, pa.Array]:
        """The columns to pass through, such as a colour."""
        taken = taken | _WITHHELD
        return {name: one.take(rows) for name, one in self._columns.items() if heading_key(name) not in taken}

    def _column(self, name: str) -> pa.Array:
        return self._columns[self._names[name]]

    def _projected(self, degrees: Floats, image: Image, hdus: Any) -> Floats:
        from astropy.coordinates import SkyCoord
        from astropy.wcs import WCS
        from astropy.wcs.utils import wcs_to_celestial_frame

        header = files.merged_header(hdus, image.hdu)
        if isinstance(hdus[0], Layer):
            tables = [one for one in hdus if one.name in ("WCSDVARR", "D2IMARR")]
            hdus = fits.HDUList([fits.PrimaryHDU(), *(fits.ImageHDU(one.data, one.header) for one in tables)])
        try:
            wcs = WCS(header, hdus, naxis=2)  # distortions may be tables in other HDUs
            sky = SkyCoord(*degrees.T, unit="deg").transform_to(wcs_to_celestial_frame(wcs)).spherical
            world = np.column_stack([sky.lon.deg, sky.lat.deg])[:, [wcs.wcs.lng, wcs.wcs.lat]]
            places = np.asarray(wcs.wcs_world2pix(world, 0))
            # Far from the image a distortion means nothing, and may fold a star back onto it.
            near = (np.abs(places / image.shape[::-1] - 0.5) < 0.75).all(axis=1)
            places[near], places[~near] = wcs.all_world2pix(world[near], 0, quiet=True), np.nan
            return places
        except (ValueError, RuntimeError, KeyError, MemoryError) as error:  # wcslib's word for a bad header
            raise StreamcalError(
                f"{image.name}: `ra` and `dec` of {self._name} cannot be put on the image "
                f"({str(error).strip()}). Check that it has a celestial WCS, or give `x` and `y`."
            ) from None


def _read(path: str) -> dict[str, pa.Array]:
    if not Path(path).is_file():
        raise StreamcalError(f"{path} is not a file. Give --catalogue a CSV, ECSV, FITS or Parquet table.")
    with Path(path).open("rb") as file:
        start = file.read(6)
    try:
        with files.quiet_astropy:
            if start.startswith(b"PAR1"):
                return _from_arrow(pq.read_table(path))
            if start == b"SIMPLE":
                return _from_astropy(_fits_table(path))
            if Path(path).suffix.lower() in _ASTROPY_SUFFIXES:
                return _from_astropy(
                    Table.read(path, format="ipac" if path.endswith((".tbl", ".ipac")) else None)
                )
            return _from_text(decode_text(read_small_file(path), path), path)
    except StreamcalError:
        raise
    except Exception as error:  # astropy's many readers share no exception
        raise StreamcalError(
            f"{path} cannot be read as a table ({str(error).strip().partition(chr(10))[0]}). "
            "Save it as CSV with a header row, ECSV, FITS or Parquet."
        ) from None


def _from_text(text: str, path: str) -> dict[str, pa.Array]:
    if not text.strip():
        raise StreamcalError(f"{path} is empty. List some stars, or drop --catalogue.")
    if text.lstrip().startswith("# %ECSV"):
        return _from_astropy(Table.read(text.split("\n"), format="ascii.ecsv"))
    if re.match(r"\s*# +1 [A-Z_]+.*\n# +\d+ [A-Z_]+", text):
        return _from_astropy(Table.read(text.split("\n"), format="ascii.sextractor", guess=False))
    found = read_every_column(text, path, list(_POSITIONS))
    return {name: pa.array(values, from_pandas=True) for name, values in found.items()}


def _fits_table(path: str) -> Any:
    """The first table, or the objects of SExtractor's FITS_LDAC or FITS_1.0, which has a table a chip."""
    with fits.open(path, memmap=False) as hdus:
        tables = [hdu for hdu in hdus if isinstance(hdu, fits.BinTableHDU | fits.TableHDU)]
        chips = [Table.read(hdu) for hdu in [one for one in tables if "OBJECTS" in one.name] or tables[:1]]
    if not chips:
        raise StreamcalError(f"{path} holds no table. Give --catalogue a list of stars, not an image.")
    if len(chips) == 1:
        return chips[0]
    for number, chip in enumerate(chips, 1):
        chip[_CHIP.upper()] = np.full(len(chip), number)
    return vstack(chips, metadata_conflicts="silent")


def _from_arrow(table: pa.Table) -> dict[str, pa.Array]:
    return {name: one.combine_chunks() for name, one in zip(table.column_names, table.columns, strict=True)}


def _from_astropy(table: Any) -> dict[str, pa.Array]:
    """Without columns of arrays, such as SExtractor's VIGNET."""
    return {
        name: pa.array(
            np.asarray(column, "U" if column.dtype.kind == "S" else column.dtype.newbyteorder("=")),
            mask=np.ma.getmaskarray(column),
        )
        for name, column in table.columns.items()
        if getattr(column, "dtype", np.dtype(object)).kind in "biufUS" and column.ndim == 1
    }
