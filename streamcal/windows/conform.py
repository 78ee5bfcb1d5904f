"""Make batches from different writers fit one schema."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamcal.windows.columns import plain, without_views
from streamcal.windows.lists import LIST_TYPES


def output_schema(schema: pa.Schema, dictionaries: bool, mixed: bool) -> pa.Schema:
    """The schema of a first batch, loosened where later batches are likely to need it."""
    fields = [
        field.with_type(_loosened(field.type, dictionaries, mixed)).with_nullable(True) for field in schema
    ]
    # astropy refuses a file with columns that its own header does not list.
    metadata = {key: value for key, value in (schema.metadata or {}).items() if key != b"table_meta_yaml"}
    return pa.schema(fields, metadata or None)


def _loosened(kind: pa.DataType, dictionaries: bool, mixed: bool) -> pa.DataType:
    if isinstance(kind, pa.DictionaryType):
        values = _loosened(kind.value_type, False, mixed)
        return pa.dictionary(pa.int32(), values) if dictionaries else values
    if isinstance(kind, pa.RunEndEncodedType):
        return _loosened(kind.value_type, False, mixed)
    if pa.types.is_string_view(kind) or pa.types.is_binary_view(kind):
        return pa.large_string() if pa.types.is_string_view(kind) else pa.large_binary()
    if mixed and isinstance(kind, pa.FixedShapeTensorType):
        return pa.list_(kind.value_type)
    if isinstance(kind, pa.ListViewType | pa.LargeListViewType) or (mixed and isinstance(kind, LIST_TYPES)):
        return pa.list_(_loosened(kind.value_type, False, mixed))
    if isinstance(kind, pa.StructType):
        return pa.struct([field.with_type(_loosened(field.type, dictionaries, False)) for field in kind])
    if isinstance(kind, pa.MapType):
        key, item = (_loosened(part, dictionaries, False) for part in (kind.key_type, kind.item_type))
        return kind if (key, item) == (kind.key_type, kind.item_type) else pa.map_(key, item)
    if (
        isinstance(kind, LIST_TYPES)
        and (inner := _loosened(kind.value_type, dictionaries, False)) != kind.value_type
    ):
        return pa.large_list(inner)
    return kind


def conformed(array: pa.Array, kind: pa.DataType) -> pa.Array:
    """The same values as another type. Raises an ArrowException where they do not fit it."""
    if array.type == kind:
        return array
    if array.null_count == len(array):
        return pa.nulls(len(array), kind)
    if isinstance(kind, pa.DictionaryType):
        return conformed(array, kind.value_type).dictionary_encode()
    if isinstance(kind, pa.BaseExtensionType):
        return pa.ExtensionArray.from_storage(kind, conformed(array, kind.storage_type))
    array = _plain_lists(array)
    if (
        isinstance(array.type, pa.StructType)
        and isinstance(kind, pa.StructType)
        and array.type.names == kind.names
    ):
        children = [conformed(child, field.type) for child, field in zip(array.flatten(), kind, strict=True)]
        return pa.StructArray.from_arrays(children, fields=list(kind), mask=array.is_null())
    if isinstance(array.type, LIST_TYPES) and isinstance(kind, LIST_TYPES) and not pa.types.is_map(kind):
        lengths = pc.list_value_length(array).fill_null(0).to_numpy()
        offsets, values = np.concatenate([[0], lengths.cumsum()]), array.flatten()
        if isinstance(values.type, LIST_TYPES) and not isinstance(kind.value_type, LIST_TYPES):
            inner = pc.list_value_length(values).fill_null(0).to_numpy()
            offsets, values = np.concatenate([[0], inner.cumsum()])[offsets], values.flatten()
        values = conformed(values, kind.value_type)
        array = pa.LargeListArray.from_arrays(pa.array(offsets, pa.int64()), values, mask=array.is_null())
    # An integer too large for a float's mantissa is rounded, as a float64 is on its way to float32.
    return array.cast(kind, safe=not pa.types.is_floating(kind))


def _plain_lists(array: pa.Array) -> pa.Array:
    if isinstance(array, pa.RunEndEncodedArray):  # Arrow decodes only the plainest types of values
        runs = np.searchsorted(array.run_ends.to_numpy(), np.arange(len(array)) + array.offset, side="right")
        array = without_views(array.values).take(runs)
    kind, array = array.type, without_views(plain(array))
    if isinstance(kind, pa.FixedShapeTensorType) and kind.permutation == [1, 0]:
        order = np.arange(len(array.values)).reshape(-1, *kind.shape).transpose(0, 2, 1).ravel()
        turned = pa.FixedSizeListArray.from_arrays(array.values.take(order), array.type.list_size)
        return turned.take(pa.array(np.arange(len(array)) + array.offset, mask=np.asarray(array.is_null())))
    return array
