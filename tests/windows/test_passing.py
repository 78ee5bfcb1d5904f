"""Columns that we only pass through never stop a run."""

import ctypes

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest

import streamcal
from streamcal import StreamcalWarning
from tests.helpers import LSF, simulated, stream_bytes, with_values

TABLE = simulated(LSF, 30, (4400, 4401))
BAD = [3, 4, 17]
TABLE = with_values(TABLE, time=np.where(np.isin(np.arange(30), BAD), np.nan, TABLE["time"]))
TEXTS = [f"a text too long to lie inline {row // 2}" for row in range(30)]
VIEW = pa.string_view()
RUNS = pa.array(range(2, 31, 2), pa.int32())
COLUMNS = {
    "runs": pc.run_end_encode(pa.array(TEXTS)),
    "runs of views": pa.RunEndEncodedArray.from_arrays(RUNS, pa.array(TEXTS[::2], VIEW)),
    "list of views": pa.array([[text, None] for text in TEXTS], pa.large_list(VIEW)),
    "struct of views": pa.array([{"a": [text]} for text in TEXTS], pa.struct({"a": pa.list_(VIEW)})),
    "struct of runs": pa.StructArray.from_arrays([pc.run_end_encode(pa.array(TEXTS))], ["a"]),
    "map": pa.array([[(text, 1)] for text in TEXTS], pa.map_(pa.string(), pa.int8())),
}


def rejected(table, function, tmp_path, suffix):
    (path := tmp_path / "in.arrows").write_bytes(stream_bytes(table, 16))
    counts = function(path, tmp_path / "cal", rejects=(output := tmp_path / f"out{suffix}"))
    assert counts.read == 30 and counts.rejected["bad_time"] == 3
    found = (
        pq.read_table(output) if suffix == ".parquet" else pa.ipc.open_stream(output.read_bytes()).read_all()
    )
    return [row for row in found.to_pylist() if row["reason"] == "bad_time"]


@pytest.mark.parametrize(("function", "suffix"), [(streamcal.run, ".parquet"), (streamcal.replay, ".arrows")])
def test_rejects_keep_encoded_and_nested_columns(function, suffix, tmp_path):
    table = pa.table({**dict(zip(TABLE.column_names, TABLE.columns, strict=True)), **COLUMNS})
    rows = rejected(table, function, tmp_path, suffix)
    for name, column in COLUMNS.items():
        assert [row[name] for row in rows] == [column.to_pylist()[row] for row in BAD], name


def with_day_time_interval(table):
    """pyarrow cannot make this type, so the format of an exported int64 column is changed to it."""
    batch = table.append_column("old", pa.array(range(30))).to_batches()[0]
    schema, array, form = (
        (ctypes.c_void_p * 9)(),
        (ctypes.c_void_p * 10)(),
        ctypes.create_string_buffer(b"tiD"),
    )
    batch._export_to_c(ctypes.addressof(array), ctypes.addressof(schema))
    children = ctypes.cast(schema[5], ctypes.POINTER(ctypes.POINTER(ctypes.c_void_p)))
    children[batch.num_columns - 1][0] = ctypes.addressof(form)
    return pa.Table.from_batches([pa.RecordBatch._import_from_c(*map(ctypes.addressof, (array, schema)))])


def test_a_column_that_cannot_be_written_is_left_out_with_a_word(tmp_path):
    table = with_day_time_interval(TABLE.append_column("span", pa.array([pa.MonthDayNano([1, 2, 3])] * 30)))
    with pytest.warns(StreamcalWarning, match="leaves out") as caught:
        rows = rejected(table, streamcal.run, tmp_path, ".parquet")
    assert len(rows) == 3 and rows[0].keys() == {*TABLE.column_names, "reason"}
    assert all(any(f" {name}, " in str(one.message) for one in caught) for name in ("old", "span"))


def test_a_stream_in_the_framing_before_arrow_0_15_is_read(tmp_path):
    options = pa.ipc.IpcWriteOptions(use_legacy_format=True, metadata_version=pa.ipc.MetadataVersion.V4)
    with pa.OSFile(str(tmp_path / "old"), "wb") as file:
        for part in (TABLE[:10], TABLE[10:]):
            with pa.ipc.new_stream(file, TABLE.schema, options=options) as writer:
                writer.write_table(part)
    assert (tmp_path / "old").read_bytes()[0] != 255
    assert streamcal.run(tmp_path / "old", tmp_path / "cal").read == 30
