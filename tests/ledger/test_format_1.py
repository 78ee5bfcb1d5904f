"""A store of format 1 goes on without taking its files again."""

import hashlib
import json
import os
import shutil
import zlib
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import streamcal
from streamcal.ledger import legacy
from streamcal.ledger.errands import Cursor
from streamcal.windows import find_sources
from tests.helpers import cli, saved, with_values

VERSION_1 = Path(__file__).parents[1] / "store" / "version1"
FIRST, SECOND = (pq.read_table(VERSION_1 / f"{name}.parquet") for name in ("first", "second"))


def digest(values):
    return hashlib.sha256(ascii(values).encode()).hexdigest()[:24]


def old_entry(table, path):
    first, last = (digest(list(row.values())) for row in table.take([0, len(table) - 1]).to_pylist())
    return {"first": first, "last": last, "rows": len(table), "stamp": [path, 0, 0], "done": True}


def set_inputs(*entries):
    body = json.dumps(json.loads(Path("cal/store.json").read_text())["content"] | {"inputs": entries})
    Path("cal/store.json").write_text(
        f'{{"format": 1, "crc32": {zlib.crc32(body.encode())}, "content":\n{body}\n}}'
    )


@pytest.fixture
def here(tmp_path, monkeypatch):
    """The fixture's store, as if it had read the file `first` in this folder."""
    monkeypatch.chdir(tmp_path)
    shutil.copytree(VERSION_1 / "store", "cal")
    status = Path(shutil.copy(VERSION_1 / "first.parquet", "first")).stat()
    (entry,) = json.loads(Path("cal/store.json").read_text())["content"]["inputs"]
    set_inputs(entry | {"stamp": [os.path.realpath("first"), status.st_size, status.st_mtime_ns]})


def test_its_files_are_known_by_their_values_from_then_on(here):
    joined = pa.concat_tables([FIRST, SECOND])
    cli("run", saved(joined.select(joined.column_names[::-1]), "joined"), "--store", "cal")
    assert streamcal.Store("cal").counts.read == len(joined)
    cli("run", saved(FIRST[5:], "part"), "--store", "cal", status=1)


def test_files_that_were_joined_and_deleted_meanwhile_are_skipped(here):
    set_inputs(old_entry(FIRST[:30], "gone"), old_entry(FIRST[30:], "gone too"))
    assert streamcal.run(saved(pa.concat_tables([FIRST, SECOND]), "joined"), "cal").read == len(SECOND)


def test_a_file_that_gained_a_column_meanwhile_holds_nothing_new(here):
    assert streamcal.run(saved(with_values(FIRST, note=np.arange(100)), "first"), "cal").read == 0


def test_a_changed_file_is_refused_but_its_name_may_serve_for_later_rows(here):
    assert "has changed" in cli("run", saved(FIRST[1:], "first"), "--store", "cal", status=1).stderr
    assert streamcal.run(saved(SECOND, "first"), "cal").read == len(SECOND)


@pytest.mark.parametrize("count", [0, 1_000, 86_400 * 10**9 + 1, -123_456_789_012])
def test_its_digests_are_matched_with_and_without_pandas(count):
    kinds = [pa.timestamp("ns"), pa.timestamp("ns", "Europe/Paris"), pa.duration("ns")]
    columns = [pa.array([count], kind) for kind in kinds]
    table = pa.table([*columns, pa.array(np.float16([1.5]))], list("abcd"))
    with_pandas = [pd.Timestamp(count), pd.Timestamp(count, tz="Europe/Paris"), pd.Timedelta(count)]
    without = [None] * 3
    if count % 1000 == 0:
        without = [*(stamp.to_pydatetime() for stamp in with_pandas[:2]), with_pandas[2].to_pytimedelta()]
    found = legacy.digests(Cursor(find_sources(table)[0]), 0)
    for row in ([*with_pandas, 1.5], [*without, np.float16(1.5)]):
        assert digest(row) in found, row
