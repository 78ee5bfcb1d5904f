"""Whatever stops a run, the same command afterwards ends as an undisturbed run does."""

import contextlib
import errno
import itertools
import multiprocessing
import os
import signal
import subprocess
import time
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest

import streamcal
from streamcal.cli import main
from streamcal.screening import reducer
from streamcal.store import files, manifest, shelf, writer
from streamcal.store.reader import Reader
from streamcal.telescope import Telescope
from tests.helpers import LSF, account, assert_same, cli, saved, simulated, spawn, stored, stream_bytes

# A commit does not care how large the model is, and these tests make hundreds of runs.
SMALL = str(Path(__file__).with_name("small.toml"))
OPTIONS = ["--instrument", SMALL, "--checkpoint-seconds", "0", "--keep-partials"]
# Forked from a server that has imported everything and read the basis, a child starts in milliseconds. So
# the random kills fall in its work. pyarrow imports pandas on first use.
CONTEXT = multiprocessing.get_context("forkserver")
CONTEXT.set_forkserver_preload([__name__, "pandas", "streamcal.cli.run", "streamcal.live.functions"])
Telescope.load(SMALL, None)
BLOCKS = {"lsf": 100, "psf": 100}


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(reducer, "_BLOCK_WINDOWS", BLOCKS)


@pytest.fixture(scope="module")
def table():
    return simulated([LSF, "FOV2-ROW2-AF1-WC1"], 150, reserved=0.1, spoilt=0.05)


def undisturbed(tmp_path, parts):
    (folder := tmp_path / "input").mkdir()
    for number, part in enumerate(parts):
        saved(part, folder / f"part-{number}.parquet")
    cli("run", folder, "--store", tmp_path / "clean", *OPTIONS)
    return folder


def assert_recovers(source, store, clean):
    if (store / "store.json").exists():
        counts = account(store)
        assert counts["read"] == counts["used"] + counts["reserved"] + sum(counts["rejected"].values())
        cli("status", store, "--verify")
    cli("run", source, "--store", store, *OPTIONS)
    assert account(store) == account(clean)
    assert_same(stored(store), stored(clean), sigma=0)
    in_use = {item.name for item in manifest.items(Reader(store).manifest)}
    assert {path.name for path in (store / "state").iterdir()} == in_use
    for name in ("staging", "solutions", "partials"):
        assert len(list((store / name).rglob("*"))) == len(list((clean / name).rglob("*"))), name


def run_and_die(source, store, step, seconds):
    """SIGKILL before the given change to the disk, or after so many seconds."""
    reducer._BLOCK_WINDOWS = BLOCKS
    steps = itertools.count()

    def fatal(function):
        def wrapper(*arguments, **options):
            if next(steps) == step:
                os.kill(os.getpid(), signal.SIGKILL)
            return function(*arguments, **options)

        return wrapper

    os.fsync, os.replace, os.unlink = fatal(os.fsync), fatal(os.replace), fatal(os.unlink)
    signal.signal(signal.SIGALRM, lambda *_: os.kill(os.getpid(), signal.SIGKILL))
    signal.setitimer(signal.ITIMER_REAL, seconds)
    main(["run", str(source), "--store", str(store), *OPTIONS], standalone_mode=False)


def killed(source, store, step=None, seconds=0):
    child = CONTEXT.Process(target=run_and_die, args=(source, store, step, seconds))
    child.start()
    child.join()
    assert child.exitcode in (0, -signal.SIGKILL)
    return child.exitcode != 0


def test_killed_at_each_step_of_a_commit(tmp_path):
    table = simulated(LSF, 130, (4400, 4402))
    source = undisturbed(tmp_path, [table[:200], table[200:]])
    for step in itertools.count():
        if not killed(source, tmp_path / str(step), step):
            break
        assert_recovers(source, tmp_path / str(step), tmp_path / "clean")
    assert step > 30


@pytest.mark.slow
def test_killed_at_fifty_random_moments(tmp_path, table):
    source = undisturbed(tmp_path, [table[start : start + 180] for start in range(0, 900, 180)])
    killed(source, tmp_path / "warm")
    began = time.monotonic()
    killed(source, tmp_path / "timed")
    span, rng, n_kills = time.monotonic() - began, np.random.default_rng(0), 0
    for store in (tmp_path / str(number) for number in itertools.count()):
        # Twice in a row, so that recovery is interrupted too.
        n_kills += sum(killed(source, store, seconds=span * share) for share in rng.uniform(0.01, 0.9, 2))
        assert_recovers(source, store, tmp_path / "clean")
        if n_kills >= 50:
            break


@pytest.mark.parametrize("room", [0, 1, 2, 3, 5, 8, 13, 21, 34])
@pytest.mark.parametrize("options", [[], ["--memory", "1kB", "--threads", "2"]])
def test_a_full_disk_is_a_clear_error_and_loses_nothing(room, options, tmp_path, table, monkeypatch):
    source = undisturbed(tmp_path, [table[:300], table[300:600], table[600:]])
    write_file, writes = files.write_file, itertools.count()

    def limited(path, *parts, **options):
        if next(writes) >= room:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        write_file(path, *parts, **options)

    with monkeypatch.context() as patch:
        patch.setattr(files, "write_file", limited)
        patch.setattr(writer, "write_file", limited)
        result = cli("run", source, "--store", tmp_path / "cal", *OPTIONS, *options, status=1)
    assert "No space left on device" in result.stderr and "last commit is whole" in result.stderr
    assert_recovers(source, tmp_path / "cal", tmp_path / "clean")


def test_a_calibrator_outlives_a_full_disk(tmp_path, table, monkeypatch):
    undisturbed(tmp_path, [table])

    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with streamcal.Calibrator(SMALL, store=tmp_path / "cal") as calibrator:
        calibrator.update(table[:400], position={"offset": 400})
        with monkeypatch.context() as patch, pytest.raises(streamcal.StreamcalError, match="No space"):
            patch.setattr(shelf, "write_array", full)
            calibrator.update(table[400:800], position={"offset": 800})
            calibrator.checkpoint()
        assert calibrator.position == streamcal.Store(tmp_path / "cal").position != {"offset": 800}
        calibrator.update(table[800:], position={"offset": 900})
    assert_same(stored(tmp_path / "cal"), stored(tmp_path / "clean"), sigma=0)
    with streamcal.Calibrator(store=tmp_path / "cal") as calibrator:
        assert calibrator.position == {"offset": 900}


def wait_for(condition):
    for _ in range(1200):
        with contextlib.suppress(OSError, streamcal.StreamcalError):
            if condition():
                return
        time.sleep(0.05)
    pytest.fail("the run never got there")


@pytest.mark.parametrize(
    "number", [pytest.param(signal.SIGINT, marks=pytest.mark.slow), signal.SIGTERM, signal.SIGKILL]
)
def test_a_live_pipe_publishes_as_it_goes_and_resumes_after_a_signal(number, tmp_path):
    table, store = simulated(LSF, 100, (4400, 4404)), tmp_path / "cal"
    cli("run", saved(table, tmp_path / "all.parquet"), "--store", tmp_path / "clean")
    with spawn("run", "-", "--store", store, stdin=subprocess.PIPE) as process:
        process.stdin.write(stream_bytes(table[:250], 50)[:-8])  # no end marker: the stream goes on
        process.stdin.flush()
        wait_for(lambda: len(list(streamcal.Store(store).solutions(LSF))) == 2)
        assert not any(pq.read_table(store / "solutions")["provisional"].to_pylist())
        assert "is locked" in cli("run", tmp_path / "all.parquet", "--store", store, status=1).stderr
        process.send_signal(number)
        assert process.wait(60) == (-number if number == signal.SIGKILL else 128 + number)
        assert b"Traceback" not in process.stderr.read()
    assert account(store)["read"] == streamcal.Store(store).position == 250
    with spawn("run", "-", "--store", store, "--resume", stdin=subprocess.PIPE) as process:
        process.communicate(stream_bytes(table, 70))
    assert account(store) == account(tmp_path / "clean")
    assert_same(stored(store), stored(tmp_path / "clean"), sigma=0)


def test_a_closed_output_pipe_is_a_clear_error_and_the_store_is_committed(tmp_path, table):
    source = saved(table, tmp_path / "windows.parquet")
    with spawn("run", source, "--store", tmp_path / "cal", "-o", "-", stdout=subprocess.PIPE) as process:
        process.stdout.close()
        message = process.stderr.read().decode()
    assert process.returncode == 1 and "closed the pipe" in message and "Traceback" not in message
    assert account(tmp_path / "cal")["read"] == 900
