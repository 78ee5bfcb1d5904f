import json
import shutil
import threading
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow.parquet as pq
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import streamcal
from streamcal import StreamcalError
from streamcal.store.reader import Reader
from tests.helpers import (
    LSF,
    account,
    assert_same,
    calibrate,
    cli,
    saved,
    simulated,
    stored,
    stream_bytes,
    with_values,
)

TABLE = simulated(LSF, 100, (4400, 4404))
VERSION_1 = Path(__file__).with_name("version1")


def test_solutions_open_as_they_are_in_other_tools(tmp_path):
    solutions = calibrate(TABLE, store=tmp_path)[0]
    folder = tmp_path / "solutions"
    for rows in (
        pq.read_table(folder).to_pylist(),
        pd.read_parquet(folder).to_dict("records"),
        pl.read_parquet(folder).to_dicts(),
        duckdb.read_parquet(f"{folder}/*.parquet").df().to_dict("records"),
    ):
        assert len(rows) == len(solutions) == 8
        for row in rows:
            np.testing.assert_array_equal(
                row["coefficients"], solutions[row["unit"], row["start"]].coefficients
            )
    assert_same(stored(tmp_path), solutions, sigma=0)


def test_every_row_counts_once_as_files_come_move_and_grow(tmp_path):
    whole, counts = calibrate(TABLE)
    (folder := tmp_path / "input").mkdir()

    def run():
        cli("run", folder, "--store", tmp_path / "cal")
        return account(tmp_path / "cal")["read"]

    saved(TABLE[:100], folder / "part-1.parquet")
    assert run() == run() == 100
    (folder / "part-2.arrows").write_bytes(stream_bytes(TABLE[100:150]))
    assert run() == 150
    with (folder / "part-2.arrows").open("ab") as file:
        file.write(stream_bytes(TABLE[150:220]))
    saved(TABLE[220:300], folder / "part-10.parquet")
    assert run() == 300
    folder = folder.rename(tmp_path / "moved")
    saved(TABLE[220:], folder / "part-10.parquet", compression="zstd")
    assert run() == 400 and account(tmp_path / "cal") == counts.to_json()
    assert_same(stored(tmp_path / "cal"), whole, sigma=0)

    saved(TABLE[:50], folder / "part-1.parquet")
    assert (
        "has changed within the 100 rows" in cli("run", folder, "--store", tmp_path / "cal", status=1).stderr
    )


def test_a_stream_cut_inside_a_message_fails_after_committing_what_came_before(tmp_path):
    (path := tmp_path / "cut.arrows").write_bytes(stream_bytes(TABLE, 100)[:-500])
    assert "cut.arrows" in cli("run", path, "--store", tmp_path / "cal", status=1).stderr
    assert account(tmp_path / "cal")["used"] == 300
    path.write_bytes(stream_bytes(TABLE, 100))
    cli("run", path, "--store", tmp_path / "cal")
    assert_same(stored(tmp_path / "cal"), calibrate(TABLE)[0], sigma=0)


def test_a_store_remembers_its_instrument_and_takes_only_future_resets(tmp_path):
    first, second = saved(TABLE[:200], tmp_path / "a.parquet"), saved(TABLE[200:], tmp_path / "b.parquet")
    store = "--store", tmp_path / "cal"
    (instrument := tmp_path / "mine.toml").write_text('extends = "gaia"\n[time]\ninterval = 0.5\n')
    cli("run", first, *store, "--instrument", instrument)
    assert "`time.interval` differs" in cli("run", second, *store, "--instrument", "gaia", status=1).stderr
    (resets := tmp_path / "resets.csv").write_text("time\n4400.7\n")
    assert "replay" in cli("run", second, *store, "--resets", resets, status=1).stderr
    resets.write_text("time\n4403.2\n")
    cli("run", second, *store, "--resets", resets)
    starts = [one.start for one in streamcal.Store(tmp_path / "cal").solutions(LSF)]
    assert starts == sorted([4403.2, *np.arange(4400, 4404, 0.5)])


def test_a_first_try_with_the_wrong_instrument_does_not_tie_the_store(tmp_path):
    path = saved(TABLE, tmp_path / "windows.parquet")
    assert (
        "wrong_length"
        in cli("run", path, "--store", tmp_path / "cal", "--instrument", "sdss", status=1).stderr
    )
    cli("run", path, "--store", tmp_path / "cal", "--instrument", "gaia")
    assert account(tmp_path / "cal")["used"] == account(tmp_path / "cal")["read"] == 400


def test_a_folder_of_other_files_is_left_alone(tmp_path):
    (tmp_path / "thesis.tex").write_text("")
    with pytest.raises(StreamcalError, match="not a store"):
        streamcal.Calibrator(store=tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["thesis.tex"]


def test_unit_names_stay_text(tmp_path):
    names = ["../../escape", "file", "a/b\\c: <i>$(x)", "звезда", "x" * 100]
    (instrument := tmp_path / "any.toml").write_text(
        'extends = "gaia"\n[units.any]\nname = "*"\nsamples = [18, 1]\nmodel = "lsf"\ncomponents = 10\n'
    )
    table = with_values(TABLE, unit=names * 80)
    calibrate(table, instrument=instrument, store=tmp_path / "deep" / "cal", keep_partials=True)
    assert {unit for unit, _ in stored(tmp_path / "deep" / "cal")} == set(names)
    assert all("cal" in path.parts for path in tmp_path.rglob("*.np?"))


def test_readers_see_whole_commits_while_a_run_goes_on(tmp_path):
    done, sizes, errors = threading.Event(), [], []

    def read():
        try:
            while not done.is_set():
                solutions = list(streamcal.Store(tmp_path).solutions(LSF))
                sizes.append(len(solutions))
                assert [one.start for one in solutions] == list(range(4400, 4400 + len(solutions)))
                if solutions:
                    assert solutions[-1].covariance().shape == (294, 294)
        except Exception as error:
            errors.append(error)

    with streamcal.Calibrator(store=tmp_path, keep_covariance=30) as calibrator:
        reader = threading.Thread(target=read)
        reader.start()
        for batch in simulated(LSF, 20, (4400, 4430)).to_batches(20):
            calibrator.update(batch)
        done.set()
        reader.join()
    assert not errors and sizes == sorted(sizes) and sizes


@pytest.mark.filterwarnings("error::streamcal.StreamcalWarning")
def test_a_solution_newer_than_the_readers_manifest_gets_its_own_covariance(tmp_path, monkeypatch):
    table = simulated(LSF, 20)
    with streamcal.Calibrator(store=tmp_path) as calibrator:
        calibrator.update(table[:39])
        calibrator.checkpoint()
        stale = Reader(tmp_path).manifest
        calibrator.update(table[39:])
    with monkeypatch.context() as patch:
        patch.setattr(Reader, "_read_manifest", lambda _: stale)
        store = streamcal.Store(tmp_path)
    expected = streamcal.Store(tmp_path).solution(LSF).covariance()
    np.testing.assert_array_equal(store.solution(LSF).covariance(), expected)


def test_the_state_does_not_grow_with_the_stream(tmp_path):
    for name, stop in (("short", 4410), ("long", 4460)):
        calibrate(simulated(LSF, 20, (4400, stop)), 20, store=tmp_path / name)
    assert len(list((tmp_path / "short" / "state").iterdir())) == len(
        list((tmp_path / "long" / "state").iterdir())
    )


@pytest.fixture(scope="module")
def half_done(tmp_path_factory):
    folder = tmp_path_factory.mktemp("damage")
    calibrate(TABLE[:250], store=folder / "cal", keep_partials=True)
    return folder / "cal", calibrate(TABLE)[0]


@settings(
    max_examples=50, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
@given(
    st.integers(0, 10**6),
    st.sampled_from(["flip", "cut", "delete", "zero"]),
    st.floats(0, 1, exclude_max=True),
)
def test_damage_is_named_or_harmless(half_done, tmp_path_factory, pick, harm, share):
    original, expected = half_done
    store = Path(shutil.copytree(original, tmp_path_factory.mktemp("copy") / "cal"))
    paths = sorted(
        (path for path in store.rglob("*") if path.is_file() and path.stat().st_size), key=size_and_folder
    )
    path = paths[pick % len(paths)]
    content, at = bytearray(path.read_bytes()), int(share * path.stat().st_size)
    content[at:] = {
        "flip": bytes([content[at] ^ 4]) + content[at + 1 :],
        "zero": bytes(len(content) - at),
    }.get(harm, b"")
    path.unlink() if harm == "delete" else path.write_bytes(content)
    try:
        calibrate(TABLE[250:], store=store)
        assert_same(stored(store), expected, sigma=0)
        streamcal.predict(TABLE[-1:], store, errors=True)
    except StreamcalError as error:
        assert str(store) in str(error) and ("damaged" in str(error) or "newer" in str(error))
    shutil.rmtree(store)


def size_and_folder(path):
    return path.parent.name, path.stat().st_size


def test_a_newer_format_is_refused_with_the_cure(half_done, tmp_path):
    store = Path(shutil.copytree(half_done[0], tmp_path / "cal"))
    assert json.loads((store / "store.json").read_text())["format"] == 2
    (store / "store.json").write_text(
        (store / "store.json").read_text().replace('"format": 2', '"format": 3', 1)
    )
    assert "Upgrade streamcal" in cli("status", store, status=1).stderr


@pytest.mark.parametrize("version", [1, 2])
def test_a_store_of_each_version_opens_whole_and_goes_on(version, tmp_path):
    """Each fixture has read first.parquet, with its own instrument and basis. Never regenerate one."""
    fixture = VERSION_1.with_name(f"version{version}")
    store = Path(shutil.copytree(fixture / "store", tmp_path / "cal"))
    cli("status", store, "--verify")
    expected = pq.read_table(fixture / "predicted.parquet")
    found = streamcal.predict(expected, store, errors=True)
    for name in ("model", "model_error"):
        np.testing.assert_allclose(found[name].to_pylist(), expected[name].to_pylist(), rtol=1e-9)

    inputs = VERSION_1 / "first.parquet", VERSION_1 / "second.parquet"
    cli("run", *inputs, "--store", store)
    own = "--instrument", fixture / "instrument.toml", "--basis", store / "basis.npz"
    cli("run", *inputs, "--store", tmp_path / "fresh", *own)
    assert account(store) == account(tmp_path / "fresh")
    # The same to well within the errors, and no closer: screening's weights may improve between releases.
    for key, one in stored(tmp_path / "fresh").items():
        assert np.abs((one.coefficients - stored(store)[key].coefficients) / one.errors).max() < 0.1
    cli("replay", "--store", store)
    assert all(one.two_sided for one in stored(store).values() if one.start < 4402)


def test_a_version_1_store_keeps_every_bit_and_stays_one_data_set(tmp_path):
    store = Path(shutil.copytree(VERSION_1 / "store", tmp_path / "cal"))
    old = pq.read_table(store / "solutions")
    for row in old.to_pylist():
        found = streamcal.Store(store).solution(row["unit"], row["start"])
        assert {name: np.asarray(getattr(found, name)).tolist() for name in row} == row
        assert found.misfit is None

    streamcal.run(VERSION_1 / "second.parquet", store, instrument=VERSION_1 / "instrument.toml")
    assert Reader(store).instrument.document["errors"]["enabled"] is False
    cli("status", store, "--verify")
    folder, closed = store / "solutions", old.filter(~old["provisional"].to_numpy())
    assert pq.read_table(folder).select(old.column_names)[: len(closed)].equals(closed)
    for rows in (
        pq.read_table(folder).to_pylist(),
        pl.read_parquet(folder).to_dicts(),
        duckdb.read_parquet(f"{folder}/*.parquet").pl().to_dicts(),
    ):
        assert len(rows) > len(old) and rows[0]["misfit"] is None and rows[-1]["misfit"] >= 0
