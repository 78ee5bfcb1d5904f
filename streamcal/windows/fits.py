"""FITS binary tables, a few megabytes at a time. astropy reads the headers; it would load all data."""

import contextlib
import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np
import pyarrow as pa

from streamcal.arrays import Array
from streamcal.errors import import_extra
from streamcal.windows.batches import BATCH_BYTES, BATCH_ROWS

# The type of each code of TFORM. Complex numbers and bits have no use here, and pass through as their bytes.
_TYPES = {"L": "u1", "A": "S1", "B": "u1", "I": ">i2", "J": ">i4", "K": ">i8", "E": ">f4", "D": ">f8"}
_TYPES |= {"X": "V1", "C": "V8", "M": "V16"}


@dataclass(frozen=True)
class _Column:
    name: str
    code: str
    offset: int
    shape: tuple[int, ...]  # of a cell, slowest axis first
    descriptor: str | None  # the type of a variable-length array's count and place in the heap
    scale: float
    zero: float
    null: int | None

    @property
    def cell(self) -> np.dtype[Any]:
        if self.descriptor is not None:
            return np.dtype((self.descriptor, (2,)))
        if self.code == "A":
            return np.dtype(f"S{math.prod(self.shape)}")
        return np.dtype((_TYPES[self.code], self.shape))


@dataclass(frozen=True)
class Table:
    """Where one extension's rows and heap lie in its file."""

    columns: list[_Column]
    n_rows: int
    row_bytes: int
    start: int
    heap: range

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]


def tables(path: Path) -> list[Table]:
    """The binary tables. A tile-compressed image is not one, though it is stored so."""
    fits = import_extra("astropy.io.fits", "fits")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of odd cards, and of a short file, which reading will report
        with path.open("rb") as file:
            try:
                hdus = fits.open(file, memmap=False, disable_image_compression=True)
            except OSError:  # not even the first header is whole
                return []
            return [
                _table(hdu, hdu.fileinfo()["datLoc"])
                for hdu in hdus
                if isinstance(hdu, fits.BinTableHDU) and not hdu.header.get("ZIMAGE")
            ]


def _table(hdu: Any, start: int) -> Table:
    header, columns, offset = hdu.header, list[_Column](), 0
    if header.get("ZTABLE"):
        raise ValueError("its table is tile-compressed: unpack it with funpack")
    for number, column in enumerate(hdu.columns, 1):
        form, repeat = column.format, column.format.repeat
        descriptor = {"P": ">u4", "Q": ">i8"}.get(form.format)
        code = form.p_format if descriptor else form.format
        shape: tuple[int, ...] = () if repeat == 1 else (math.ceil(repeat / 8) if code == "X" else repeat,)
        with contextlib.suppress(ValueError):
            axes = tuple(map(int, str(column.dim).strip("() ").split(",")))[::-1]
            shape = axes if math.prod(axes) == repeat and code != "X" else shape
        scale, zero, null = (header.get(f"{key}{number}") for key in ("TSCAL", "TZERO", "TNULL"))
        null = null if isinstance(null, int) and code in "BIJK" else None
        if repeat:
            name = column.name or f"col{number}"
            columns.append(_Column(name, code, offset, shape, descriptor, scale or 1, zero or 0, null))
            offset += columns[-1].cell.itemsize
    n_rows, row_bytes = header["NAXIS2"], header["NAXIS1"]
    if offset > row_bytes or n_rows < 0:
        raise ValueError("its columns do not fit NAXIS1 and NAXIS2")
    end = start + n_rows * row_bytes
    heap = range(start + header.get("THEAP", n_rows * row_bytes), end + header["PCOUNT"])
    return Table(columns, n_rows if columns else 0, row_bytes, start, heap)


def batches(path: Path, table: Table, skip: int) -> Iterator[pa.RecordBatch]:
    """The rows after the first `skip`. Raises ValueError where the file is damaged."""
    layout = np.dtype(
        {
            "names": [str(index) for index in range(len(table.columns))],
            "formats": [column.cell for column in table.columns],
            "offsets": [column.offset for column in table.columns],
            "itemsize": table.row_bytes,
        }
    )
    if (size := path.stat().st_size) < table.heap.stop:
        raise ValueError(f"it has {size:,} bytes, but its header claims {table.heap.stop:,}")
    step = min(max(BATCH_BYTES // max(table.row_bytes, 1), 1), BATCH_ROWS)
    with path.open("rb") as file:
        for first in range(skip, table.n_rows, step):
            count = min(step, table.n_rows - first)
            content = _read(file, table.start + first * table.row_bytes, count * table.row_bytes)
            for rows in _parts(np.frombuffer(content, layout), table):
                cells = [rows[str(index)] for index in range(len(table.columns))]
                arrays = [
                    _variable(file, table.heap, column, cell) if column.descriptor else _fixed(column, cell)
                    for column, cell in zip(table.columns, cells, strict=True)
                ]
                yield pa.RecordBatch.from_arrays(arrays, table.names)


def _parts(rows: Array, table: Table) -> list[Array]:
    """Runs of rows whose arrays in the heap come to about a batch."""
    sizes = np.zeros(len(rows))
    for index, column in enumerate(table.columns):
        if column.descriptor:
            sizes += rows[str(index)][:, 0] * float(np.dtype(_TYPES[column.code]).itemsize)
    return np.split(rows, np.flatnonzero(np.diff(sizes.cumsum() // BATCH_BYTES)) + 1)


def _read(file: IO[bytes], place: int, count: int) -> bytes:
    file.seek(place)
    if len(content := file.read(count)) < count:
        raise ValueError("it is shorter than its header claims")
    return content


def _fixed(column: _Column, cells: Array) -> pa.Array:
    if column.code == "A":
        return _texts(pa.array(np.char.rstrip(cells), pa.binary()))
    # NaN is FITS's null. Within an array it may stay: the decoder takes either for a masked sample.
    array = _values(column, cells.ravel(), nan_is_null=not column.shape)
    for size in reversed(column.shape):
        array = pa.FixedSizeListArray.from_arrays(array, size)
    return array


def _variable(file: IO[bytes], heap: range, column: _Column, descriptors: Array) -> pa.Array:
    kind = np.dtype(_TYPES[column.code])
    counts, places = descriptors.astype(np.int64).T
    counts = -(-counts // 8) if column.code == "X" else counts
    ends = places + counts * float(kind.itemsize)
    if ((counts < 0) | ((counts > 0) & ((places < 0) | (ends > len(heap))))).any():
        raise ValueError(f"an array of `{column.name}` lies outside the heap")
    starts, sizes = places[counts > 0], counts[counts > 0] * kind.itemsize
    # Arrays that lie end to end, as most writers put them, take one read.
    breaks = np.flatnonzero(starts[1:] != (starts + sizes)[:-1]) + 1
    firsts = np.append(0, breaks)[: len(starts)]
    runs = zip(starts[firsts].tolist(), np.add.reduceat(sizes, firsts).tolist(), strict=True)
    content = b"".join(_read(file, heap.start + start, size) for start, size in runs)
    offsets = np.append(0, counts.cumsum())
    if column.code == "A":
        buffers = [None, pa.py_buffer(offsets), pa.py_buffer(content)]
        return _texts(pa.Array.from_buffers(pa.large_binary(), len(counts), buffers))
    return pa.LargeListArray.from_arrays(offsets, _values(column, np.frombuffer(content, kind), False))


def _texts(array: pa.Array) -> pa.Array:
    try:
        return array.cast(pa.string())
    except pa.ArrowInvalid:
        return pa.array([text.decode(errors="replace") for text in array.to_pylist()])


def _values(column: _Column, stored: Array, nan_is_null: bool) -> pa.Array:
    if stored.dtype.kind == "V":
        return pa.array([item.tobytes() for item in stored], pa.binary())
    if column.code == "L":
        return pa.array(stored == ord("T"), mask=stored == 0)
    values = stored.astype(stored.dtype.newbyteorder("="))
    mask = None if column.null is None else values == column.null
    if values.dtype.kind == "i" and column.scale == 1 and column.zero == 1 << (8 * values.itemsize - 1):
        values = values.view(f"u{values.itemsize}") + int(column.zero)  # unsigned, and exact
    elif (column.scale, column.zero) != (1, 0):
        values = values * np.float64(column.scale) + np.float64(column.zero)
    return pa.array(values, mask=np.isnan(values) if nan_is_null and column.code in "ED" else mask)
