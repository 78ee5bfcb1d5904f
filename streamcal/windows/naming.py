"""From the `unit` column, or the columns that stand in for it, to unit ids."""

import decimal
import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamcal.arrays import Array
from streamcal.errors import StreamcalWarning
from streamcal.instrument import Unit
from streamcal.instrument.schema import Document, suggestion
from streamcal.model.spec import MAX_SAMPLES
from streamcal.windows.columns import Columns, plain, to_numbers, without_views
from streamcal.windows.reasons import Reason
from streamcal.windows.units import UnitTable, through_gate

# Arrow hashes the known values again for each batch, and a stream of junk names must not fill the memory.
_MEMO_SIZE = 8192
_NONE, _UNKNOWN, _FIRST_LABEL = 0, 1, 2  # the codes of one part of a name


def as_text(value: Any) -> str:
    """A name or label as a person would read it: 2.0 is "2", and padding is gone."""
    if isinstance(value, bytes):
        value = value.decode(errors="surrogateescape")
    elif isinstance(value, float | decimal.Decimal):
        if math.isnan(value):
            return ""
        value = int(value) if math.isfinite(value) and value == int(value) else value
    return "" if value is None else str(value).strip("\0 \t\r\n\xa0\ufeff")


class _Memo:
    """Maps a column to integers, calling Python only for values that it has not seen."""

    def __init__(self, function: Callable[[Any], int]) -> None:
        self._function = function
        self.clear()

    def clear(self) -> None:
        self._values = pa.nulls(0)
        self._options: pc.SetLookupOptions | None = None
        self._results = np.empty(0, np.int32)

    def __call__(self, array: pa.Array) -> Array:
        if isinstance(array, pa.DictionaryArray) and not array.null_count:
            # Only entries that some row uses may become units, so new ones go the long way.
            found = self._look_up(_hashable(array.dictionary))
            if found is not None:
                found = found.take(array.indices)
                if not found.null_count:
                    return np.asarray(self._results.take(found.to_numpy()))
        array = _hashable(array)
        if len(self._values) > _MEMO_SIZE:
            self.clear()
        found = self._look_up(array)
        if found is None or found.null_count:
            if found is None:
                self._values, self._results = array.slice(0, 0), self._results[:0]
            new = pc.unique(array if found is None else array.filter(found.is_null()))
            results = np.array([self._function(value) for value in _to_python(new)], np.int32)
            self._values = pa.concat_arrays([self._values, new])
            self._results = np.concatenate([self._results, results])
            self._options = pc.SetLookupOptions(self._values)
            found = pc.index_in(array, options=self._options)
        return np.asarray(self._results.take(found.to_numpy()))

    def _look_up(self, array: pa.Array) -> pa.Array | None:
        if self._options is None or array.type != self._values.type:
            return None
        return pc.call_function("index_in", [array], self._options)


def _hashable(array: pa.Array) -> pa.Array:
    array = without_views(plain(array))
    if pa.types.is_null(array.type):
        return array.cast(pa.string())
    if pa.types.is_floating(array.type) or pa.types.is_decimal(array.type):
        return pa.array(np.asarray(to_numbers(array), np.float64), from_pandas=True)
    return array


def _to_python(array: pa.Array) -> list[Any]:
    # Parquet does not check that text is UTF-8, and a garbled name is only a bad row.
    is_text = pa.types.is_string(array.type) or pa.types.is_large_string(array.type)
    return list((array.cast(pa.large_binary()) if is_text else array).to_pylist())


def _labels(columns: Columns, name: str) -> pa.Array:
    array = columns.array(name)
    kind = array.type.value_type if pa.types.is_dictionary(array.type) else array.type
    if (pa.types.is_nested(kind) and not pa.types.is_run_end_encoded(kind)) or pa.types.is_temporal(kind):
        raise columns.wrong_type(name, "one name or number a row")
    if (mask := columns.mask(name)) is not None:
        array = _hashable(array).take(pa.array(np.arange(len(array)), mask=mask))
    return array


class _Part:
    """One entry of the instrument's `naming.parts`."""

    def __init__(self, entry: Document) -> None:
        self.column: str = entry["column"]
        self.labels: list[str] = entry["labels"]
        self.prefix: str = entry["prefix"]
        self.missing: str = entry["missing"]
        self.packed: Document | None = entry.get("packed")
        self.radix = len(self.labels) + _FIRST_LABEL
        self.stranger: str | None = None  # the first value met that is no label
        self.warned = False
        spellings = {label.removeprefix(self.prefix): label for label in self.labels}
        spellings |= {label: label for label in self.labels} | entry["aliases"]
        self._codes: dict[str, int] = {
            text.casefold(): self.labels.index(label) + _FIRST_LABEL for text, label in spellings.items()
        }
        self.memo = _Memo(self._code)

    def is_in(self, columns: Columns) -> bool:
        return self.column in columns or (self.packed is not None and self.packed["column"] in columns)

    def codes(self, columns: Columns) -> Array:
        if self.column in columns or self.packed is None:
            return self.memo(_labels(columns, self.column))
        values, absent = columns.bits(self.packed["column"], *self.packed["bits"])
        return self.memo(pa.array(values + self.packed["add"], mask=absent))

    def _code(self, value: Any) -> int:
        if not (text := as_text(value)):
            return _NONE
        code = self._codes.get(text.casefold(), _UNKNOWN)
        if code == _UNKNOWN and self.stranger is None:
            self.stranger = text
        return code


class Namer:
    """Finds the unit id of each row; minus the reason where there is none."""

    def __init__(self, table: UnitTable) -> None:
        self._table = table
        naming = table.instrument.document["naming"]
        self._separator: str = naming["separator"]
        self._parts = [_Part(entry) for entry in naming["parts"]]
        self._gate = next((part for part in self._parts if part.column == "gate"), None)
        self._by_name = _Memo(lambda value: table.identify(table.find(as_text(value))))
        self._by_parts = _Memo(self._identify_parts)
        self._by_gate = _Memo(self._identify_gated)
        packed = [part.packed["column"] for part in self._parts if part.packed]
        self.column_names = ["unit", *(part.column for part in self._parts), *packed]

    def clear(self) -> None:
        for memo in (self._by_name, self._by_parts, self._by_gate):
            memo.clear()

    def ids(self, columns: Columns, lengths: Array | None) -> Array:
        if "unit" not in columns:
            return self._by_parts(pa.array(self._keys(columns, lengths)))
        ids = self._by_name(_labels(columns, "unit"))
        if self._gate is None or "gate" not in columns:
            return ids
        return self._by_gate(pa.array(ids.astype(np.int64) * self._gate.radix + self._gate.codes(columns)))

    def describe(self, columns: Columns, row: int) -> str:
        """How one row names its unit."""
        names = ["unit", "gate"] if "unit" in columns else list(dict.fromkeys(self.column_names))
        cells = {name: _hashable(columns.array(name).slice(row, 1)) for name in names if name in columns}
        texts = {name: as_text(_to_python(cell)[0])[:80] for name, cell in cells.items()}
        described = ", ".join(f"`{name}` is {text!r}" for name, text in texts.items()) + "."
        if texts.get("unit") and self._table.find(texts["unit"]) is Reason.UNKNOWN_UNIT:
            hint = suggestion(texts["unit"], self._table.instrument.units)
            return f"{described} {hint}" if hint.endswith("?") else described
        return described

    def warn_of_strangers(self, columns: Columns, origin: str) -> None:
        """Fields of view counted from 0 lose half of the rows, and give the other half the wrong unit."""
        for part in self._parts:
            if part.stranger is not None and not part.warned and "unit" not in columns:
                part.warned = True
                known = ", ".join(label for label in part.labels if "{" not in label)
                warnings.warn(
                    f"{origin}: `{part.column}` has the value {part.stranger!r}, but the instrument knows "
                    f"{known}. If the table counts from another start, its other rows go to the wrong "
                    "units: renumber the column.",
                    StreamcalWarning,
                    stacklevel=2,
                )

    def _keys(self, columns: Columns, lengths: Array | None) -> Array:
        """One integer a row that holds the code of every part, after the length if a part is inferred."""
        if not any(part.is_in(columns) for part in self._parts):
            others = ", ".join(f"`{part.column}`" for part in self._parts)
            raise columns.missing("unit", f"nor {others} in its place" if others else "which names the unit")
        keys = np.zeros(columns.n_rows, np.int64)
        for part in self._parts:
            if part.is_in(columns) or part.missing == "omit":
                continue
            if part.missing == "error" or lengths is None:
                raise columns.missing(part.column, "which names the unit where there is no `unit`")
            keys = np.minimum(lengths, MAX_SAMPLES + 1)
        for part in self._parts:
            keys = keys * part.radix + (part.codes(columns) if part.is_in(columns) else _NONE)
        return keys

    def _identify_parts(self, key: int) -> int:
        choices: list[dict[str, str]] = [{}]
        for part in reversed(self._parts):
            key, code = divmod(key, part.radix)
            if code >= _FIRST_LABEL:
                choices = [{part.column: part.labels[code - _FIRST_LABEL], **rest} for rest in choices]
            elif code == _NONE and part.missing == "infer":
                choices = [{part.column: label, **rest} for label in part.labels for rest in choices]
            elif code == _UNKNOWN or part.missing == "error":
                return -Reason.UNKNOWN_UNIT
        found = [self._table.find(self._name(labels)) for labels in choices]
        if len(found) > 1:
            size = key  # what the parts leave of it
            fitting = [unit for unit in found if isinstance(unit, Unit) and unit.spec.geometry.size == size]
            if len(fitting) != 1:
                return -(Reason.GATED_1D if not fitting and Reason.GATED_1D in found else Reason.UNKNOWN_UNIT)
            return self._table.identify(fitting[0])
        return self._table.identify(found[0])

    def _name(self, labels: dict[str, str]) -> str:
        name = self._separator.join(labels.values())
        for part in self._parts:
            name = name.replace(f"{{{part.column}}}", labels.get(part.column, "").removeprefix(part.prefix))
        return name

    def _identify_gated(self, key: int) -> int:
        """The name of a 1D unit does not say which gate was used, but a `gate` column beside it does."""
        assert self._gate is not None
        unit_id, code = divmod(key, self._gate.radix)
        if unit_id < 0 or code < _FIRST_LABEL:
            return unit_id
        found = through_gate(self._table.units[unit_id], self._gate.labels[code - _FIRST_LABEL])
        return -Reason.GATED_1D if found is Reason.GATED_1D else unit_id
