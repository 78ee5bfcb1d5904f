"""What a folder of results holds, and how it grows."""

import json
import os
import shutil
from pathlib import Path

import galsim
import galsim.des
import numpy as np
import pyarrow.parquet as pq
import pytest
from astropy.io import fits
from photutils.psf import GriddedPSFModel

import streamcal
from streamcal.images import survey
from tests.helpers import cli
from tests.pipeline.conftest import WIDTHS
from tests.pipeline.fields import PLACES, assert_same, doubts, frame, psf, steady, tilted, worst_error


@pytest.fixture
def grown(night, undisturbed, tmp_path):
    """Copies of the night and of its results."""
    return shutil.copytree(night, tmp_path / "night"), shutil.copytree(undisturbed.path, tmp_path / "psf")


def contents(folder, pattern):
    return {path.name: path.read_bytes() for path in folder.glob(pattern)}


def test_one_command_writes_files_that_other_programs_read_as_the_store(tmp_path):
    frame(tilted, 11).writeto(tmp_path / "field.fits")
    out = tmp_path / "psf"
    said = cli("psf", tmp_path / "field.fits", "-o", out, "--regions", tmp_path / "stars.reg").stderr
    assert all(words in said for words in ("stars used", "FWHM 2.8", "Cross-validated: misfit"))
    assert "Warning" not in said and (tmp_path / "stars.reg").read_text().count("text={star}") > 110
    solution, side = streamcal.Store(out / "cal").solution("camera"), None
    written, grid = (
        galsim.des.DES_PSFEx(str(out / "field.psf")),
        GriddedPSFModel.read(out / "field-grid.fits"),
    )
    for x, y in PLACES:
        own = solution.image(1, x=x, y=y)
        side, profile = len(own), written.getPSF(galsim.PositionD(x + 1, y + 1))
        drawn = profile.drawImage(nx=side, ny=side, scale=1, method="no_pixel").array
        rows, columns = np.indices(own.shape) - side // 2
        assert np.abs(drawn - own).max() < 0.005 * own.max()
        assert np.abs(grid.evaluate(columns + x, rows + y, 1, x, y) - own).max() < 0.01 * own.max()
    with fits.open(out / "field.psf", checksum=True) as hdus:
        assert hdus[1].verify_checksum() == 1 and not hdus[0].header["PROVISIO"]
    page = (out / "report.html").read_text()
    assert all(words in page for words in ("Size against brightness", "Over the field", "Rho statistics"))

    options = "--instrument", out / "instrument.toml", "--basis", out / "cal/basis.npz"
    cli("run", out / "windows.parquet", *options, "--store", tmp_path / "again")
    again = streamcal.Store(tmp_path / "again").solution("camera")
    np.testing.assert_allclose(again.profile(x=20), solution.profile(x=20), atol=1e-6)


def test_each_frame_of_a_night_has_its_own_seeing(undisturbed):
    assert set(undisturbed.frames()["store"].to_pylist()) == {"cal"} and not doubts(undisturbed)
    for seed, fwhm in enumerate(WIDTHS):
        assert worst_error(undisturbed.solution(f"frame{seed}.fits"), steady(fwhm), PLACES[:2]) < 0.015


def test_a_second_run_does_only_the_new_frames_and_keeps_the_rest(grown, undisturbed, monkeypatch):
    (night, out), read, extract = grown, [], survey.extract_frame
    before = contents(out, "frame*") | contents(out, "instrument.toml")
    monkeypatch.setattr(survey, "extract_frame", lambda *task: read.append(task[0].name) or extract(*task))
    assert "none new" in cli("psf", night, "-o", out, "--no-report").stderr and not read

    frame(steady(3.0), seed=3).writeto(night / "later.fits")
    frame(steady(2.6), seed=4, **{"MJD-OBS": 60310.13}).writeto(night / "same-time.fits")
    frame(steady(7.0), seed=5, fluxes=(2e5, 1e6)).writeto(night / "soft.fits")
    frame(steady(3.1), seed=6, **{"MJD-OBS": 60309.0}).writeto(night / "older.fits")
    frame(steady(), seed=7, fluxes=(1, 2)).writeto(night / "cloudy.fits")
    results = psf(night, out)
    assert len(read) == 5 and before.items() <= contents(out, "*.*").items()
    for name, fwhm in {"later": 3.0, "same-time": 2.6, "soft": 7.0, "older": 3.1}.items():
        assert worst_error(results.solution(name), steady(fwhm), PLACES[:1]) < 0.025, name
    for row in range(len(WIDTHS)):
        np.testing.assert_array_equal(results.solution(row).profile(), undisturbed.solution(row).profile())
    stores = dict(zip(*results.frames().select(["name", "store"]).to_pydict().values(), strict=True))
    assert stores["later"] == "cal" != stores["soft"] and stores["cloudy"] is None
    with pytest.raises(streamcal.StreamcalError, match="has no PSF"):
        results.solution("cloudy")
    assert len(results.diagnostics()) == pq.read_metadata(out / "windows.parquet").num_rows


def test_a_file_that_was_deleted_is_written_again_and_a_changed_image_is_new(grown):
    night, out = grown
    planes = fits.getdata(out / "frame1.psf")["PSF_MASK"]
    (out / "frame1.psf").unlink()
    frame(steady(3.1), seed=2).writeto(night / "frame2.fits", overwrite=True)
    results = psf(night, out)
    np.testing.assert_array_equal(fits.getdata(out / "frame1.psf")["PSF_MASK"], planes)
    assert worst_error(results.solution("frame2-2"), steady(3.1), PLACES[:1]) < 0.015
    assert worst_error(results.solution(night / "frame2.fits"), steady(3.1), PLACES[:1]) < 0.015


def test_results_may_lie_among_the_images(night, tmp_path):
    shutil.copy(night / "frame0.fits", tmp_path)
    for output in (tmp_path, tmp_path, tmp_path / "another"):
        assert len(psf(tmp_path, output).frames()) == 1


def test_odd_and_equal_names_each_get_their_files(night, tmp_path):
    names = [
        "a/x.fits",
        "b/x.fits",
        "b/X.FITS",
        "ω <b>&'{1}' [2].fits",
        os.fsdecode(b"\xff.fits"),
        "n" * 250 + ".fits",
    ]
    for seed, name in enumerate(names):
        (path := tmp_path / "in" / name).parent.mkdir(parents=True, exist_ok=True)
        with path.open("wb") as file:
            frame(steady(), 3, seed, INSTRUME='a"{b}*/<i>').writeto(file)
    results = psf(tmp_path / "in", tmp_path / "psf", report=True)
    assert len(list((tmp_path / "psf").glob("*.psf"))) == len(names)
    assert results.solution(tmp_path / "in/b/x.fits").start > results.solution(tmp_path / "in/a/x.fits").start
    page = (tmp_path / "psf/report.html").read_text()
    assert "<i>" not in page and "<td>ω &lt;b&gt;&amp;" in page
    assert len(psf(tmp_path / "in", tmp_path / "psf").frames()) == len(names)


def test_a_file_that_is_cut_short_is_named_and_loses_nothing(grown, undisturbed):
    night, out = grown
    (night / "writing.fits").write_bytes((night / "frame0.fits").read_bytes()[:100_000])
    assert "writing.fits" in cli("psf", night, "-o", out, status=1).stderr
    (night / "writing.fits").unlink()
    assert_same(psf(night, out), undisturbed)


def test_mistakes_are_explained_and_destroy_nothing(grown, tmp_path):
    night, out = grown
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine/instrument.toml").write_text("my own")
    frame(steady(), fluxes=(1, 2)).writeto(tmp_path / "blank.fits")
    for arguments, status, words in [
        ((night, "-o", tmp_path / "mine"), 2, "is not from `psf`"),
        ((night, "-o", out / "cal"), 2, "is a store"),
        ((night, "-o", night / "frame0.fits"), 2, "is a file"),
        ((night, "-o", out, "--min-snr", 50), 2, "made with another --min-snr"),
        ((tmp_path / "blank.fits", "-o", tmp_path / "none"), 1, "blank.fits: It has no usable star"),
    ]:
        assert words in cli("psf", *arguments, status=status).stderr
    assert (tmp_path / "mine/instrument.toml").read_text() == "my own"

    record = json.loads((out / "psf.json").read_text())
    for text, words in [("{", "is damaged"), (json.dumps(record | {"format": 99}), "Upgrade streamcal")]:
        (out / "psf.json").write_text(text)
        assert words in cli("psf", night, "-o", out, status=1).stderr


def test_a_folder_of_format_1_opens_and_gains_a_frame(tmp_path):
    out = shutil.copytree(Path(__file__).with_name("version1"), tmp_path / "psf")
    frame(steady(2.0), 3, seed=1).writeto(tmp_path / "next.fits")
    results = psf(tmp_path / "next.fits", out, size=11)
    assert results.frames().select(["name", "store"]).to_pydict() == {
        "name": ["first", "next"],
        "store": ["cal", "cal"],
    }
    assert worst_error(results.solution("first"), steady(1.8), PLACES[:1]) < 0.03
    assert (out / "first.psf").exists() and len(results.diagnostics()) == 18
