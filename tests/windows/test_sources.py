"""Files, folders and pipes."""

import gzip
import os
import pickle
import subprocess
import sys
import threading
import time

import duckdb
import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyarrow import feather

from streamcal.errors import StreamcalError, StreamcalWarning
from streamcal.windows import as_batches, find_sources
from tests.windows.tables import mixed, outcome, read, stream_bytes, table

CLEAN = outcome(mixed())
WRITERS = {
    "parquet": lambda data, path: pq.write_table(data, path, row_group_size=5),
    "ipc-file": lambda data, path: feather.write_feather(data, path, chunksize=5),
    "ipc-stream": lambda data, path: path.write_bytes(stream_bytes(data, 5)),
}
needs_fifo = pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="no FIFOs here")


@pytest.fixture
def fifo(tmp_path):
    os.mkfifo(tmp_path / "fifo")
    return tmp_path / "fifo"


def feed(fifo, data):
    threading.Thread(target=fifo.write_bytes, args=[data], daemon=True).start()


@pytest.mark.parametrize("write", WRITERS.values(), ids=WRITERS)
def test_the_format_is_told_from_the_content_and_rows_can_be_skipped(write, tmp_path):
    write(mixed(), tmp_path / "w.csv")
    (source,) = find_sources([tmp_path / "w.csv"])
    assert source.path == tmp_path / "w.csv" and source.n_rows in (12, None)
    for skip in (0, 3, 5, 11, 12, 99):
        assert outcome(source.batches(skip)) == CLEAN[skip:]
    assert outcome(batch for piece in source.pieces() for batch in piece.batches()) == CLEAN


def test_a_folder_is_read_in_natural_order_without_its_strays(tmp_path):
    for index in range(12):
        pq.write_table(mixed().slice(index, 1), tmp_path / f"part-{index}.parquet")
    for name in ("_SUCCESS", ".part-1.parquet.crc", "README.md"):
        (tmp_path / name).write_text("not windows")
    (tmp_path / "cal" / "solutions").mkdir(parents=True)
    pq.write_table(table(), tmp_path / "cal" / "solutions" / "0.parquet")
    (tmp_path / "cal" / "store.json").write_text("{}")
    (tmp_path / "loop").symlink_to(tmp_path)
    with pytest.warns(StreamcalWarning, match="passed over 2 .*README.md"):
        assert outcome(read(tmp_path)) == CLEAN
    with pytest.raises(StreamcalError, match="is a streamcal store"):
        find_sources([tmp_path / "cal"])


@pytest.mark.parametrize("writer", ["pyarrow", "polars", "duckdb"])
def test_hive_partitions_become_columns(writer, tmp_path):
    keys = ["unit", "reserved", "nu_eff"]
    if writer == "pyarrow":
        pq.write_to_dataset(mixed(), tmp_path / "w", keys)
    elif writer == "polars":
        pl.from_arrow(mixed()).write_parquet(tmp_path / "w", partition_by=keys)
    else:
        duckdb.connect().from_arrow(mixed()).write_parquet(str(tmp_path / "w"), partition_by=keys)
    pieces = [piece for source in find_sources([tmp_path / "w"]) for piece in source.pieces()]
    assert sorted(outcome(piece.batches() for piece in pickle.loads(pickle.dumps(pieces)))) == sorted(CLEAN)


def test_pieces_know_their_rows_and_times(tmp_path):
    data = pa.table({"Time": np.arange(100_000.0), "other": pa.nulls(100_000, pa.float64())})
    pq.write_table(data, tmp_path / "w", row_group_size=10_000)
    (source,) = find_sources([tmp_path / "w"])
    pieces = pickle.loads(pickle.dumps(source.pieces()))
    assert [(piece.first_row, piece.n_rows) for piece in pieces] == [
        (0, 40000),
        (40000, 40000),
        (80000, 20000),
    ]
    assert pieces[1].time_range("time") == (40000, 79999)
    assert pieces[1].time_range("other") is None and pieces[1].time_range("absent") is None
    assert pa.Table.from_batches(pieces[1].batches()) == data.slice(40000, 40000)
    assert pa.Table.from_batches(source.batches(skip=85_000)) == data.slice(85_000)


def test_memory_stays_flat_in_a_file_that_is_one_row_group(tmp_path):
    samples = np.random.default_rng(0).random((60_000, 216), np.float32)  # 52 MB
    data = pa.Table.from_batches(as_batches({"samples": samples}))
    pq.write_table(data, tmp_path / "w", use_dictionary=False, compression="none")
    assert pq.read_metadata(tmp_path / "w").num_row_groups == 1
    before = pa.total_allocated_bytes()
    assert (
        max(pa.total_allocated_bytes() for _ in find_sources([tmp_path / "w"])[0].batches()) - before < 16e6
    )


def test_batches_stay_small_where_the_file_is_far_smaller_than_its_rows(tmp_path):
    pq.write_table(
        pa.table(next(as_batches({"samples": np.zeros((1000, 441))}))).take([0] * 6000), tmp_path / "w"
    )
    assert max(batch.nbytes for batch in read(tmp_path / "w")) < 6e6


def test_empty_inputs_give_no_rows(tmp_path):
    for name, write in WRITERS.items():
        write(mixed().slice(0, 0), tmp_path / name)
    assert outcome(read(tmp_path)) == []
    (tmp_path / "nothing").touch()
    with pytest.warns(StreamcalWarning, match="nothing is empty"):
        assert read(tmp_path / "nothing") == []


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"unit,time,samples\n", "looks like text, such as CSV"),
        ("unit;time".encode("utf-16"), "looks like text"),
        (b"SIMPLE  =    T", "is FITS.*streamcal extract"),
        (gzip.compress(b"PAR1", mtime=0), "is compressed"),
        (bytes(range(16)), "neither Parquet nor Arrow"),
        (b"PAR1 and then the copy stopped", "damaged or incomplete"),
        (b"ARROW1\0\0 and then the copy stopped", "damaged or incomplete"),
    ],
)
def test_other_files_get_a_pointer(content, message, tmp_path):
    (tmp_path / "w.parquet").write_bytes(content)
    for name in (tmp_path, tmp_path / "w.parquet"):
        with pytest.raises(StreamcalError, match=rf"w\.parquet .*{message}"):
            read(name)


def test_wrong_paths_are_named(tmp_path):
    with pytest.raises(StreamcalError, match="absent cannot be read: No such file"):
        find_sources([tmp_path / "absent"])
    with pytest.raises(StreamcalError, match="holds no Parquet or Arrow files"):
        find_sources([tmp_path])
    pq.write_table(table(), tmp_path / "w")
    with pytest.warns(StreamcalWarning, match="twice"):
        find_sources([tmp_path, tmp_path / "w"])


def test_streams_joined_by_cat_are_all_read(tmp_path):
    other = mixed().slice(7).set_column(0, "unit", mixed()["unit"].slice(7).dictionary_encode())
    (tmp_path / "w").write_bytes(stream_bytes(mixed().slice(0, 7), 3) + stream_bytes(other))
    assert outcome(read(tmp_path / "w")) == CLEAN


@pytest.mark.parametrize("missing", [2, 4, 6, 9, 500])
def test_a_cut_stream_gives_its_whole_batches_and_then_an_error(missing, tmp_path):
    (tmp_path / "w").write_bytes(stream_bytes(mixed(), 5)[:-missing])
    batches, n_rows = [], 10 if missing > 8 else 12
    with pytest.raises(StreamcalError, match=f"cut off inside a message, after {n_rows} whole rows"):
        batches.extend(find_sources([tmp_path / "w"])[0].batches())
    assert outcome(batches) == CLEAN[:n_rows]


def test_a_stream_without_its_marker_warns_and_trailing_text_is_an_error(tmp_path):
    (tmp_path / "w").write_bytes(stream_bytes(mixed(), 5)[:-8])
    with pytest.warns(StreamcalWarning, match="12 rows without its end marker"):
        assert outcome(read(tmp_path / "w")) == CLEAN
    (tmp_path / "w").write_bytes(stream_bytes(mixed()) + b"Done.\n")
    with pytest.raises(StreamcalError, match="not another stream"):
        read(tmp_path / "w")


@pytest.mark.filterwarnings("ignore::streamcal.errors.StreamcalWarning")
@pytest.mark.parametrize("write", WRITERS.values(), ids=WRITERS)
def test_damage_gives_rows_or_a_message(write, tmp_path):
    write(table(), tmp_path / "w")
    whole, rng, n_refused = (tmp_path / "w").read_bytes(), np.random.default_rng(1), 0
    for start in rng.integers(0, len(whole) - 4, 100):
        (tmp_path / "w").write_bytes(whole[:start] + rng.bytes(4) + whole[start + 4 :])
        try:
            for piece in find_sources([tmp_path / "w"])[0].pieces():
                piece.time_range("time")
                outcome(piece.batches())
        except StreamcalError:
            n_refused += 1
    assert n_refused > 10


@needs_fifo
@pytest.mark.parametrize("write", WRITERS.values(), ids=WRITERS)
def test_every_format_through_a_fifo(write, fifo, tmp_path):
    write(mixed(), tmp_path / "w")
    (source,) = find_sources([fifo])
    feed(fifo, (tmp_path / "w").read_bytes())
    assert outcome(source.batches(skip=1)) == CLEAN[1:]
    assert source.path is None
    with pytest.raises(StreamcalError, match="only once"):
        source.pieces()


@needs_fifo
def test_parquet_files_joined_by_cat_are_refused(fifo, tmp_path):
    pq.write_table(mixed(), tmp_path / "w")
    feed(fifo, (tmp_path / "w").read_bytes() * 2)
    with pytest.raises(StreamcalError, match="several files joined"):
        read(fifo)


@needs_fifo
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("has_writer", [False, True])
def test_a_live_pipe_yields_at_once_and_stops_while_silent(has_writer, fifo):
    stop = threading.Event()
    batches = find_sources([fifo])[0].batches(stop=stop)
    if has_writer:
        descriptor = os.open(fifo, os.O_RDWR)
        os.write(descriptor, stream_bytes(table())[:-8] + b"\xff\xff")
        assert next(batches).num_rows == 12
    threading.Timer(0.05, stop.set).start()
    start = time.monotonic()
    assert list(batches) == []
    assert stop.is_set() and time.monotonic() - start < 5
    if has_writer:
        os.close(descriptor)


@needs_fifo
@pytest.mark.parametrize("name", ["-", "/dev/stdin"])
def test_standard_input_to_standard_output(name):
    script = (
        "from streamcal.windows import TableWriter, find_sources\n"
        "with TableWriter('-') as writer:\n"
        f"    for batch in find_sources([{name!r}])[0].batches(): writer.write(batch)"
    )
    done = subprocess.run([sys.executable, "-c", script], input=stream_bytes(mixed(), 5), capture_output=True)
    assert (done.returncode, done.stderr) == (0, b"")
    assert pa.ipc.open_stream(done.stdout).read_all() == mixed()
