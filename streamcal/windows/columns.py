"""Find our columns among those of a table, and read the ones that hold one value a row."""

import functools
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamcal.arrays import Array, Floats
from streamcal.errors import StreamcalError
from streamcal.instrument.schema import suggestion


def matching(name: str, names: Sequence[str]) -> list[int]:
    """The positions of `name`, or failing that of its spellings in another case or with stray spaces."""
    exact = [index for index, other in enumerate(names) if other == name]
    return exact or [index for index, other in enumerate(names) if _folded(other) == _folded(name)]


@functools.lru_cache(maxsize=1024)
def _folded(name: str) -> str:
    return "_".join(name.lstrip("\ufeff").casefold().split())


def is_encoded(kind: pa.DataType) -> bool:
    return isinstance(kind, pa.BaseExtensionType | pa.DictionaryType | pa.RunEndEncodedType)


def plain(array: pa.Array) -> pa.Array:
    """The same values without extension type, dictionary or run-end encoding."""
    while is_encoded(array.type):
        if isinstance(array, pa.ExtensionArray):
            array = array.storage
        elif isinstance(array, pa.DictionaryArray):
            array = without_views(array.dictionary).take(array.indices)
        else:
            array = pc.run_end_decode(array)
    return array


def without_views(array: pa.Array) -> pa.Array:
    """Few of Arrow's kernels take the view types that polars writes."""
    if pa.types.is_string_view(array.type):
        return array.cast(pa.large_string())
    return array.cast(pa.large_binary()) if pa.types.is_binary_view(array.type) else array


def to_numbers(array: pa.Array) -> Array | None:
    """A NumPy array with NaN for null, without a copy where possible. None if these are not numbers."""
    kind = array.type
    if not (pa.types.is_floating(kind) or pa.types.is_integer(kind)):
        if is_encoded(kind):
            return to_numbers(plain(array))
        if not (pa.types.is_decimal(kind) or pa.types.is_boolean(kind) or pa.types.is_null(kind)):
            return None
        array = array.cast(pa.float64())
    values: Array = array.to_numpy(zero_copy_only=False)
    return values


class Layout:
    """Where our columns are in one schema. Working this out once a schema keeps small batches cheap."""

    def __init__(self, schema: pa.Schema, ours: Iterable[str], renames: Mapping[str, str]) -> None:
        self.schema = schema
        self.names: list[str] = schema.names
        self.positions: dict[str, int] = {}
        self.masks: dict[str, int] = {}
        claimed = {index for theirs in renames.values() for index in matching(theirs, self.names)}
        for name in ours:
            theirs = renames.get(name, name)
            found = matching(theirs, self.names)
            if name not in renames:
                # With --column flux=background, that column is a flux and nothing else.
                found = [index for index in found if index not in claimed]
            elif not found:
                raise StreamcalError(
                    f"--column {name}={theirs} names a column that is not there. "
                    f"{suggestion(theirs, self.names)}"
                )
            if len(found) > 1:
                both = " and ".join(f"`{self.names[index]}`" for index in found)
                raise StreamcalError(
                    f"columns {both} could each be `{name}`. Drop one, or choose with --column {name}=NAME."
                )
            if found:
                self.positions[name] = found[0]
                # astropy keeps a mask beside its column, and leaves the masked numbers in place.
                for index in matching(f"{self.names[found[0]].strip()}.mask", self.names):
                    self.masks[name] = index


class Columns:
    """One batch, read through its layout. Errors name the column; the decoder adds the file."""

    def __init__(self, batch: pa.RecordBatch, layout: Layout) -> None:
        self.batch = batch
        self.layout = layout
        self.n_rows: int = batch.num_rows

    def __contains__(self, name: str) -> bool:
        return name in self.layout.positions

    def array(self, name: str) -> pa.Array:
        return self.batch.column(self.layout.positions[name])

    def mask(self, name: str) -> Array | None:
        """The rows that a `.mask` column hides."""
        if name not in self.layout.masks:
            return None
        values = to_numbers(self.batch.column(self.layout.masks[name]))
        if values is None:
            raise self.wrong_mask(name)
        return values > 0

    def numbers(self, name: str) -> Floats:
        """Float64, with NaN for what is null or masked. It may be the batch's own read-only memory."""
        array = self.array(name)
        if (values := to_numbers(array)) is None:
            if pa.types.is_temporal(array.type):
                raise self.wrong_type(name, "a plain number", "Convert it to the instrument's `time.unit`")
            raise self.wrong_type(name, "one number a row")
        values = values.astype(np.float64, copy=False)
        return values if (mask := self.mask(name)) is None else np.where(mask, np.nan, values)

    def bits(self, name: str, low: int, high: int) -> tuple[Array, Array]:
        """The number in these bits of an identifier, and the rows that have none."""
        array = plain(self.array(name))
        if to_numbers(array.slice(0, 0)) is None or array.type in (pa.float16(), pa.float32()):
            raise self.wrong_type(name, "a 64-bit integer")
        packed = array.cast(pa.int64(), safe=False).fill_null(0).to_numpy()
        return (packed >> low) & ((1 << max(high - low + 1, 0)) - 1), ~(np.abs(self.numbers(name)) < 2.0**64)

    def nulls(self, name: str) -> Array:
        """The rows that have no value, as opposed to a NaN."""
        nulls: Array = plain(self.array(name)).is_null().to_numpy(zero_copy_only=False)
        return nulls if (mask := self.mask(name)) is None else nulls | mask

    def flags(self, name: str) -> Array:
        """A column of true and false, or of 1 and 0. Null, or no such column, is false."""
        if name not in self:
            return np.zeros(self.n_rows, bool)
        array = self.array(name)
        if pa.types.is_boolean(array.type) and not array.null_count and name not in self.layout.masks:
            flags: Array = array.to_numpy(zero_copy_only=False)
            return flags
        if to_numbers(array.slice(0, 0)) is None:
            raise self.wrong_type(name, "true or false")
        return np.abs(self.numbers(name)) > 0

    def missing(self, name: str, why: str) -> StreamcalError:
        used = set(self.layout.positions.values())
        others = [other for index, other in enumerate(self.layout.names) if index not in used]
        hint = suggestion(name, others).replace("Known:", "Its other columns:") if others else ""
        return StreamcalError(
            f"no column `{name}`, {why}. Add it, or name another with --column {name}=NAME. {hint}".rstrip()
        )

    def wrong_type(self, name: str, wanted: str, cure: str = "Convert it") -> StreamcalError:
        field = self.layout.schema.field(self.layout.positions[name])
        return StreamcalError(
            f"column `{field.name}` is {field.type}, but `{name}` must be {wanted}. "
            f"{cure}, or name another column with --column {name}=NAME."
        )

    def wrong_mask(self, name: str) -> StreamcalError:
        mask = self.layout.names[self.layout.masks[name]]
        return StreamcalError(
            f"column `{mask}` must hold true or false for each value of `{name}`. Correct it, or drop it."
        )
