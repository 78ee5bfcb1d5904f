"""Threads, clusters and kills leave no trace in the results."""

import os
import shutil
import signal
import subprocess
import sys

import pytest

from tests.pipeline.fields import assert_same, psf

# Runs `psf`, and dies just before the nth call of a function.
_DOOMED = """
import os, pkgutil, signal, sys
import streamcal
night, out, owner, name, count = sys.argv[1:]
owner, calls = pkgutil.resolve_name(owner), []
original = getattr(owner, name)

def doomed(*given, **named):
    calls.append(None)
    if len(calls) == int(count):
        os.kill(os.getpid(), signal.SIGKILL)
    return original(*given, **named)

setattr(owner, name, doomed)
streamcal.psf(night, out, report=False)
"""


def killed(night, out, *moment):
    result = subprocess.run([sys.executable, "-c", _DOOMED, night, out, *moment], capture_output=True)
    assert result.returncode == -signal.SIGKILL, result.stderr.decode()


def test_threads_change_no_bit(night, undisturbed):
    assert_same(psf(night, threads=3), undisturbed)


@pytest.mark.slow
def test_a_cluster_changes_no_bit_though_a_worker_is_killed(night, undisturbed, tmp_path):
    distributed = pytest.importorskip("distributed")

    def arm(marker):
        from streamcal.images import task

        original = task.detect

        def detect(*given):
            try:
                marker.touch(exist_ok=False)
                os.kill(os.getpid(), signal.SIGKILL)
            except FileExistsError:
                pass
            return original(*given)

        task.detect = detect

    dashboard = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs=dashboard,
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        client.run(arm, tmp_path / "killed")
        assert_same(psf(night, scheduler=cluster.scheduler_address), undisturbed)
    assert (tmp_path / "killed").exists()


@pytest.mark.parametrize(
    "moment",
    [
        ("streamcal.pipeline.record:Record", "save", "2"),
        pytest.param(("streamcal.pipeline.planning", "save", "1"), marks=pytest.mark.slow),
        pytest.param(("streamcal.live.calibrator:Calibrator", "close", "2"), marks=pytest.mark.slow),
        pytest.param(("streamcal.pipeline.finishing", "save", "4"), marks=pytest.mark.slow),
    ],
    ids=["tables written", "store begun", "calibrating", "exporting"],
)
def test_a_killed_run_is_finished_by_the_next(moment, night, undisturbed, tmp_path):
    killed(night, tmp_path, *moment)
    assert_same(psf(night, tmp_path), undisturbed)
    assert len(list(tmp_path.glob("*.psf"))) == len(list(tmp_path.glob("*-grid.fits"))) == 3


def test_a_kill_while_a_folder_gains_frames_counts_none_twice(night, tmp_path):
    psf(night / "frame0.fits", tmp_path / "calm")
    shutil.copytree(tmp_path / "calm", tmp_path / "killed")
    killed(night, tmp_path / "killed", "streamcal.pipeline.record:Record", "save", "1")
    calm, resumed = psf(night, tmp_path / "calm"), psf(night, tmp_path / "killed")
    assert_same(resumed, calm)
    assert resumed.store.counts == calm.store.counts and len(resumed.sources()) == len(calm.sources())
