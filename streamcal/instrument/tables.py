"""Small tables that people type or export: CSV in its many dialects, and Parquet."""

import contextlib
import csv
import io
import math
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from streamcal.arrays import Array
from streamcal.errors import StreamcalError
from streamcal.instrument.text import decode_text, read_small_file
from streamcal.outputs import unguarded

_DELIMITERS = ";\t,| "  # a header of one column takes the first, which leaves decimal commas whole
_HEADER_WITHIN = 200  # rows
_BLANKS = ("", "na", "n/a", "#n/a", "nan", "null", "none", "-")
# A row that starts with #N/A, #VALUE! or #### is a spreadsheet's broken cell, not a remark.
_COMMENT = re.compile(r' *"?#(?!N/A|[A-Z/0]+[!?]|#+"?[,;\t|])')
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)(e[+-]?[0-9]+)?", re.I)
_AMBIGUOUS = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")


class _NoHeaderError(StreamcalError):
    pass


@dataclass(frozen=True)
class _Cells:
    """The wanted columns as text. `places` names each row for messages."""

    columns: dict[str, list[str]]
    places: list[str]
    delimiter: str | None = None  # None where no person or locale had a hand in the numbers


def read_table(
    path: str | os.PathLike[str],
    numbers: Sequence[str],
    texts: Sequence[str] = (),
    *,
    optional: Sequence[str] = (),
    aliases: Mapping[str, Sequence[str]] | None = None,
) -> dict[str, Array]:
    """The named columns of a CSV or Parquet file; others are ignored.

    Headings match in any case, and without a unit in brackets.

    Parameters
    ----------
    numbers, texts : sequence of str
        Columns to return as finite float64, and as trimmed strings.
    optional : sequence of str
        Those that may be absent, and then are not returned, or have blanks, which become NaN or "".
    aliases : mapping, optional
        Other headings for a column, the preferred first.
    """
    name = os.fspath(path)
    spellings = {column: [column, *(aliases or {}).get(column, ())] for column in (*numbers, *texts)}
    required = [column for column in spellings if column not in optional]
    data = read_small_file(name)
    if data.startswith(b"PAR1"):
        cells = _parquet_cells(data, name, spellings, required)
    else:
        cells = _csv_cells(decode_text(data, name), name, spellings, required)
    for column in required:
        for place, cell in zip(cells.places, cells.columns[column], strict=True):
            if not cell or (column in numbers and cell.casefold() in _BLANKS):
                raise StreamcalError(f"{place}: `{column}` has no value. Fill it in, or delete the row.")
    table = _read_numbers(cells, [column for column in numbers if column in cells.columns])
    return table | {
        column: np.array(cells.columns[column], str) for column in texts if column in cells.columns
    }


def read_every_column(text: str, name: str, choices: Sequence[Sequence[str]]) -> dict[str, Array]:
    """All of a CSV table whose header names one of these sets of columns, which hold numbers; or nothing.

    The others are whole numbers, or numbers with NaN for blanks, or else text.
    """
    for required in map(list, choices):
        spellings = {column: [column] for column in required}
        try:
            found = _find_header(text, name, spellings, required)
        except _NoHeaderError:
            continue
        keys = [heading_key(heading) for heading in found[2]]
        own = _single(_positions(found[2], spellings), f"{name}, line {found[1]}").values()
        places = {heading: index for index, heading in enumerate(found[2]) if keys[index]}
        cells = _body(text, name, found, places)
        # The marks of the required numbers show how to read the others.
        known = [found[2][index] for index in own]
        return {heading: _read_any(cells, heading, known) for heading in places}
    return {}


def _read_any(cells: _Cells, column: str, known: list[str]) -> Array:
    texts = cells.columns[column]
    if cells.delimiter != ";" or not any("." in text for text in texts):
        for kind in (np.int64, np.float64):
            with contextlib.suppress(ValueError, OverflowError):
                if "_" not in "".join(texts):  # which Python would take for a digit separator
                    return np.array(texts, kind)
    is_number = all(text.casefold() in _BLANKS or re.fullmatch(r"[-+−\d.,'’ eE]+", text) for text in texts)
    try:
        if is_number or column in known:
            return _read_numbers(cells, list(dict.fromkeys([column, *known])))[column]
    except StreamcalError:
        if column in known:
            raise
    return np.array(texts, str)


def heading_key(heading: str) -> str:
    """A heading as it is matched: in lower case, and without a unit in brackets."""
    return "_".join(re.findall(r"[^\W_]+", re.sub(r"[(\[].*[)\]]", "", heading).casefold()))


def _positions(headings: Sequence[str], spellings: Mapping[str, list[str]]) -> dict[str, list[int]]:
    keys = [heading_key(heading) for heading in headings]
    positions = {}
    for column, names in spellings.items():
        if found := next((key for key in map(heading_key, names) if key in keys), None):
            positions[column] = [index for index, key in enumerate(keys) if key == found]
    return positions


def _single(positions: Mapping[str, list[int]], place: str) -> dict[str, int]:
    for column, found in positions.items():
        if len(found) > 1:
            raise StreamcalError(f"{place}: {len(found)} columns could be `{column}`. Rename all but one.")
    return {column: found[0] for column, found in positions.items()}


def _no_header(name: str, required: Iterable[str], spellings: Mapping[str, list[str]]) -> StreamcalError:
    wanted = ", ".join(" or ".join(f"`{other}`" for other in spellings[column]) for column in required)
    return _NoHeaderError(f"{name} has no header row that names {wanted}. Add one, or rename the columns.")


def _parquet_cells(data: bytes, name: str, spellings: Mapping[str, list[str]], required: list[str]) -> _Cells:
    # Imported here, so that reading an instrument does not wait for Arrow.
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(pa.BufferReader(data))
        names = file.schema_arrow.names
        positions = _single(_positions(names, spellings), name)
        if not positions.keys() >= set(required):
            raise _no_header(name, required, spellings)
        table = file.read([names[index] for index in positions.values()], use_threads=False)
        columns = {
            column: [
                "" if value is None else (value.decode() if isinstance(value, bytes) else str(value)).strip()
                for value in table[names[index]].to_pylist()
            ]
            for column, index in positions.items()
        }
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise StreamcalError(f"{name} is damaged Parquet ({error}). Write it again.") from None
    return _Cells(columns, [f"{name}, row {row}" for row in range(table.num_rows)])


def _rows(text: str, delimiter: str, name: str) -> Iterable[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for row in reader:
            yield line, [" ".join(cell.replace("\u200b", "").split()) for cell in row]
            if row and "\n" in row[-1] and text.count('"') % 2:
                raise csv.Error("a quotation mark is never closed")
            line = reader.line_num + 1
    except csv.Error as error:
        raise StreamcalError(f"{name}, line {line}: {error}. Correct that line.") from None


def _find_header(
    text: str, name: str, spellings: Mapping[str, list[str]], required: list[str]
) -> tuple[str, int, list[str]]:
    """The delimiter, line and cells of the row that names the most of our columns.

    A title such as "Start of each gap" may name some too, so spaces separate only if nothing else does.
    """
    best = None
    head = "\n".join(text.split("\n", _HEADER_WITHIN)[:_HEADER_WITHIN])
    for rank, delimiter in enumerate(_DELIMITERS):
        for line, content in enumerate(head.split("\n"), 1):
            row = next(iter(_rows(content.strip("# "), delimiter, name)), (0, []))[1]
            # A heading with a delimiter in it is a row split the wrong way.
            whole = [re.sub(r"[(\[].*?[)\]]", "", cell) for cell in row]
            found = _positions(["" if re.search("[;,|]", cell) else cell for cell in whole], spellings)
            score = (delimiter != " ", len(found), len(row), -rank, -line)
            if found.keys() >= set(required) and (best is None or score > best[0]):
                best = score, (delimiter, line, row)
    if best is None:
        raise _no_header(name, required, spellings)
    return best[1]


def _csv_cells(text: str, name: str, spellings: Mapping[str, list[str]], required: list[str]) -> _Cells:
    found = _, header_line, header = _find_header(text, name, spellings, required)
    return _body(text, name, found, _single(_positions(header, spellings), f"{name}, line {header_line}"))


def _body(text: str, name: str, found: tuple[str, int, list[str]], positions: Mapping[str, int]) -> _Cells:
    delimiter, header_line, header = found
    cells = _Cells({column: [] for column in positions}, [], delimiter)
    # Titles and comments are blanked, not dropped, so that lines keep their numbers.
    lines = [
        "" if number <= header_line or _COMMENT.match(line) else line
        for number, line in enumerate(text.split("\n"), 1)
    ]
    for line, row in _rows("\n".join(lines), delimiter, name):
        if not any(row) or row == header:
            continue
        if any(row[len(header) :]) or any(
            cell for cell, top in zip(row[1:], header[1:], strict=False) if not top
        ):
            raise StreamcalError(
                f"{name}, line {line}: there are more values than headings. Put quotation marks around a "
                f"value that holds {delimiter!r}, or give each column a heading."
            )
        cells.places.append(f"{name}, line {line}")
        for column, index in positions.items():
            cells.columns[column].append(unguarded(row[index]) if index < len(row) else "")
    return cells


def _read_numbers(cells: _Cells, columns: list[str]) -> dict[str, Array]:
    every = [cell for column in columns for cell in cells.columns[column]]
    shown = {mark for cell in every if (mark := _decimal_mark(cell))}
    grouped = any("." in cell and "," in cell for cell in every)

    def read(cell: str, column: str, place: str) -> float:
        if cell.casefold() in _BLANKS:
            return math.nan
        text = cell.replace("\u2212", "-").lstrip("'")
        mark = _decimal_mark(text) or ("," if text.count(".") > 1 else ".")
        if _AMBIGUOUS.fullmatch(text) and cells.delimiter is not None:
            # Is 58,927 fifty-eight or fifty-eight thousand? The other numbers may tell, or else the dialect.
            usual = shown or {"," if cells.delimiter == ";" else "."}
            if len(usual) > 1 or (text[-4] not in usual and not grouped):
                raise StreamcalError(
                    f"{place}: `{column}` is {cell}, where the mark could set off decimals or thousands. "
                    f"Write {text}0 or {text[:-4]}{text[-3:]}."
                )
            mark = min(usual)
        whole, point, fraction = text.partition(mark)
        if re.fullmatch(r"[+-]?[1-9][0-9]{0,2}([.,'’ ][0-9]{3})+", whole):
            whole = re.sub("[.,'’ ]", "", whole)
        text = whole + "." * bool(point) + fraction
        if not _NUMBER.fullmatch(text) or not math.isfinite(value := float(text)):
            raise StreamcalError(
                f"{place}: `{column}` is {cell!r}, which is not a finite number. "
                "Correct it, or delete the row."
            )
        return value

    return {
        column: np.array(
            [
                read(cell, column, place)
                for cell, place in zip(cells.columns[column], cells.places, strict=True)
            ]
        )
        for column in columns
    }


def _decimal_mark(text: str) -> str | None:
    """The decimal mark, if this number alone shows which it is."""
    marks = [character for character in text if character in ".,"]
    if not marks or _AMBIGUOUS.fullmatch(text) or marks.count(marks[-1]) > 1:
        return None
    return marks[-1]
