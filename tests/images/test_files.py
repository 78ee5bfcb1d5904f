"""Headers, odd files, messages and regions."""

import gzip
import lzma
import re
from collections import Counter

import numpy as np
import pytest
from astropy.io import fits
from astropy.time import Time

import streamcal
from tests.helpers import cli, matrix
from tests.images.fields import Scene, moffat, windows_of


@pytest.fixture(scope="module")
def scene():
    scene = Scene(1, (160, 200))
    scene.image = scene.add(scene.lattice(40), lambda _: moffat(3)).add_hits(3).exposed()
    return scene


@pytest.mark.parametrize(
    ("cards", "moment"),
    [
        ({"DATE-OBS": "2024-03-05", "TIME-OBS": "06:30:15.5"}, "2024-03-05T06:30:15.5"),
        ({"DATE-OBS": "2024-03-05", "UT": "06:30:15"}, "2024-03-05T06:30:15"),
        ({"DATE-OBS": "2024-03-05", "UT": 6.5}, "2024-03-05T06:30:00"),
        ({"DATE-OBS": "2024-03-05T06:30:15", "TIME-OBS": "01:00:00"}, "2024-03-05T06:30:15"),
        ({"MJD": 60374, "DATE-OBS": "2024-03-05T06:30:15"}, "2024-03-05T06:30:15"),
        ({"MJD-OBS": 60374.25, "DATE-OBS": "2024-03-05T07:00:00"}, "2024-03-05T06:00:00"),
        ({"MJD-AVG": 60374.25, "DATE-OBS": "2024-03-05"}, "2024-03-05T06:00:00"),
        ({"DATE-AVG": "2024-03-05T06:30:15"}, "2024-03-05T06:30:15"),
        ({"DATE-OBS": "05/03/94", "UT": "06:30:15"}, "1994-03-05T06:30:15"),
        ({"DATE-OBS": "2024-03-04T23:30:15-0700"}, "2024-03-05T06:30:15"),
        ({"JD": 2460374.75}, "2024-03-05T06:00:00"),
    ],
)
def test_times_follow_the_standards_precedence(scene, cards, moment):
    windows = windows_of(fits.PrimaryHDU(scene.image, fits.Header(cards)))
    assert windows["time"][0].as_py() == pytest.approx(Time(moment).mjd, abs=1e-8, rel=0)


@pytest.mark.parametrize("pack", [bytes, lzma.compress])
def test_blank_pixels_of_an_unsigned_image_are_masked(scene, tmp_path, pack):
    counts, star = scene.image.astype("u2"), scene.stars[7]
    counts[round(star.imag) + 6, round(star.real)] = 0
    image = fits.PrimaryHDU(counts)
    image.header["BLANK"] = -32768
    image.writeto(tmp_path / "a.fits")
    (tmp_path / "b").write_bytes(pack((tmp_path / "a.fits").read_bytes()))
    windows = windows_of(tmp_path / "b", size=17)
    own = np.argmin(np.abs(windows["x"].to_numpy() + 1j * windows["y"].to_numpy() - star))
    assert np.isnan(matrix(windows, "samples")[own].reshape(17, 17)[14, 8])


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("is_extension", [False, True])
@pytest.mark.parametrize(
    ("side", "words"),
    [(900_000, "claims 900,000 × 900,000 pixels, and the limit"), (40_000, "shorter than its header claims")],
)
def test_a_header_that_claims_too_much_is_refused_unread(tmp_path, pack, is_extension, side, words):
    header = (fits.ImageHDU if is_extension else fits.PrimaryHDU)(np.ones((2, 2), "f4")).header
    header.update(NAXIS1=side, NAXIS2=side)
    text = fits.PrimaryHDU().header.tostring() * is_extension + header.tostring()
    (tmp_path / "a.fits").write_bytes(pack(text.encode() + bytes(2880)))
    assert words in cli("extract", tmp_path / "a.fits", "-o", tmp_path / "w.parquet", status=1).stderr


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        (lambda image: image * np.nan, {}, "Every pixel is masked"),
        (lambda image: image, {"weight": np.zeros((160, 200))}, "Every pixel is masked"),
        (lambda image: np.random.default_rng(0).normal(size=image.shape), {}, "Nothing stands out"),
        (lambda image: image, {"min_snr": 1e6}, "too faint"),
        (lambda image: image, {"saturation": 600}, "are saturated"),
        (lambda image: image, {"fwhm": 12}, "No source has a FWHM near 12"),
        (lambda _: Scene(1).add_hits(40).exposed(), {}, "hot pixels or cosmic rays"),
    ],
)
def test_an_image_without_stars_names_the_cause(scene, change, options, words):
    with pytest.raises(streamcal.StreamcalError, match=words):
        streamcal.extract(change(scene.image), **options)


@pytest.mark.parametrize(("cards", "harmless"), [({}, 4), ({"TELESCOP": "JWST"}, 4), ({}, 1 << 31)])
def test_a_plane_of_flags_masks_only_what_is_harmful(scene, cards, harmless):
    flags, star = np.full(scene.shape, harmless, "u4"), scene.stars[7]
    flags[round(star.imag), round(star.real)] |= 1
    hdus = fits.HDUList([fits.PrimaryHDU(scene.image, fits.Header(cards)), fits.ImageHDU(flags, name="DQ")])
    result, plain = streamcal.extract(hdus), streamcal.extract(scene.image)
    assert (len(result), result.counts["masked"]) == (len(plain) - 1, 1)


def test_a_clouded_frame_is_passed_over_with_a_warning(scene):
    with pytest.warns(streamcal.StreamcalWarning, match="image 0: It has no usable star"):
        windows = windows_of([Scene(2).exposed(), scene.image])
    assert windows["image"].unique().to_pylist() == ["image 1"]


def test_regions_hold_every_source_in_pixels_from_one(scene, tmp_path):
    result = streamcal.extract(scene.image, regions=tmp_path / "a.reg")
    head, system, *lines = (tmp_path / "a.reg").read_text().splitlines()
    assert (head, system) == ("# Region file format: DS9 version 4.1", "image")
    found = [re.match(r"circle\((.*),(.*),.*\) # .*text=\{(.*?)\}", line).groups() for line in lines]
    assert Counter(verdict for *_, verdict in found) == result.counts
    assert result.counts["cosmic ray"] + result.counts["hot pixel"] > 0
    places = np.array([complex(float(x) - 1, float(y) - 1) for x, y, verdict in found if verdict == "star"])
    assert np.abs(places[:, None] - scene.stars).min(axis=1).max() < 0.1


def test_regions_are_written_when_no_star_is_found(scene, tmp_path):
    with pytest.raises(streamcal.StreamcalError):
        streamcal.extract(scene.image, min_snr=1e6, regions=tmp_path / "a.reg")
    assert (tmp_path / "a.reg").read_text().count("text={faint}") >= len(scene.stars)
