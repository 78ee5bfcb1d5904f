"""Rows that come again, in files as people save them."""

import os
import shutil
import signal
import struct
import warnings
import zlib
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import streamcal
from streamcal import StreamcalError
from streamcal.ledger import marks
from streamcal.store import manifest
from streamcal.store.reader import Reader
from tests.helpers import LSF, cli, matrix, saved, simulated, stream_bytes, with_values

SMALL = Path(__file__).parents[1] / "store" / "small.toml"
TABLE = simulated(LSF, 200, (4400, 4405)).drop_columns("truth")
A, B, C = TABLE[:400], TABLE[400:800], TABLE[800:]


def read():
    return streamcal.Store("cal").counts.read


def run(*arguments, status=0):
    return cli("run", *arguments, "--store", "cal", "--instrument", SMALL, status=status).stderr


def retyped(table):
    """Wider numbers, other lists and text, and the columns in reverse."""
    kinds = {"samples": pa.large_list(pa.float64()), "unit": pa.large_string()}
    floats = {field.name: pa.float64() for field in table.schema if pa.types.is_floating(field.type)}
    names = table.column_names[::-1]
    return pa.table({name: table[name].cast((floats | kinds).get(name, table[name].type)) for name in names})


def corrected(table, name, rows):
    values = matrix(table, name) if name == "samples" else table[name].to_numpy().copy()
    values[rows] += 0.01
    return with_values(table, **{name: values})


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = tmp_path_factory.mktemp("again")
    streamcal.run([saved(A, folder / "a"), saved(B, folder / "b")], folder / "first", instrument=SMALL)
    return folder


@pytest.fixture
def here(original, monkeypatch):
    """The files a and b, and the store that has read them."""
    monkeypatch.chdir(original)
    shutil.rmtree("cal", ignore_errors=True)
    shutil.copytree("first", "cal")
    saved(A, "a")


@pytest.mark.parametrize(
    "table",
    [
        with_values(A, note=["x"] * 400),
        with_values(A, seen=np.arange(400).astype("M8[ns]"), half=np.ones(400, np.float16)),
        with_values(A, flux_error=np.ones(400)),
        retyped(A),
    ],
    ids=["a column", "odd columns", "a column of ours", "types"],
)
def test_a_file_that_is_saved_again_holds_nothing_new(here, table):
    saved(table, "a", row_group_size=70)
    said = run("a", "b")
    assert "Nothing new" in said and "Warning" not in said and read() == 800


def test_a_copy_is_skipped_with_a_word(here):
    Path("copy").write_bytes(stream_bytes(retyped(A), 33))
    assert f"copy: 400 of its rows were already read from {Path('a').resolve()}" in run("copy")
    with pytest.warns(streamcal.StreamcalWarning, match="400 of its rows were already read"):
        assert streamcal.run(B.to_pandas(), "cal").read == 0
    assert read() == 800


def test_of_joined_files_only_the_new_rows_are_taken(here):
    assert "800 of its rows" in run(saved(pa.concat_tables([B, C[:50], A, C[50:]]), "joined"))
    streamcal.run(TABLE, "whole", instrument=SMALL)
    assert pq.read_table("cal/solutions").equals(pq.read_table("whole/solutions"))
    run(saved(pa.concat_tables([C, A]), "rejoined"))
    assert read() == 1000


def test_the_parts_of_a_split_file_are_skipped_together_also_after_an_interruption(here):
    def interrupt(stage, done, total):
        if stage.startswith("Calibrating") and done:
            os.kill(os.getpid(), signal.SIGINT)

    parts = [pa.concat_tables([C[:50], A[:1]]), A[1:333], pa.concat_tables([A[333:], C[50:]])]
    paths = [saved(part, str(number)) for number, part in enumerate(parts)]
    with pytest.raises(KeyboardInterrupt), pytest.warns(streamcal.StreamcalWarning, match="are skipped"):
        streamcal.run(paths, "cal", progress=interrupt)
    assert read() == 850
    run(*paths)
    assert read() == 1000


@pytest.mark.parametrize(
    "table",
    [
        A[1:],
        A[:-1],
        corrected(A, "source_al", 200),
        corrected(A, "time", 200),
        corrected(A, "samples", slice(None)),
        with_values(A, unit=[LSF] * 200 + ["FOV2-ROW2-AF4-WC1"] + [LSF] * 199),
    ],
    ids=["first row", "last row", "location", "time", "all samples", "unit"],
)
def test_a_changed_file_is_refused(here, table):
    said = run(saved(table, "a"), "b", status=1)
    assert "a has changed within the 400 rows" in said and "streamcal replay" in said and read() == 800


@pytest.mark.parametrize(
    "table",
    [
        A.sort_by("nu_eff"),
        A[1::2],
        pa.concat_tables([C, A[123:124]]),
        corrected(A, "source_al", slice(None)),
        with_values(A, time=A["time"].to_numpy().astype(np.float32)),
    ],
    ids=["sorted", "filtered", "one row", "corrected", "rounded times"],
)
def test_overlap_that_cannot_be_skipped_is_refused_before_anything_is_committed(here, table):
    before = Path("cal/store.json").read_bytes()
    said = run(saved(simulated(LSF, 5, (4405, 4406)), "new"), saved(table, "copy"), status=1)
    assert "copy holds rows" in said and str(Path("a").resolve()) in said and "--allow-overlap" in said
    assert Path("cal/store.json").read_bytes() == before
    run("copy", "--allow-overlap")
    assert read() == 800 + len(table)


def test_other_rows_are_taken_though_they_share_times_samples_or_a_name(here):
    other_stars = with_values(A, samples=matrix(B, "samples"))
    other_unit = with_values(A, unit=["FOV2-ROW2-AF4-WC1"] * 400)
    later = with_values(A, time=A["time"].to_numpy() + 8)
    run(saved(other_stars, "1"), saved(other_unit, "2"), saved(later, "3"), saved(C, "a"))
    assert read() == 2200


def test_files_of_one_run_are_held_against_each_other(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    saved(A, "a"), saved(TABLE[:800], "joined"), saved(A[::-1], "reversed")
    assert "reversed holds rows that are also in" in run("a", "reversed", status=1) and read() == 0
    said = cli("replay", "a", "joined", "--store", "cal", status=1).stderr
    assert f"joined holds rows that are also in {Path('a').resolve()}" in said and read() == 0
    assert streamcal.replay(["a", "joined"], "twice", instrument=SMALL, allow_overlap=True).read == 1200
    run("a", "joined", saved(B, "b"))
    assert read() == 800


def test_the_record_of_a_file_does_not_grow_with_its_rows_yet_shows_a_small_part(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = TABLE.take(np.arange(100_000) % 1000)
    table = with_values(table, time=np.linspace(4400, 4401, len(table)), reserved=np.arange(len(table)) > 50)
    run(saved(table, "large"))
    (samples,) = manifest.items(Reader("cal").manifest["samples"])
    assert len(samples.load()) <= marks.SAMPLE_ROWS + 4
    for start in range(1, 99_000, 9_973):
        run(saved(table[start : start + 400], "part"), status=1)
    for step in (2, 3, 16, 25):
        run(saved(table[1:-1:step], "part"), status=1)


def test_the_marks_that_stores_hold_never_change():
    table = pa.record_batch(
        {"unit": [LSF], "time": [4400.5], "mu": [-0.0], "samples": [[1.5, None, 3, -0.0, np.inf, -np.nan]]}
    )
    found = marks.Marker(streamcal.Instrument.load("gaia"), None).marks(table, "")
    assert (found.keys(np.arange(1))[0], found.places(np.arange(1))[0]) == (382292156866830, 7275502190638750)

    def polynomial(content):
        words = np.frombuffer(content, "<u4").tolist()[::-1]
        return sum(word * 0x9E3779B97F4A7C15**power for power, word in enumerate(words)) % 2**64

    assert found.checksums(None) == {
        "time": polynomial(struct.pack("<d", 4400.5)),
        "unit": zlib.crc32(LSF.encode()),
        "samples": polynomial(struct.pack("<6f", 1.5, np.nan, 3, 0, np.inf, np.nan)),
        "mu": 0,
    }


@settings(
    max_examples=12, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
@given(st.integers(0, 2**32))
def test_no_row_is_used_twice_however_the_files_are_saved(tmp_path_factory, seed):
    """Every row is rejected for its flux, so `rejects` shows just which rows each run took."""
    rng, folder = np.random.default_rng(seed), tmp_path_factory.mktemp("random")
    table = with_values(TABLE[:300], number=np.arange(300), flux=np.where(np.arange(300), -1, 1e5))
    cuts = np.sort(rng.choice(np.arange(2, 300), 5, replace=False))
    waiting, files, taken = np.split(np.arange(1, 300), cuts - 1), [np.arange(1)], []
    for turn in range(8):
        change = rng.choice(["add", "add", "add", "join", "split", "reorder", "shuffle", "filter", "none"])
        last = files[-1]
        if turn and change == "add" and waiting:
            files.append(waiting.pop(0))
        elif change == "join":
            files[-2:] = [np.concatenate(files[-2:])]
        elif change == "split" and len(last) > 1:
            files[-1:] = np.split(last, [rng.integers(1, len(last))])
        elif turn and change == "reorder":
            files = [files[index] for index in rng.permutation(len(files))]
        extra = {"shuffle": [rng.permutation(last)], "filter": [last[::2]]}.get(change if turn else "", [])
        paths = []
        for rows in files + extra:
            part = retyped(table.take(rows)) if rng.random() < 0.5 else table.take(rows)
            paths.append(folder / f"{len(paths)}-{turn * rng.integers(2)}")
            saved(part, paths[-1]) if rng.random() < 0.5 else paths[-1].write_bytes(stream_bytes(part, 40))
            os.utime(paths[-1], ns=(turn, turn))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                streamcal.run(paths, folder / "cal", instrument=SMALL, rejects=folder / "rejects")
                is_refused = False
            except StreamcalError as error:
                is_refused = "Nothing was taken" in str(error)
        taken += pq.read_table(folder / "rejects").to_pydict().get("number", [])
        assert len(taken) == len(set(taken)) == streamcal.Store(folder / "cal").counts.read - 1
        assert is_refused or {0, *taken} == set(np.concatenate(files).tolist())
