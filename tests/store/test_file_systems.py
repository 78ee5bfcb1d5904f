"""File systems that lack what a local disk has."""

import errno
import fcntl
import os
import stat
import subprocess

import pytest

import streamcal
from streamcal import StreamcalError
from tests.helpers import LSF, assert_same, calibrate, simulated, stored

TABLE = simulated(LSF, 30, (4400, 4402))


def failing(number):
    def fail(*_):
        raise OSError(number, os.strerror(number))

    return fail


@pytest.mark.parametrize("number", [errno.ENOSYS, errno.ENOLCK])
def test_without_flock_there_is_still_one_writer(number, tmp_path, monkeypatch):
    monkeypatch.setattr(fcntl, "flock", failing(number))
    with streamcal.Calibrator(store=tmp_path) as calibrator:
        calibrator.update(TABLE[:30])
        (claim,) = tmp_path.glob("lock.*")
        with pytest.raises(StreamcalError, match=f"locked by process {os.getpid()}"):
            streamcal.Calibrator(store=tmp_path)
    assert not list(tmp_path.glob("lock.*"))

    (elsewhere := tmp_path / "lock.1234.ab.node7.example").touch()
    with pytest.raises(StreamcalError, match=r"on node7.example.*`flock`.*remove .*lock.1234"):
        streamcal.Calibrator(store=tmp_path)
    with subprocess.Popen(["true"]) as dead:
        elsewhere.rename(tmp_path / claim.name.replace(str(os.getpid()), str(dead.pid), 1))
    calibrate(TABLE[30:], store=tmp_path)
    assert_same(stored(tmp_path), calibrate(TABLE)[0], sigma=0)


def test_folders_that_cannot_be_synced_stop_nothing_and_files_are_named_as_the_cause(tmp_path, monkeypatch):
    fail = failing(errno.EINVAL)
    monkeypatch.setattr(os, "fsync", lambda file: stat.S_ISDIR(os.fstat(file).st_mode) and fail())
    assert (
        streamcal.run(TABLE, tmp_path / "run").used == streamcal.replay(TABLE, tmp_path / "replay").used > 50
    )
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(StreamcalError, match="lacks a call that commits need, such as fsync"):
        streamcal.run(TABLE, tmp_path / "other")
