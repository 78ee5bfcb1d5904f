"""Replays from windows: order, size, selection and the account."""

import subprocess
import sys

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from streamcal import Store
from streamcal.archive import inputs, scatter, sorting
from streamcal.screening import reducer
from streamcal.solving.triangle import Triangle
from streamcal.store import partials
from streamcal.windows import Piece, parquet
from tests.archive.tools import (
    BORROWER,
    OTHER,
    UNIT,
    assert_close,
    assert_same,
    between,
    cli,
    replay,
    rows,
    saved,
    shuffled,
    windows,
    with_column,
)


@pytest.fixture
def cramped(monkeypatch):
    """Small buffers, so that a small table takes the paths of a huge one."""
    monkeypatch.setattr(parquet, "BATCH_ROWS", 100)
    monkeypatch.setattr(inputs, "_SHARE_ROWS", 300)
    monkeypatch.setattr(scatter, "_RUN_BYTES", 20_000)
    monkeypatch.setattr(sorting, "_BUCKET_BYTES", 16_000)


def test_order_files_threads_and_buffers_leave_no_trace(table, undisturbed, tmp_path, cramped):
    mixed, folder = shuffled(table), tmp_path / "archive"
    folder.mkdir()
    saved(mixed[:700], folder / "b.parquet", row_group_size=50)
    with pa.ipc.new_file(folder / "a.arrow", mixed.schema) as writer:
        writer.write_table(mixed[700:], 64)
    replay(tmp_path / "cal", folder, "--threads", 3)
    assert_same(tmp_path / "cal", undisturbed)
    assert not list((tmp_path / "cal").glob("_*"))


def test_a_pipe_is_spooled(table, undisturbed, tmp_path):
    mixed, sink = shuffled(table), pa.BufferOutputStream()
    for part in (mixed[:500], mixed[500:].drop_columns("magnitude")):
        with pa.ipc.new_stream(sink, part.schema) as writer:
            writer.write_table(part, 200)
    command = [sys.executable, "-m", "streamcal", "replay", "-", "--store", tmp_path / "cal", "-o", "-"]
    done = subprocess.run(command, input=sink.getvalue().to_pybytes(), capture_output=True, check=True)
    assert_same(tmp_path / "cal", undisturbed)
    written = pa.ipc.open_stream(done.stdout).read_all()
    assert written.sort_by([("unit", "ascending"), ("start", "ascending")]).equals(rows(undisturbed))


@pytest.mark.parametrize("options", [[], ["--cell-cap", 8], ["--fold", "condensed"]])
def test_partials_counts_and_rejects_equal_a_live_runs(options, tmp_path, monkeypatch, cramped):
    monkeypatch.setitem(reducer._BLOCK_WINDOWS, "lsf", 100)
    table = windows(revolutions=(4400, 4402), count=650, reserved=0.1, spoilt=0.1)
    table = with_column(table, "nu_eff", np.where(np.arange(len(table)) % 50, table["nu_eff"], np.nan))
    for command, order in (("run", table), ("replay", shuffled(table))):
        source = saved(order, tmp_path / f"{command}.parquet", row_group_size=100)
        rejects = ["--rejects", tmp_path / f"{command}-rejects.parquet"]
        cli(command, source, "--store", tmp_path / command, "--keep-partials", *rejects, *options)

    live, again = (sorted((tmp_path / name).glob("partials/*/*.npz")) for name in ("run", "replay"))
    assert len(live) == len(again) == 2
    for pair in zip(live, again, strict=True):
        assert partials.read_record(pair[0]) == partials.read_record(pair[1])
        one, other = (Triangle.unpack(partials.read_triangle(path)).matrix for path in pair)
        scales = np.outer(*[np.linalg.norm(one, axis=0)] * 2)
        np.testing.assert_allclose(one.T @ one / scales, other.T @ other / scales, atol=1e-10)

    counts = Store(tmp_path / "replay").counts
    assert counts == Store(tmp_path / "run").counts and len(counts.rejected) >= 2
    live, again = (
        pq.read_table(tmp_path / f"{name}-rejects.parquet", columns=["time", "reason"]).sort_by("time")
        for name in ("run", "replay")
    )
    assert live.equals(again) and len(again) == counts.rejected.total()

    # The last interval has nothing after it, so there the two must agree in every column.
    live, again = (Store(tmp_path / name).solution(UNIT) for name in ("run", "replay"))
    assert_close(rows(tmp_path / "run")[1:2], rows(tmp_path / "replay")[1:2])
    assert again.reserved_chi2 == pytest.approx(live.reserved_chi2)


def test_windows_that_share_one_time_are_still_sorted_in_small_chunks(tmp_path, monkeypatch, cramped):
    table = with_column(windows(revolutions=(4400, 4401), count=1500), "time", np.full(1500, 4400.5))
    sizes, in_time_order = [], sorting.in_time_order
    monkeypatch.setattr(sorting, "in_time_order", lambda one: sizes.append(len(one)) or in_time_order(one))
    replay(tmp_path / "cal", saved(table, tmp_path / "in.parquet"))
    assert sum(sizes) == 1500 and max(sizes) < 250


def test_only_some_files_may_have_variances(table, undisturbed, tmp_path):
    nulls = pa.nulls(600, pa.list_(pa.float32()))
    some = with_column(table[:600], "variance", nulls)
    replay(tmp_path / "cal", saved(some, tmp_path / "a.parquet"), saved(table[600:], tmp_path / "b.parquet"))
    assert_same(tmp_path / "cal", undisturbed)


def test_a_range_takes_whole_intervals_and_skips_the_row_groups_outside(
    table, tmp_path, monkeypatch, cramped
):
    times = table["time"].to_numpy().copy()
    times[[5, 600]] = np.nan
    table = with_column(table, "time", times)
    inside = between(table, 4401, 4403)
    replay(tmp_path / "alone", saved(inside, tmp_path / "inside.parquet"))

    read, batches = [], Piece.batches
    monkeypatch.setattr(Piece, "batches", lambda piece: read.append(piece.first_row) or batches(piece))
    renamed = saved(table.rename_columns({"time": "obmt"}), tmp_path / "all.parquet", row_group_size=200)
    said = replay(tmp_path / "cal", renamed, "--from", 4401.5, "--to", 4402.2, "--column", "time=obmt")
    assert read == [200, 400, 600, 800] and "from 4401 up to 4403" in said
    assert_same(tmp_path / "cal", tmp_path / "alone")
    counts = Store(tmp_path / "cal").counts
    assert len(inside) == counts.read == counts.used + counts.reserved + counts.rejected.total()


def test_a_borrower_is_selected_with_its_lender(archive, undisturbed, tmp_path):
    replay(tmp_path / "cal", archive, "--units", "FOV1-*-WC2")
    assert set(rows(tmp_path / "cal")["unit"].to_pylist()) == {UNIT, BORROWER}
    assert rows(tmp_path / "cal").equals(rows(undisturbed)[:8])
    assert Store(tmp_path / "cal").counts.read == 600


@pytest.mark.parametrize(
    ("options", "status", "words"),
    [
        (["--from", 5000], 1, "has no windows from 5000"),
        (["--units", "FOV3*"], 1, "matches no unit"),
        (["--units", OTHER.replace("ROW2", "ROW3")], 1, "has no windows of FOV2-ROW3"),
        (["--column", "nu_eff=mu"], 1, "windows.parquet"),
        (["--from", 2, "--to", 1], 2, "must be numbers that rise"),
        (["--to", "nan"], 2, "must be numbers that rise"),
        (["--time-constant", "nan"], 1, "time_constant"),
        (["--partials-from", "other"], 2, "not both"),
    ],
)
def test_mistakes_are_explained_and_publish_nothing(options, status, words, archive, tmp_path):
    assert words in replay(tmp_path / "cal", archive, *options, status=status)
    assert not list(tmp_path.glob("cal/solutions/*"))
