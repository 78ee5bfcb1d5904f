"""A replay whose parts run on different machines."""

import errno
import io
import os
import time
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest

import streamcal
from streamcal import telescope
from streamcal.archive import scatter, solved
from streamcal.model.basis import Basis, Components
from tests.archive.test_resuming import spy
from tests.archive.tools import assert_same, replay


def test_what_another_machine_wrote_may_stay_missing_for_a_while(archive, undisturbed, tmp_path, monkeypatch):
    """Each result of a task, and all within it, is hidden from the first looks at it, as under NFS."""
    first_look, hidden = {}, set()

    def is_hidden(path):
        parts = Path(path).parts if isinstance(path, str | Path) else ()
        if not {"runs", "work", "solved"} & set(parts[:-1]) or not os.access(path, os.F_OK):
            return False
        return time.monotonic() - first_look.setdefault(parts, time.monotonic()) < 0.005

    def forgetful(function):
        def call(path, *arguments, **options):
            if is_hidden(path):
                hidden.add(Path(path).name)
                raise FileNotFoundError(errno.ENOENT, "No such file or directory", str(path))
            return function(path, *arguments, **options)

        return call

    replay(tmp_path / "plain", archive, "--rejects", tmp_path / "expected.parquet")
    with monkeypatch.context() as patch:
        for owner, name in ((os, "stat"), (io, "open"), (np, "fromfile")):
            patch.setattr(owner, name, forgetful(getattr(owner, name)))
        glob = Path.glob
        patch.setattr(Path, "glob", lambda *given: [path for path in glob(*given) if not is_hidden(path)])
        replay(tmp_path / "cal", archive, "--keep-partials", "--rejects", tmp_path / "found.parquet")
    assert {"summary.json", "0.run", "plan", "0.npz", "thinned.rejected", "rows"} <= hidden
    assert_same(tmp_path / "cal", undisturbed)
    assert len(list(tmp_path.glob("cal/partials/*/*"))) == len(list(undisturbed.glob("partials/*/*")))
    assert pq.read_table(tmp_path / "found.parquet").equals(pq.read_table(tmp_path / "expected.parquet"))


def test_a_replay_resumes_on_a_cpu_that_would_build_another_basis(archive, tmp_path, monkeypatch):
    def stop(*_):
        raise KeyboardInterrupt

    def on_another_cpu(instrument):
        entries = streamcal.Basis.default(instrument).entries.items()
        return Basis({name: Components(one.alpha, np.nextafter(one.scales, 1)) for name, one in entries})

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(solved, "solve_parts", stop)
        streamcal.replay(archive, tmp_path, instrument="gaia")
    monkeypatch.setattr(telescope, "default_basis", on_another_cpu)
    shares = spy(monkeypatch, scatter, "scatter")
    assert "Resuming" in replay(tmp_path, archive, "--instrument", "gaia") and not shares
