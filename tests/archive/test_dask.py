"""The same tasks on a real cluster of processes."""

import os
import signal
import socket

import pytest

import streamcal
from streamcal.archive import pools
from tests.archive.tools import assert_same, replay, saved

distributed = pytest.importorskip("distributed")

_LOOPBACK = {
    "host": "127.0.0.1",
    "dashboard_address": None,
    "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
}


@pytest.fixture(scope="module")
def cluster():
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **_LOOPBACK) as cluster:
        yield cluster


def test_a_cluster_gives_the_local_result_though_a_worker_is_killed(cluster, archive, undisturbed, tmp_path):
    def arm(marker):
        """The first worker to reach its second partial dies there."""
        from streamcal.screening.reducer import Reducer

        original, calls = Reducer.reduce, []

        def reduce(*given):
            calls.append(None)
            if len(calls) == 2:
                try:
                    marker.touch(exist_ok=False)
                    os.kill(os.getpid(), signal.SIGKILL)
                except FileExistsError:
                    pass
            return original(*given)

        Reducer.reduce = reduce

    with distributed.Client(cluster, set_as_default=False) as client:
        client.run(arm, tmp_path / "killed")
    replay(tmp_path / "cal", archive, "--keep-partials", "--scheduler", cluster.scheduler_address)
    assert (tmp_path / "killed").exists()
    assert_same(tmp_path / "cal", undisturbed)


def test_a_programs_client_is_used_and_left_open(cluster, table, undisturbed, tmp_path):
    with distributed.Client(cluster, set_as_default=False) as client:
        counts = streamcal.replay(table, tmp_path, client=client)
        assert client.submit(getattr, streamcal.Store(tmp_path), "counts").result() == counts
    assert_same(tmp_path, undisturbed)


def test_a_cluster_filters_kept_partials(cluster, undisturbed, tmp_path):
    options = ["--partials-from", undisturbed, "--time-constant", 2]
    replay(tmp_path / "here", *options)
    replay(tmp_path / "there", *options, "--scheduler", cluster.scheduler_address)
    assert_same(tmp_path / "there", tmp_path / "here")


def test_a_workers_error_names_the_file_and_the_cure(cluster, table, tmp_path):
    source = saved(table.drop_columns("time"), tmp_path / "in.parquet")
    said = replay(tmp_path / "cal", source, "--scheduler", cluster.scheduler_address, status=1)
    assert f"Error: {source}: no column `time`" in said and "Traceback" not in said


def test_a_scheduler_that_goes_away_is_explained(archive, tmp_path, monkeypatch):
    wait = pools.wait
    with distributed.LocalCluster(n_workers=0, **_LOOPBACK) as empty:
        monkeypatch.setattr(pools, "wait", lambda *given: empty.close() or wait(*given))
        said = replay(tmp_path / "cal", archive, "--scheduler", empty.scheduler_address, status=1)
    assert "no workers yet" in said and "the scheduler was lost" in said


def test_an_unreachable_scheduler_is_explained(archive, tmp_path, monkeypatch):
    monkeypatch.setattr(pools, "_CONNECT_SECONDS", 0.3)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        said = replay(tmp_path / "cal", archive, "--scheduler", address, status=1)
    assert f"--scheduler {address}: no Dask scheduler answers" in said
    assert not (tmp_path / "cal").exists()
