"""An interrupted replay ends as an undisturbed one, and does no finished work again."""

import errno
import signal
import subprocess
import sys

import pytest

from streamcal.archive import publish, scatter
from streamcal.archive.scratch import Workspace
from streamcal.screening.reducer import Reducer
from streamcal.store.writer import StoreWriter
from tests.archive.tools import assert_same, cli, replay, saved

# Sends itself a signal on entering the nth call of a method.
VICTIM = """
import os, sys, itertools
from streamcal.screening.reducer import Reducer
from streamcal.cli import main
from streamcal.archive import publish
from streamcal.store.writer import StoreWriter

number, method, nth, *arguments = sys.argv[1:]
owner = Reducer if method == "reduce" else StoreWriter
original, calls = getattr(owner, method), itertools.count(1)

def interrupted(*given):
    if next(calls) == int(nth):
        os.kill(os.getpid(), int(number))
    return original(*given)

setattr(owner, method, interrupted)
publish._COMMIT_INTERVALS = 1
main(arguments)
"""


def spy(monkeypatch, owner, name):
    calls, original = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *given: calls.append(given) or original(*given))
    return calls


@pytest.mark.parametrize(
    ("number", "method", "nth", "most_folds", "n_commits"),
    [
        (signal.SIGKILL, "reduce", 7, 2, 6),
        (signal.SIGINT, "reduce", 3, 6, 6),
        (signal.SIGKILL, "commit", 4, 0, 3),
        (signal.SIGTERM, "commit", 2, 0, 4),
    ],
)
def test_after_a_signal(
    number, method, nth, most_folds, n_commits, archive, undisturbed, tmp_path, monkeypatch
):
    store = tmp_path / "cal"
    arguments = [int(number), method, nth, "replay", archive, "--store", store, "--keep-partials"]
    done = subprocess.run(
        [sys.executable, "-c", VICTIM, *map(str, arguments)], capture_output=True, text=True
    )
    if number == signal.SIGKILL:
        assert done.returncode == -number
    else:
        assert done.returncode == 128 + number and f"Stopped by {number.name}" in done.stderr

    monkeypatch.setattr(publish, "_COMMIT_INTERVALS", 1)
    shares, folds = spy(monkeypatch, scatter, "scatter"), spy(monkeypatch, Reducer, "reduce")
    commits = spy(monkeypatch, StoreWriter, "commit")
    assert "Resuming" in replay(store, archive, "--keep-partials", "--threads", 2)
    assert not shares and len(folds) <= most_folds and len(commits) == n_commits
    assert_same(store, undisturbed)
    assert len(list(store.rglob("*"))) == len(list(undisturbed.rglob("*")))
    cli("status", store, "--verify")


def test_a_full_disk_is_explained_and_work_on_other_input_is_not_resumed(
    table, undisturbed, tmp_path, monkeypatch
):
    store, source = tmp_path / "cal", saved(table[::2], tmp_path / "in.parquet")

    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(Workspace, "write", full)
        said = replay(store, source, status=1)
    assert "No space left" in said and "--scratch" in said and any(store.glob("_replay/*/runs/0"))

    assert "Resuming" not in replay(store, saved(table, source))
    assert_same(store, undisturbed)
    assert not (store / "_replay").exists()
