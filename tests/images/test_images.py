import bz2
import gzip
import sys
from importlib import resources

import numpy as np
import pyarrow as pa
import pytest
from astropy.io import fits

import streamcal
from tests.helpers import cli, matrix
from tests.images import sky
from tests.images.sky import Field, extracted

BASIS = (
    resources.files("streamcal.bases") / "sdss.npz"
)  # spares building one, where the shape is not at issue


def test_a_folder_of_compressed_files_comes_out_in_order_of_time(field, plain, tmp_path):
    night = tmp_path / "night"
    (night / "late").mkdir(parents=True)
    (night / "notes.txt").write_text("clouds")
    for name, pack, cards in [
        ("a.fits.gz", gzip.compress, {"DATE_OBS": "2024-01-01T06:00:00"}),
        ("b.fit.bz2", bz2.compress, {"DATE_OBS": "2024-01-01", "TIME_OBS": "03:00:00"}),
    ]:
        (night / name).write_bytes(pack(field.save(tmp_path / name[:1], **cards).read_bytes()))
    packed = fits.CompImageHDU(field.counts, fits.Header({"GAIN": sky.GAIN}))
    fits.HDUList([fits.PrimaryHDU(header=fits.Header({"JD": 2460310.5})), packed]).writeto(
        night / "late/c.fits.fz"
    )
    table = pa.ipc.open_stream(cli("extract", night, "-o", "-").stdout_bytes).read_all()
    times = table["time"].to_numpy()
    assert (np.diff(times) >= 0).all()
    assert np.unique(times).tolist() == [60310, 60310.125, 60310.25]
    np.testing.assert_array_equal(matrix(table, "samples")[-len(plain) :], matrix(plain, "samples"))


def test_each_exposure_gets_its_own_solution(field, tmp_path):
    wider = sky.draw(3.0, (7, 8))
    days = [60310.1, 60310.1 + 35 / 86400, 60340.2]
    for number, (one, day) in enumerate(zip((field, wider, field), days, strict=True)):
        one.save(tmp_path / f"{number}.fits", MJD_OBS=day, EXPTIME=30.0)
    camera, windows = tmp_path / "camera.toml", tmp_path / "windows.parquet"
    extracted(tmp_path, tmp_path, "--write-instrument", camera)
    cli("run", windows, "--instrument", camera, "--basis", BASIS, "--store", tmp_path / "cal")
    first, second, third = (streamcal.Store(tmp_path / "cal").solution("camera", day) for day in days)
    assert third.start <= days[2] < third.stop
    assert third.profile().max() == pytest.approx(first.profile().max(), rel=1e-3)
    assert second.profile().max() < 0.7 * first.profile().max()
    later = extracted(tmp_path, tmp_path / "1.fits", "--instrument", camera)
    assert matrix(later, "samples").shape[1] == first.profile().size


def test_hdus_are_picked_by_name_and_become_units(field, plain, tmp_path):
    hdus = [fits.PrimaryHDU(header=fits.Header({"FILTER": "V", "GAIN": sky.GAIN}))]
    for ccd in "AB":
        hdus += [
            fits.ImageHDU(field.counts[None], fits.Header({"CCD": ccd}), "SCI"),
            fits.ImageHDU(field.counts * 0),
        ]
    fits.HDUList(hdus).writeto(path := tmp_path / "mosaic.fits")
    for options, units in [
        ([], ["camera-V"]),
        (["--hdu", "sci"], ["camera-V-1", "camera-V-3"]),
        (["--hdu", "3", "--unit", "{CCD}/{FILTER}"], ["B/V"]),
    ]:
        table = extracted(tmp_path, path, *options)
        assert table["unit"].unique().to_pylist() == units
        assert len(table) == len(units) * len(plain)


@pytest.mark.parametrize("scan", ["-y", "+x", "-x"])
def test_a_turned_scan_gives_the_same_windows(field, tmp_path, scan):
    turned = {"-y": field.counts[::-1], "+x": field.counts.T, "-x": field.counts.T[:, ::-1]}[scan]
    expected, found = (
        extracted(tmp_path, Field(counts, {}).save(tmp_path / f"{way}.fits"), "--scan", way).sort_by(
            [("time", "ascending"), ("mu", "ascending")]
        )
        for counts, way in ((field.counts, "+y"), (turned, scan))
    )
    np.testing.assert_array_equal(expected["time"], np.rint(expected["y"]))
    for name in ("time", "mu", "source_al", "source_ac"):
        np.testing.assert_allclose(found[name], expected[name], atol=0.01)
    difference = matrix(found, "samples") - matrix(expected, "samples")
    assert np.nanmax(np.abs(difference)) < 3
    assert np.isnan(difference).sum() < 1.05 * np.isnan(matrix(expected, "samples")).sum()


def test_scans_that_overlap_in_time_are_merged_and_calibrate(field, tmp_path):
    for band, start in (("g", 60000.0), ("r", 60000.0 + 50 / 86400)):
        field.save(tmp_path / f"{band}.fits", FILTER=band, BEGAN=start)
    options = ["--scan", "+y", "--line-seconds", 0.5, "--time-key", "BEGAN"]
    table = extracted(tmp_path, tmp_path, *options, "--write-instrument", tmp_path / "scan.toml")
    seconds = (table["time"].to_numpy() - 60000) * 86400
    assert (np.diff(seconds) >= 0).all()
    expected = 0.5 * np.rint(table["y"]) + 50 * (table["unit"].to_numpy() == "camera-r")
    np.testing.assert_allclose(seconds, expected, atol=1e-3)
    with streamcal.Calibrator(tmp_path / "scan.toml", basis=BASIS) as calibrator:
        calibrator.update(table)
    assert calibrator.counts.used > 0.95 * len(table)


@pytest.mark.parametrize(
    ("arguments", "status", "words"),
    [
        ("absent.fits", 1, "absent.fits is not a file"),
        ("text.fits", 1, "text.fits cannot be read as FITS"),
        ("cut.fits", 1, "cut.fits cannot be read as FITS"),
        ("cut.fits.gz", 1, "cut.fits.gz cannot be read as FITS"),
        ("cube.fits", 1, "cube.fits holds no 2D image"),
        ("blank.fits", 1, "blank.fits: no usable star"),
        ("nan.fits", 1, "nan.fits: no usable star"),
        ("a.fits --size 127 --min-snr 1e5", 1, "faint"),
        ("a.fits --hdu SCI", 1, "one of: 0 PRIMARY"),
        ("a.fits --mask blank.fits", 1, "Give a mask of its size"),
        ("a.fits --mask DQ", 1, "names no image"),
        ("a.fits --unit {CCD}", 1, "no keyword CCD"),
        ("a.fits blank.fits", 1, "blank.fits has no time"),
        ("a.fits --catalogue stars.csv", 1, "stars.csv has no positions"),
        ("a.fits --catalogue sky.csv", 1, "celestial WCS"),
        ("a.fits --size 20", 2, "must be odd"),
        ("a.fits --write-instrument stars.csv", 2, "stars.csv exists"),
    ],
)
def test_bad_input_is_named_and_leaves_no_output(field, tmp_path, monkeypatch, arguments, status, words):
    monkeypatch.chdir(tmp_path)
    whole = field.save(tmp_path / "a.fits", MJD_OBS=60000.0).read_bytes()
    (tmp_path / "cut.fits").write_bytes(whole[:50_000])
    (tmp_path / "cut.fits.gz").write_bytes(gzip.compress(whole[:100_000], 1)[:50_000])
    for name, text in {"text.fits": "no", "stars.csv": "a,b\n1,2\n", "sky.csv": "ra,dec\n1,2\n"}.items():
        (tmp_path / name).write_text(text)
    for name, data in {
        "cube": np.ones((4, 9, 9)),
        "blank": np.ones((40, 40)),
        "nan": np.full((40, 40), np.nan),
    }.items():
        fits.writeto(f"{name}.fits", data)
    assert words in cli("extract", *arguments.split(), "-o", "out.parquet", status=status).stderr
    assert not list(tmp_path.glob("*out.parquet*"))


def test_a_missing_extra_names_its_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "astropy", None)
    assert "pip install '.[fits]'" in cli("extract", "a.fits", "-o", "out.parquet", status=1).stderr
