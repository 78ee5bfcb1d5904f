"""Window tables in astronomy's formats: FITS, VOTable and ECSV."""

import contextlib
import csv
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, TypeVar
from xml.parsers import expat

import pyarrow as pa

from streamcal.errors import StreamcalError, StreamcalWarning, import_extra
from streamcal.windows import fits
from streamcal.windows.batches import as_batches
from streamcal.windows.columns import matching
from streamcal.windows.formats import damaged

FORMATS = ("fits", "votable", "ecsv")
_T = TypeVar("_T")


def has_column(path: Path, name: str, form: str, column: str) -> bool:
    """Whether any table of the file has the column. No data is loaded."""
    with _reading(name):
        if form == "fits":
            headings = [table.names for table in fits.tables(path)]
        else:
            headings = [_votable_fields(path, name) if form == "votable" else _ecsv_names(path)]
    return any(matching(column, names) for names in headings)


def batches(
    path: Path, name: str, form: str, samples: str, skip: int
) -> Iterator[tuple[int, pa.RecordBatch]]:
    """The rows of every table that has the column `samples`, or else of the first.

    Each batch comes after the number of its first row. Those before the row `skip` may be left out.
    """
    first_row = 0
    with _reading(name):
        if form == "fits":
            if not (tables := fits.tables(path)):
                raise StreamcalError(
                    f"{name} is FITS, but no binary table can be read in it. If it is an image, cut windows "
                    "with `streamcal extract`; otherwise check that it is whole."
                )
            for table in _chosen(tables, [table.names for table in tables], samples):
                row = first_row + (skipped := min(max(skip - first_row, 0), table.n_rows))
                for batch in fits.batches(path, table, skipped):
                    yield row, batch
                    row += batch.num_rows
                first_row += table.n_rows
        else:
            loaded = _load(path, name, form)
            for batch in as_batches(_chosen(loaded, [table.colnames for table in loaded], samples)):
                yield first_row, batch
                first_row += batch.num_rows


def _chosen(tables: Sequence[_T], headings: Sequence[list[str]], samples: str) -> Sequence[_T]:
    return [
        table for table, names in zip(tables, headings, strict=True) if matching(samples, names)
    ] or tables[:1]


def _load(path: Path, name: str, form: str) -> list[Any]:
    with warnings.catch_warnings(), path.open("rb") as file:
        warnings.simplefilter("ignore")  # of units and other metadata, which we do not read
        if form == "ecsv":
            lines = file.read().decode("utf-8-sig").splitlines()
            return [import_extra("astropy.io.ascii", "fits").read(lines, format="ecsv", guess=False)]
        if not _votable_fields(path, name):
            raise StreamcalError(
                f"{name} is XML, but holds no VOTable with columns. Check that it is the file you meant."
            )
        document = import_extra("astropy.io.votable", "fits").parse(file, verify="ignore")
        tables = [table.to_table(use_names_over_ids=True) for table in document.iter_tables()]
    with path.open("rb") as file:
        # astropy writes the axes of `arraysize` in NumPy's order, not the standard's, so they say nothing.
        if b"astropy.io.votable" in file.read(1000):
            for table in tables:
                for column in [column for column in table.itercols() if column.ndim > 2 and len(table)]:
                    table[column.name] = column.reshape(len(table), -1)
    return tables


def _votable_fields(path: Path, name: str) -> list[str]:
    """Also refuses data that lies elsewhere, which astropy would fetch from any file or address."""
    fields = []

    def start(tag: str, attributes: dict[str, str]) -> None:
        tag = tag.rpartition(":")[2]
        if tag == "FIELD":
            fields.append(attributes.get("name") or attributes.get("ID", ""))
        elif tag == "STREAM" and "href" in attributes:
            raise StreamcalError(
                f"{name} only points to its data, and links are not followed. Give the file with the data."
            )

    parser = expat.ParserCreate()
    parser.StartElementHandler = start
    with path.open("rb") as file:
        parser.ParseFile(file)
    return fields


def _ecsv_names(path: Path) -> list[str]:
    """From the first line after the header."""
    with path.open(encoding="utf-8-sig", errors="replace") as file:
        line = next((line for line in file if line.strip() and not line.startswith("#")), "")
    return next(csv.reader([line.strip()], delimiter="," if "," in line else " "), [])


@contextlib.contextmanager
def _reading(name: str) -> Iterator[None]:
    try:
        yield
    except (StreamcalError, StreamcalWarning, FileNotFoundError, PermissionError, MemoryError):
        raise
    except Exception as error:  # astropy's parsers raise errors of every kind
        raise damaged(name, error) from None
