"""Outputs are whole, valid and of one schema."""

import os
import sys
from types import SimpleNamespace

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from astropy.table import Table

from streamcal.errors import StreamcalError, StreamcalWarning
from streamcal.windows import TableWriter, as_batches, list_column
from tests.windows.tables import LSF, PSF, columns, mixed, outcome, read, table

READERS = {
    "w.parquet": pq.read_table,
    "w.out": pq.read_table,
    "w.arrow": lambda path: pa.ipc.open_file(path).read_all(),
    "w.FEATHER": lambda path: pa.ipc.open_file(path).read_all(),
    "w.arrows": lambda path: pa.ipc.open_stream(path).read_all(),
}


def write(path, *tables, **options):
    with TableWriter(path, **options) as writer:
        for batch in as_batches(tables):
            writer.write(batch)


@pytest.mark.parametrize("name", READERS)
def test_batches_from_different_writers_make_one_file(name, tmp_path):
    first = table().set_column(
        0, "unit", pa.DictionaryArray.from_arrays(pa.array([0] * 12, pa.int8()), [LSF])
    )
    cube = columns(unit=PSF)["samples"].reshape(12, 18, 12)
    turned = np.ascontiguousarray(cube.swapaxes(1, 2)).swapaxes(1, 2)
    tables = [
        first,
        pl.from_arrow(mixed()).cast({"unit": pl.Categorical}),
        columns(unit=PSF) | {"samples": cube},
        table(unit=PSF, samples=pa.FixedShapeTensorArray.from_numpy_ndarray(turned)).slice(2),
        table(flux=None).select(table(flux=None).column_names[::-1]),
    ]
    write(tmp_path / name, *tables)
    assert outcome(READERS[name](tmp_path / name)) == outcome(tables)
    assert list(tmp_path.iterdir()) == [tmp_path / name]


@pytest.mark.parametrize("name", READERS)
def test_an_empty_output_is_a_valid_file(name, tmp_path):
    write(tmp_path / name, schema=table().schema)
    found = READERS[name](tmp_path / name)
    assert (found.num_rows, found.column_names) == (0, table().column_names)


def test_fixed_size_lists_are_kept_unless_sizes_are_mixed(tmp_path):
    write(tmp_path / "w", columns())
    assert pq.read_schema(tmp_path / "w").field("samples").type.list_size == 18
    with pytest.raises(StreamcalError, match=r"`samples` began as fixed_size_list.*its own output"):
        write(tmp_path / "w", columns(), columns(unit=PSF))
    write(tmp_path / "w", columns(), columns(unit=PSF), mixed=True)
    assert outcome(read(tmp_path / "w")) == outcome([table(), table(unit=PSF)])


def test_a_column_that_comes_late_is_left_out_with_a_warning(tmp_path):
    with pytest.warns(StreamcalWarning, match="leaves out flux"):
        write(tmp_path / "w", table(flux=None), table())
    assert pq.read_table(tmp_path / "w").shape == (24, 11)


def test_astropy_reads_its_own_table_back_with_a_column_added(tmp_path):
    Table(columns()).write(tmp_path / "in.parquet")
    (batch,) = read(tmp_path / "in.parquet")
    write(tmp_path / "out.parquet", batch.append_column("chi2", pa.array(np.ones(12))))
    assert Table.read(tmp_path / "out.parquet")["chi2"].sum() == 12


@pytest.mark.parametrize("name", ["w.parquet", "w.arrow", "w.arrows"])
def test_a_failure_leaves_the_old_file_and_nothing_else(name, tmp_path):
    (tmp_path / name).write_text("old")
    with pytest.raises(KeyboardInterrupt), TableWriter(tmp_path / name) as writer:
        writer.write(table().to_batches()[0])
        raise KeyboardInterrupt
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [(name, "old")]


def test_a_wrong_destination_is_refused_before_any_work(tmp_path):
    with pytest.raises(StreamcalError, match="is a folder"):
        write(tmp_path)
    with pytest.raises(StreamcalError, match="cannot be written: No such file"):
        write(tmp_path / "absent" / "w.parquet")


@pytest.mark.skipif(os.name != "posix", reason="needs a pseudo-terminal")
def test_a_terminal_is_refused(monkeypatch):
    main, side = os.openpty()
    with os.fdopen(main, "rb"), os.fdopen(side, "wb") as terminal:
        monkeypatch.setattr(sys, "stdout", SimpleNamespace(buffer=terminal))
        with pytest.raises(StreamcalError, match="terminal"):
            write("-")


@pytest.mark.skipif(os.name != "posix", reason="needs a FIFO")
def test_a_fifo_gets_each_batch_at_once_and_no_end_marker_after_a_failure(tmp_path):
    os.mkfifo(tmp_path / "w.parquet")
    descriptor = os.open(tmp_path / "w.parquet", os.O_RDONLY | os.O_NONBLOCK)
    with pytest.raises(KeyboardInterrupt), TableWriter(tmp_path / "w.parquet") as writer:
        writer.write(table().to_batches()[0])
        received = os.read(descriptor, 1 << 16)
        raise KeyboardInterrupt
    assert pa.ipc.open_stream(received).read_all() == table()
    assert os.read(descriptor, 8) == b""
    os.close(descriptor)


def test_list_columns_from_rows_or_flat_values():
    values = np.arange(6).reshape(3, 2)
    assert list_column(values).to_pylist() == [[0, 1], [2, 3], [4, 5]]
    assert list_column(values, [1, 2, 2], [True, False, True]).to_pylist() == [[0], None, [4, 5]]
    assert list_column(values.ravel(), [4, 0, 2], [True, False, True]).to_pylist() == [
        [0, 1, 2, 3],
        None,
        [4, 5],
    ]
    with pytest.raises(ValueError, match="add up to 5"):
        list_column(values.ravel(), [4, 1])
