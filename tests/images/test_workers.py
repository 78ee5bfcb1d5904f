"""Threads and Dask workers change no bit."""

import os
import signal

import numpy as np
import pyarrow as pa
import pytest
from astropy.io import fits

import streamcal
from tests.helpers import cli
from tests.images.fields import Scene, moffat


@pytest.fixture(scope="module")
def night(tmp_path_factory):
    """The seeing changes enough for a second unit, whose size no task can know beforehand."""
    folder = tmp_path_factory.mktemp("night")
    for k, fwhm in enumerate([2.5, 3.2, 2.0, 7, 2.6, 8] * 4):
        scene = Scene(k, (240, 300))
        image = scene.add(scene.lattice(60), lambda _, fwhm=fwhm: moffat(fwhm), (1e5, 1e6), 24).exposed()
        fits.writeto(folder / f"{k:02}.fits", image, fits.Header({"MJD-OBS": 60000.1 + k / 100}))
    return folder


def as_bytes(windows):
    """NaN is not equal to itself."""
    return [batch.serialize().to_pybytes() for batch in pa.table(windows).combine_chunks().to_batches()]


@pytest.fixture(scope="module")
def expected(night):
    windows = streamcal.extract(night, reserved=0.2)
    assert len(windows.sizes) == 2
    return as_bytes(windows)


def test_threads_change_no_bit(night, expected):
    assert as_bytes(streamcal.extract(night, reserved=0.2, threads=3)) == expected


def test_threads_share_one_large_image_and_change_no_bit():
    scene = Scene(1, (500, 3200))
    image = scene.add(scene.scatter(1200), lambda _: moffat(3)).exposed()
    windows = streamcal.extract(image, threads=3)
    assert scene.score(windows)[0] > 0.95
    assert len(np.unique(np.round(pa.table(windows)["x"], 4))) == len(windows)  # none twice, where tiles meet
    assert as_bytes(windows) == as_bytes(streamcal.extract(image))


@pytest.mark.slow
def test_a_worker_killed_on_the_way_changes_no_bit(night, expected, tmp_path):
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None, "host": "127.0.0.1"}
    with distributed.Client(**options) as client:
        victims = list(client.run(os.getpid).values())[:1]

        def kill(stage, done, total):
            if done >= 2 and victims:
                os.kill(victims.pop(), signal.SIGKILL)

        assert as_bytes(streamcal.extract(night, reserved=0.2, client=client, progress=kill)) == expected
        assert not victims
        arguments = "extract", night, "--reserved", 0.2, "-o"
        cli(*arguments, tmp_path / "far.parquet", "--scheduler", client.scheduler.address)
    cli(*arguments, tmp_path / "near.parquet")
    assert (tmp_path / "far.parquet").read_bytes() == (tmp_path / "near.parquet").read_bytes()
