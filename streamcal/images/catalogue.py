"""The user's own list of stars."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from astropy.coordinates import SkyCoord
from astropy.io.registry import IORegistryError
from astropy.table import Table
from astropy.utils.exceptions import AstropyWarning
from astropy.wcs import WCS
from scipy.spatial import KDTree

from streamcal.arrays import Array, Floats
from streamcal.errors import StreamcalError
from streamcal.images.detection import Sources
from streamcal.images.frames import Image

# The names of a position, and the number of the first pixel; None for degrees on the sky.
_POSITIONS = {("x", "y"): 0, ("xwin_image", "ywin_image"): 1, ("x_image", "y_image"): 1, ("ra", "dec"): None}
_MATCH_PIXELS = 2.0


class Catalogue:
    def __init__(self, path: str) -> None:
        self._path, self._columns = path, _read(path)
        self._names = {name.strip().lower(): name for name in self._columns}
        pair = next((pair for pair in _POSITIONS if set(pair) <= set(self._names)), None)
        if pair is None:
            raise StreamcalError(
                f"{path} has no positions. Name two columns `x` and `y` (pixels from 0), `X_IMAGE` and "
                "`Y_IMAGE` (pixels from 1), or `ra` and `dec` (degrees)."
            )
        self._first_pixel = _POSITIONS[pair]
        try:
            self._positions = np.column_stack(
                [self._column(name).cast(pa.float64(), safe=False).to_numpy(False) for name in pair]
            )
        except pa.ArrowException:
            raise StreamcalError(
                f"{path}: `{pair[0]}` and `{pair[1]}` must be plain numbers. Give pixels or degrees."
            ) from None

    def match(self, image: Image, header: Any, sources: Sources) -> tuple[Array, Floats]:
        """For each source, the row that lists it or -1, and that row's x and y."""
        places = self._pixels(image, header)
        usable = np.isfinite(places).all(axis=1)
        if "image" in self._names:
            names = [Path(str(name)).name for name in self._column("image").to_pylist()]
            usable &= np.isin(names, [Path(str(image.source)).name, Path(image.name).name])
        if not usable.any():
            return np.full(len(sources.x), -1), np.zeros((len(sources.x), 2))
        distance, nearest = KDTree(places[usable]).query(np.column_stack([sources.x, sources.y]))
        rows = np.flatnonzero(usable)[nearest]
        return np.where(distance <= np.fmax(sources.width / 2, _MATCH_PIXELS), rows, -1), places[rows]

    def other_columns(self, rows: Array, taken: set[str]) -> dict[str, pa.Array]:
        """The columns to pass through, such as a colour."""
        return {name: self._columns[name].take(rows) for key, name in self._names.items() if key not in taken}

    def _column(self, name: str) -> pa.Array:
        return self._columns[self._names[name]]

    def _pixels(self, image: Image, header: Any) -> Floats:
        if self._first_pixel is not None:
            return np.asarray(self._positions - self._first_pixel)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", AstropyWarning)
                sky = SkyCoord(*self._positions.T, unit="deg")
                return np.column_stack(WCS(header, naxis=2).world_to_pixel(sky))
        except (ValueError, RuntimeError) as error:
            raise StreamcalError(
                f"{image.name}: `ra` and `dec` of {self._path} cannot be put on the image "
                f"({str(error).strip()}). Check that it has a celestial WCS, or give `x` and `y`."
            ) from None


def _read(path: str) -> dict[str, pa.Array]:
    if not Path(path).is_file():
        raise StreamcalError(f"{path} is not a file. Give --catalogue a CSV, ECSV, FITS or Parquet table.")
    try:
        if Path(path).suffix.lower() == ".parquet":
            table = pq.read_table(path)
            return {name: table[name].combine_chunks() for name in table.column_names}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AstropyWarning)
            try:
                table = Table.read(path)
            except IORegistryError:
                table = Table.read(path, format="ascii")
        table.convert_bytestring_to_unicode()
        return {
            name: pa.array(
                np.asarray(column, column.dtype.newbyteorder("=")), mask=np.ma.getmaskarray(column)
            )
            for name, column in table.columns.items()
            if getattr(column, "dtype", np.dtype(object)).kind in "biufU" and column.ndim == 1
        }
    except (ValueError, OSError, pa.ArrowException) as error:
        raise StreamcalError(
            f"{path} cannot be read as a table ({str(error).strip().partition(chr(10))[0]}). "
            "Save it as CSV with a header row, ECSV, FITS or Parquet."
        ) from None
