import json
import subprocess
import sys

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from streamcal.cli import main
from streamcal.instrument import load_instrument
from tests.helpers import (
    COMMAND,
    LSF,
    PSF,
    account,
    assert_same,
    calibrate,
    cli,
    matrix,
    saved,
    simulated,
    stored,
    with_values,
)

TABLE = simulated(LSF, 100)
NAMES = [[name] for name in main.list_commands(None)] + [["basis", "train"], ["basis", "optics"]]


@pytest.mark.parametrize("name", [[], *NAMES], ids=" ".join)
def test_every_help_has_an_example(name):
    assert f"streamcal {' '.join(name)}" in cli(*name, "--help").stdout.partition("Example")[2]


def test_help_loads_nothing_heavy():
    code = (
        "import sys; from streamcal.cli import main;"
        "[main.get_command(None, n) for n in main.list_commands(None)];"
        "print([name for name in ('numpy', 'scipy', 'pyarrow', 'rich') if name in sys.modules])"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "[]\n"


def test_a_small_run_loads_nothing_that_it_does_not_need(tmp_path):
    arguments = "run", saved(TABLE[:1], tmp_path / "one.parquet"), "--store", tmp_path / "cal"
    done = subprocess.run(
        [sys.executable, "-X", "importtime", *COMMAND[1:], *arguments], capture_output=True, text=True
    )
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert done.returncode == 0 and "scipy.linalg" in loaded
    assert not loaded & {"pandas.core", "scipy.interpolate", "scipy.special", "astropy", "rich", "matplotlib"}


def test_simulate_pipes_into_run_whose_solutions_pipe_on(tmp_path):
    arguments = "--units", LSF, "--units", PSF, "--windows", "200", "--revolutions", "4400:4402", "-o", "-"
    with subprocess.Popen([*COMMAND, "simulate", *arguments], stdout=subprocess.PIPE) as source:
        run = [*COMMAND, "run", "-", "--store", tmp_path, "-o", "-"]
        result = subprocess.run(run, stdin=source.stdout, capture_output=True, check=True)
    piped = (
        pa.ipc.open_stream(result.stdout).read_all().sort_by([("start", "ascending"), ("unit", "ascending")])
    )
    assert piped["coefficients"] == pq.read_table(tmp_path / "solutions")["coefficients"] and len(piped) == 6
    assert b"800 read" in result.stderr and b"\x1b" not in result.stderr


def test_a_printed_instrument_is_the_built_in(tmp_path):
    (tmp_path / "mine.toml").write_text(cli("instrument", "gaia").stdout, encoding="utf-8")
    assert load_instrument(tmp_path / "mine.toml").document == load_instrument("gaia").document
    assert "Did you mean `gaia`" in cli("instrument", "gaya", status=1).stderr


def test_other_column_names_are_mapped(tmp_path):
    path = saved(TABLE.rename_columns({"time": "obmt"}), tmp_path / "windows.parquet")
    message = cli("run", path, "--store", tmp_path / "cal", status=1).stderr
    assert "windows.parquet" in message and "`time`" in message
    cli("run", path, "--store", tmp_path / "cal", "--column", "time=obmt")
    assert_same(stored(tmp_path / "cal"), calibrate(TABLE)[0], sigma=0)


@pytest.mark.parametrize(
    ("column", "change", "reason"),
    [
        ("time", lambda time: time * 21600e9, "bad_time"),
        ("time", lambda time: 2457023.75 + (time - 1717.6256) / 4, "bad_time"),
        ("nu_eff", lambda colour: colour / 1000, "bad_dependence"),
        ("nu_eff", lambda colour: 1000 / colour, "bad_dependence"),
        ("al_rate", lambda rate: rate * 58.9 - 59964, "bad_rate"),
        ("source_al", lambda source: source + 1234, "source_outside"),
    ],
)
def test_a_mistake_of_meaning_fails_the_run_by_name(column, change, reason, tmp_path):
    path = saved(
        with_values(TABLE, **{column: change(TABLE[column].to_numpy())}), tmp_path / "windows.parquet"
    )
    message = cli("run", path, "--store", tmp_path / "cal", status=1).stderr
    assert f"leading reason is {reason}" in message and column in message
    assert account(tmp_path / "cal")["rejected"] == {reason: 300}


def test_a_run_that_rejects_most_windows_warns(tmp_path):
    samples = matrix(TABLE, "samples")
    samples[:200] += 60_000
    path = saved(with_values(TABLE, samples=samples), tmp_path / "windows.parquet")
    message = cli("run", path, "--store", tmp_path / "cal", "--rejects", tmp_path / "rejects.parquet").stderr
    assert "Warning" in message and "leading reason is pedestal" in message
    assert len(pq.read_table(tmp_path / "rejects.parquet")) == sum(
        account(tmp_path / "cal")["rejected"].values()
    )


def test_empty_input_fails_a_new_store_and_leaves_an_old_one_as_it_is(tmp_path):
    empty = saved(TABLE[:0], tmp_path / "empty.parquet")
    assert "no rows" in cli("run", empty, "--store", tmp_path / "cal", status=1).stderr
    cli("run", saved(TABLE, tmp_path / "windows.parquet"), "--store", tmp_path / "cal")
    assert "Nothing new" in cli("run", empty, "--store", tmp_path / "cal").stderr
    cli("locate", empty, "--store", tmp_path / "cal", "-o", tmp_path / "out.parquet")
    assert "fit_al" in pq.read_schema(tmp_path / "out.parquet").names


@pytest.mark.parametrize(
    "options",
    [
        ["--memory", "lots"],
        ["--threads", "0"],
        ["--fold", "qr"],
        ["--column", "time"],
        ["--resets-matching", "x"],
    ],
)
def test_wrong_usage_exits_with_2(options, tmp_path):
    path = saved(TABLE, tmp_path / "windows.parquet")
    assert options[0] in cli("run", path, "--store", tmp_path / "cal", *options, status=2).stderr
    assert not (tmp_path / "cal").exists()


def test_predict_and_locate_keep_rows_columns_and_order_across_files(tmp_path):
    parts = [simulated(LSF, 100), simulated(PSF, 30)]
    paths = [saved(part, tmp_path / f"{number}.parquet") for number, part in enumerate(parts)]
    cli("run", *paths, "--store", tmp_path / "cal")
    for command, added in (("predict", "model"), ("locate", "fit_flux")):
        cli(command, *paths, "--store", tmp_path / "cal", "-o", tmp_path / "out.parquet")
        found = pq.read_table(tmp_path / "out.parquet")
        assert found["time"].to_pylist() == [time for part in parts for time in part["time"].to_pylist()]
        assert found[added].null_count == 0 and set(TABLE.column_names) < set(found.column_names)
    np.testing.assert_allclose(found["fit_flux"], found["flux"], rtol=0.03)
    units = json.loads(cli("status", tmp_path / "cal", "--json").stdout)["units"]
    assert units[PSF]["solutions"] == 3 and PSF in cli("status", tmp_path / "cal").stdout
