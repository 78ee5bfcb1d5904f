"""Replays from kept partials, and into stores that hold something already."""

import json
import shutil

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import streamcal
from streamcal import Store
from streamcal.solving.triangle import Triangle
from streamcal.store import partials
from tests.archive.tools import (
    UNIT,
    assert_close,
    assert_same,
    between,
    cli,
    replay,
    resets,
    rows,
    saved,
)


def manifest(store):
    return json.loads((store / "store.json").read_bytes())["content"]


def test_kept_partials_give_what_the_windows_give_with_other_settings(archive, undisturbed, tmp_path):
    options = ["--time-constant", 1.5, "--resets", resets(tmp_path, 4403)]
    replay(tmp_path / "windows", archive, *options)
    cli("run", archive, "--store", tmp_path / "own", "--keep-partials")
    replay(tmp_path / "own", *options)
    replay(tmp_path / "other", "--partials-from", undisturbed, "--keep-partials", *options)
    for store in ("own", "other"):
        assert_close(rows(tmp_path / store), rows(tmp_path / "windows"))

    counts, expected = Store(tmp_path / "other").counts, Store(undisturbed).counts
    assert (counts.read, counts.used, counts.reserved) == (expected.read, expected.used, expected.reserved)
    assert counts.rejected == {"screened": expected.rejected.total()}
    replay(tmp_path / "third", "--partials-from", tmp_path / "other", "--instrument", "gaia")
    assert_close(rows(tmp_path / "third"), rows(undisturbed))


def test_a_partial_with_a_new_reset_inside_is_left_out(table, undisturbed, tmp_path):
    store = shutil.copytree(undisturbed, tmp_path / "cal")
    said = replay(store, "--resets", resets(tmp_path, 4401.5))
    assert "left out 2 of the kept partials" in said and "4401.5" in said

    for name, start, stop in (("before", 4400, 4401), ("after", 4402, 4404)):
        replay(tmp_path / name, saved(between(table, start, stop), tmp_path / f"{name}.parquet"))
    assert_close(rows(store)[:1], rows(tmp_path / "before")[:1])
    assert_close(rows(store)[3:5], rows(tmp_path / "after")[:2])
    sides = rows(store)[1:3].select(["start", "stop", "n_used"]).to_pydict()
    assert sides == {"start": [4401, 4401.5], "stop": [4401.5, 4402], "n_used": [0, 0]}


def test_halves_of_an_interval_join_when_their_reset_goes_and_never_count_twice(
    archive, undisturbed, tmp_path
):
    store, options = tmp_path / "cal", ["--keep-partials", "--no-screening"]
    replay(store, archive, *options, "--resets", resets(tmp_path, 4401.5))
    n_used = Store(store).counts.used
    replay(store, "--instrument", "gaia")
    assert Store(store).counts.used == n_used
    assert rows(store)["start"].equals(rows(undisturbed)["start"])
    assert Store(store).solution(UNIT, 4401.7).start == 4401

    replay(store, archive, *options, "--instrument", "gaia")
    replay(store, "--instrument", "gaia")
    assert Store(store).counts.used == n_used


def test_an_overflowed_partial_fails_alone(undisturbed, tmp_path):
    store, without = (shutil.copytree(undisturbed, tmp_path / name) for name in ("cal", "without"))
    name = f"partials/{partials.unit_key(UNIT)}/4401.0.npz"
    packed = np.full_like(Triangle(294).pack(), np.inf)
    (store / name).write_bytes(partials.encode(partials.read_record(store / name), packed))
    (without / name).unlink()
    replay(store, "--units", UNIT)
    replay(without, "--units", UNIT)
    assert rows(store)["status"][1].as_py() == "failed"
    assert rows(store).take([0, 2, 3]).equals(rows(without).take([0, 2, 3]))


def test_a_live_run_goes_on_as_if_there_had_been_no_replay(table, archive, tmp_path):
    store, first = tmp_path / "cal", saved(between(table, 4400, 4402.5), tmp_path / "first.parquet")
    cli("run", archive, "--store", tmp_path / "plain")
    cli("run", first, "--store", store)
    before, live = manifest(store), rows(store)

    options = ["--to", 4402, "--units", UNIT, "--time-constant", 3, "--resets", resets(tmp_path, 4401)]
    replay(store, archive, *options)
    after = manifest(store)
    assert all(after[key] == before[key] for key in ("instrument", "counts", "inputs", "units", "position"))
    assert after["replay"]["counts"]["read"] == 300 and after["replay"]["to"] == 4402
    replaced = rows(store)["two_sided"].to_numpy()
    assert np.flatnonzero(replaced).tolist() == [0, 1, 3, 4]
    assert rows(store).filter(~replaced).equals(live.filter(~replaced))

    cli("run", saved(between(table, 4402.5, 4404), tmp_path / "second.parquet"), "--store", store)
    later = rows(store)["start"].to_numpy() >= 4402
    assert_close(rows(store).filter(later), rows(tmp_path / "plain").filter(later))
    assert Store(store).counts == Store(tmp_path / "plain").counts
    cli("status", store, "--verify")


def test_predict_honours_the_resets_of_the_replay_and_has_errors(table, tmp_path):
    store = tmp_path / "cal"
    source = saved(
        pa.concat_tables([between(table, 4400, 4402), between(table, 4403, 4404)]), tmp_path / "in.parquet"
    )
    cli("run", source, "--store", store)
    options = ["--resets", resets(tmp_path, 4400.5, 4402.5), "--keep-covariance", 9]
    replay(store, source, *options)
    replay(tmp_path / "new", source, *options)
    assert [Store(store).solution(UNIT, time).start for time in (4400.7, 4402.2, 4402.7)] == [
        4400.5,
        4401,
        4403,
    ]

    asked = saved(table, tmp_path / "asked.parquet")
    for name in ("cal", "new"):
        said = cli(
            "predict", asked, "--store", tmp_path / name, "--errors", "-o", tmp_path / f"{name}.parquet"
        )
        assert "Warning" not in said
    assert pq.read_table(tmp_path / "cal.parquet").equals(pq.read_table(tmp_path / "new.parquet"))
    assert streamcal.predict(table, store)["model"].null_count == 0


def test_running_a_finished_replay_again_changes_nothing(archive, undisturbed, tmp_path):
    store = shutil.copytree(undisturbed, tmp_path / "cal")
    (scratch := tmp_path / "scratch").mkdir()
    (scratch / "theirs").touch()
    replay(store, archive, "--keep-partials", "--scratch", scratch)
    assert_same(store, undisturbed)
    assert [path.name for path in scratch.iterdir()] == ["theirs"]
    assert len(list(store.rglob("*"))) == len(list(undisturbed.rglob("*")))
    cli("status", store, "--verify")


@pytest.mark.parametrize(
    ("options", "status", "words"),
    [
        (["--from", 5000], 1, "no kept partials from 5000"),
        (["--cell-cap", 0], 2, "--cell-cap acts on windows"),
    ],
)
def test_mistakes_with_partials_are_explained(options, status, words, undisturbed, tmp_path):
    assert words in replay(tmp_path / "cal", "--partials-from", undisturbed, *options, status=status)


def test_a_missing_store_or_a_missing_or_damaged_partial_is_explained(undisturbed, tmp_path):
    assert "is not a store" in replay(tmp_path / "cal", status=1)
    assert not (tmp_path / "cal").exists()
    store = shutil.copytree(undisturbed, tmp_path / "cal")
    (path := next(store.glob("partials/*/4402.0.npz"))).write_bytes(b"cut")
    assert f"{path}: the store is damaged" in replay(store, status=1)
    shutil.rmtree(store / "partials")
    assert "--keep-partials" in replay(store, status=1)
    assert_same(store, undisturbed)


def test_a_glob_that_finds_nothing_does_not_pass_for_a_replay_of_kept_partials(tmp_path):
    with pytest.raises(streamcal.StreamcalError, match="`inputs` is empty"):
        streamcal.replay(sorted(tmp_path.glob("*.parquet")), tmp_path / "cal")
