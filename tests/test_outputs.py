"""No command writes over what it reads, a store, or its other output."""

import csv
import io
import shutil
import subprocess
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import streamcal
from streamcal.auxiliary import write_table
from streamcal.instrument import read_table
from tests.helpers import COMMAND, LSF, calibrate, cli, saved, simulated


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder, table = tmp_path_factory.mktemp("outputs"), simulated(LSF, 110, (4400, 4401))
    (folder / "in").mkdir()
    saved(table, folder / "in/a.parquet"), saved(table[:5], folder / "b.parquet")
    calibrate(table, store=folder / "old")
    shutil.copy(folder / "old/basis.npz", folder / "generic.npz")
    (folder / "mine.toml").write_text('extends = "gaia"')
    (folder / "resets.csv").write_text("time\n4500")
    cli("pixel-scale", "--example", "-o", folder / "lines.csv")
    cli("pixel-scale", folder / "lines.csv", "-o", folder / "scale.csv")
    return folder


@pytest.fixture
def here(original, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(original, tmp_path / "here"))
    Path("soft").symlink_to("in/a.parquet")
    Path("hard").hardlink_to("in/a.parquet")
    Path("way").symlink_to("old/solutions")


def contents():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


@pytest.mark.parametrize(
    "command",
    [
        "run in/a.parquet --store cal -o in/a.parquet",
        "run in/a.parquet --store cal --rejects in/../in/a.parquet",
        "run in --store cal -o soft",
        "run soft --store cal -o hard",
        "run in --store cal --resets resets.csv -o resets.csv",
        "run in --store cal --instrument mine.toml --rejects mine.toml",
        "run in --store cal -o out.parquet --rejects ./out.parquet",
        "run in --store cal -o - --rejects /dev/stdout",
        "run in --store cal -o cal/store.json",
        "run in --store cal -o cal",
        "run in --store cal -o old/solutions/new.parquet",
        "replay in --store cal --rejects in/a.parquet",
        "replay --store old -o way/interval-00004400.parquet",
        "basis train in -o in/a.parquet",
        "basis train in --basis generic.npz -o generic.npz",
        "basis train in -o old/basis.npz",
        "basis optics --instrument mine.toml -o mine.toml",
        "simulate --instrument mine.toml -o mine.toml",
        "simulate -o old/store.json",
        "predict in --store old -o old/basis.npz",
        "predict in b.parquet --store old -o b.parquet",
        "predict in --store old --pixel-scale scale.csv -o scale.csv",
        "locate in --basis generic.npz -o generic.npz",
        "pixel-scale lines.csv -o lines.csv",
        "native-rate in -o in/a.parquet",
    ],
)
def test_a_destructive_output_is_refused_before_any_work(here, command):
    before = contents()
    assert "Error: " in cli(*command.split(), status=2).stderr
    assert contents() == before


def test_a_file_behind_standard_input_is_an_input(here):
    before = contents()
    with Path("b.parquet").open("rb") as file:
        command = [*COMMAND, "run", "-", "--store", "cal", "-o", "b.parquet"]
        done = subprocess.run(command, stdin=file, capture_output=True)
    assert b"standard input" in done.stderr and contents() == before


def test_what_destroys_nothing_is_allowed(here):
    for command in ("predict", "locate"):
        cli(command, "b.parquet", "--store", "old", "-o", "b.parquet")
    assert {"samples", "model", "fit_al"} <= set(pq.read_schema("b.parquet").names)
    streamcal.run("in", "cal", output="b.parquet", rejects="old/rejects.parquet")
    assert (
        pq.read_table("b.parquet")["n_used"].to_pylist()
        == pq.read_table("cal/solutions")["n_used"].to_pylist()
    )


def test_names_in_csv_stay_text_and_read_back(tmp_path):
    names = ["=1+1", "+x", "-2", "@SUM(A1)", "'=quoted", "'plain", "a-b"]
    write_table(pa.table({"device": names, "rate": [-0.5] * 7}), path := tmp_path / "rates.csv")
    rows = list(csv.reader(io.StringIO(path.read_text())))[1:]
    assert not any(name[0] in "=+-@" for name, _ in rows) and {rate for _, rate in rows} == {"-0.5"}
    assert read_table(path, ["rate"], ["device"])["device"].tolist() == names
