"""The commands' functions, as a program calls them."""

import os
import pickle
import signal

import numpy as np
import pytest

import streamcal
from streamcal import StreamcalError
from tests.helpers import LSF, assert_same, calibrate, cli, matrix, saved, simulated, stored, with_values

TABLE = simulated(LSF, 100, (4400, 4402))


def test_run_is_silent_reports_progress_and_reads_a_file_once(tmp_path, capfd):
    path, seen = saved(TABLE, tmp_path / "a.parquet"), []
    counts = streamcal.run(tmp_path.glob("*.parquet"), tmp_path / "cal", progress=lambda *at: seen.append(at))
    expected = calibrate(TABLE)
    assert counts == expected[1] and seen[-1] == ("Calibrating windows", 200, 200)
    assert_same(stored(tmp_path / "cal"), expected[0], sigma=0)
    assert streamcal.run(path, tmp_path / "cal", memory="1GB").read == 0
    assert capfd.readouterr() == ("", "")


def test_ctrl_c_reaches_the_program_after_the_commit(tmp_path):
    def interrupt(stage, done, total):
        if stage.startswith("Calibrating") and done:
            os.kill(os.getpid(), signal.SIGINT)

    paths = [saved(TABLE[at : at + 100], tmp_path / f"{at}.parquet") for at in (0, 100)]
    with pytest.raises(KeyboardInterrupt):
        streamcal.run(paths, tmp_path / "cal", progress=interrupt)
    assert streamcal.Store(tmp_path / "cal").counts.read == 100
    assert streamcal.run(paths, tmp_path / "cal").read == 100


@pytest.mark.parametrize("form", [lambda table: table, lambda table: iter(table.to_batches(70))])
def test_replay_takes_tables_in_memory(form, tmp_path):
    cli("replay", saved(TABLE, tmp_path / "a.parquet"), "--store", tmp_path / "command", "--from", 4401)
    assert streamcal.replay(form(TABLE), tmp_path / "function", start=4401, units=LSF).read == 100
    assert_same(stored(tmp_path / "function"), stored(tmp_path / "command"), sigma=0)


def test_a_trained_basis_is_the_commands_and_stands_in_for_its_file(tmp_path):
    cli("basis", "train", saved(TABLE, tmp_path / "a.parquet"), "-o", tmp_path / "command.npz")
    basis = streamcal.train(TABLE.to_pandas())
    basis.save(tmp_path / "function.npz")
    assert (tmp_path / "function.npz").read_bytes() == (tmp_path / "command.npz").read_bytes()
    assert streamcal.Basis.load(tmp_path / "command.npz").fingerprint == basis.fingerprint
    assert streamcal.Basis.default().fingerprint != basis.fingerprint
    streamcal.run(TABLE, tmp_path / "cal", basis=pickle.loads(pickle.dumps(basis)))
    assert basis.fingerprint in cli("status", tmp_path / "cal").stdout


def test_an_instruments_keys_change_from_a_dict(tmp_path):
    gaia, changes = (
        streamcal.Instrument.load("gaia"),
        {"time": {"interval": np.float32(0.5), "range": (1, 9e3)}},
    )
    changed = gaia.updated(changes)
    assert changed.document == streamcal.Instrument.load({"extends": "gaia", **changes}).document
    assert [start for _, start in calibrate(TABLE, instrument=changed)[0]][::2] == [
        4400,
        4400.5,
        4401,
        4401.5,
    ]
    assert gaia.document["time"]["interval"] == 1
    with pytest.raises(StreamcalError, match="Did you mean `interval`"):
        gaia.updated({"time": {"intervall": 2}})


def test_a_store_pickles_and_shows_its_units_as_text(scanner, tmp_path, monkeypatch):
    monkeypatch.chdir(scanner.parent)
    store = streamcal.Store("cal")
    expected, page = list(store.solutions())[-1], store._repr_html_()
    assert "240 read" in repr(store) and "240 read" in page and f"<td>{expected.n_used}</td>" in page
    assert "<" in expected.unit and expected.unit not in page
    monkeypatch.chdir(tmp_path)
    found = pickle.loads(pickle.dumps(store)).solution(expected.unit)
    np.testing.assert_array_equal(found.coefficients, expected.coefficients)


@pytest.mark.parametrize("function", [streamcal.run, streamcal.replay])
def test_a_poor_fit_brings_one_warning_and_shows_in_the_status(function, tmp_path):
    table = simulated(LSF, 400, (4400, 4402))
    table = with_values(table, source_al=table["source_al"].to_numpy() + np.resize([0.3, -0.3], 800))
    with pytest.warns(streamcal.StreamcalWarning, match="fits poorly") as caught:
        function(table, tmp_path, plain_fit=True)
    assert sum("fits poorly" in str(one.message) for one in caught) == 1
    assert "Poor fit (locations) in 1 of the units" in cli("status", tmp_path).stdout


def test_a_store_remembers_that_the_background_is_fitted(tmp_path):
    raised = with_values(TABLE, samples=matrix(TABLE, "samples") + 1e5)
    cli(
        "run", saved(raised[:100], tmp_path / "a.parquet"), "--store", tmp_path / "cal", "--fit", "background"
    )
    assert streamcal.run(raised[100:], tmp_path / "cal").used > 90


def test_a_store_serves_as_its_own_path(tmp_path):
    table = simulated(LSF, 60, (4400, 4402))
    streamcal.run(table[:60], tmp_path / "cal")
    assert streamcal.run(table[60:], streamcal.Store(tmp_path / "cal")).read == 60
    assert streamcal.replay(table, streamcal.Store(tmp_path / "cal")).read == 120
