"""Fields whose true PSF is known."""

import galsim
import galsim.des
import numpy as np
import pyarrow as pa
import pytest
from astropy.io import fits

import streamcal
from tests.helpers import cli
from tests.pipeline import fields
from tests.pipeline.fields import SIDE, curved, doubts, frame, moffat, psf, steady, tilted, worst_error

RING = galsim.Convolve(galsim.Gaussian(fwhm=2.2), (galsim.TopHat(5) - galsim.TopHat(2, flux=0.16)) / 0.84)
TRAIL = galsim.Convolve(galsim.Gaussian(fwhm=2.6), galsim.Box(11, 0.05).rotate(60 * galsim.degrees))
BAYER = np.tile([[0.55, 1], [1, 0.4]], (SIDE // 2, SIDE // 2))


@pytest.mark.parametrize(
    ("star", "per_side"),
    [(steady(1.2), 7), (tilted, 8), (curved, 9), (lambda x, y: RING, 5), (lambda x, y: TRAIL, 5)],
    ids=["undersampled", "tilted", "curved", "ring", "trail"],
)
def test_the_psf_is_right_all_over_the_field_with_no_option(star, per_side):
    results = psf(frame(star, per_side, fluxes=(1e5, 6e5)))
    assert worst_error(results.solution(), star) < 0.03
    assert results.solution().status == "ok" and not doubts(results)


def test_a_few_stars_follow_a_varying_psf_and_a_doubt_says_how_roughly():
    results = psf(frame(curved, 5))
    assert worst_error(results.solution(), curved) < 0.06
    assert "stars follow only roughly" in doubts(results)


def test_a_handful_of_stars_is_weak():
    with pytest.warns(streamcal.StreamcalWarning, match="weak: 4 stars"):
        assert streamcal.psf(frame(steady(), 2)).solution().status == "weak"


def test_stars_in_one_part_of_the_field_bring_a_doubt():
    image = frame(steady(), 8)
    image.data[:, 112:] = frame(steady(), 1, fluxes=(1, 2)).data[:, 112:]
    assert "one part of the field" in doubts(psf(image))


def test_a_colour_frame_gives_the_optical_psf_and_predicts_its_raw_pixels():
    star, whole = steady(), frame(steady(), 6, response=BAYER, BAYERPAT="RGGB")
    # The crop starts on another colour, so that it cannot share the first frame's response.
    crop = fits.PrimaryHDU(frame(star, 6, 1, response=BAYER).data[:, 1:], frame(star, 1, 1).header)
    results = psf([whole, crop])
    assert "raw colour frame" in doubts(results)
    for row, response in enumerate([BAYER, BAYER[:, 1:]]):
        solution = results.solution(row)
        assert worst_error(solution, star) < 0.02
        for x, y in [(100.3, 51.1), (100.8, 51.6)]:
            column, line = round(x), round(y)
            found = solution.profile(x=x, y=y, source_al=y - line, source_ac=x - column)
            half = len(found) // 2
            true = star(x, y).drawImage(nx=len(found), ny=len(found), scale=1, offset=(x - column, y - line))
            raw = true.array * response[line - half : line + half + 1, column - half : column + half + 1]
            assert np.abs(found - raw / BAYER.mean()).max() < 0.03 * found.max()


def test_a_colour_term_takes_out_the_trend_of_size_with_colour(tmp_path, figure):
    places = fields.lattice(9)
    colours = np.random.default_rng(1).uniform(0, 2, len(places))
    known = dict(zip(map(tuple, places), colours, strict=True))
    image = frame(lambda x, y: moffat(2.8 * (1 - 0.02 * (known[x, y] - 1))), 9)
    listed = np.where(np.arange(len(places)) == 7, np.nan, colours)
    catalogue = pa.table({"x": places[:, 0], "y": places[:, 1], "g-r": listed})

    def slope(results):
        stars = results.diagnostics().drop_null()
        stars = stars.filter(np.isfinite(stars["g-r"].to_numpy()))
        return 100 * np.polyfit(stars["g-r"].to_numpy(), stars["dt_over_t"].to_numpy(), 1)[0]

    assert figure("without", slope(psf(image, catalogue=catalogue))) < -3
    results = psf(image, tmp_path, catalogue=catalogue, colour="g-r")
    assert abs(figure("with", slope(results))) < 0.4
    assert worst_error(results.solution(), lambda x, y: moffat(2.8 * 1.02), **{"g-r": 0}) < 0.015
    with pytest.raises(streamcal.StreamcalError, match="Rename the column"):
        psf(image, catalogue=catalogue.rename_columns(["x", "y", "phase"]), colour="phase")
    with pytest.raises(streamcal.StreamcalError, match="Did you mean `g-r`"):
        psf(image, catalogue=catalogue, colour="g_r")
    assert "Give that too" in cli("psf", "a.fits", "-o", tmp_path, "--colour", "g-r", status=2).stderr


def test_each_chip_gets_its_own_psf_and_files(tmp_path):
    stars = {"LEFT": steady(2.4), "RIGHT": steady(3.4)}
    chips = [fits.ImageHDU(frame(star).data, name=name) for name, star in stars.items()]
    fits.HDUList([fits.PrimaryHDU(header=fits.Header({"GAIN": 1.0})), *chips]).writeto(tmp_path / "wide.fits")
    results = psf(tmp_path / "wide.fits", tmp_path / "psf", threads=2)
    for name, star in zip(results.frames()["name"].to_pylist(), stars.values(), strict=True):
        assert worst_error(results.solution(name), star) < 0.015
        assert (tmp_path / "psf" / f"{name}.psf").exists()
    with pytest.raises(streamcal.StreamcalError, match="Name one"):
        results.solution()


@pytest.mark.parametrize("scan", ["-y", "+x"])
def test_the_files_of_a_drift_scan_lie_along_the_images_axes(scan, tmp_path):
    results = psf(frame(tilted, 7), tmp_path, scan=scan)
    written = galsim.des.DES_PSFEx(str(tmp_path / f"{results.frames()['name'][0]}.psf"))
    for x, y in fields.PLACES:
        found = written.getPSF(galsim.PositionD(x + 1, y + 1)).drawImage(
            nx=15, ny=15, scale=1, method="no_pixel"
        )
        true = tilted(x, y).drawImage(nx=15, ny=15, scale=1).array
        assert np.abs(found.array - true).max() < 0.025 * true.max()


def test_a_frame_without_colours_costs_only_its_own_psf():
    places = np.vstack([fields.lattice(4), fields.lattice(3, seed=1)])
    catalogue = pa.table({"x": places[:, 0], "y": places[:, 1], "c": [*range(16), *[None] * 9]})
    results = psf([frame(steady(), 4), frame(steady(), 3, seed=1)], catalogue=catalogue, colour="c")
    assert results.frames()["status"].to_pylist() == ["ok", None] and "None has a `c`" in doubts(results)


def test_filters_and_sizes_of_image_keep_their_own_models():
    widths = {"a*": 2.8, "a[1]?": 4.0, "a1x": 2.0}
    images = [frame(steady(fwhm), 4, seed, FILTER=name) for seed, (name, fwhm) in enumerate(widths.items())]
    images.append(fits.PrimaryHDU(images[0].data[:150], frame(steady(), 1, 5, FILTER="a*").header))
    results = psf(images)
    assert results.frames()["store"].to_pylist() == ["cal"] * 3 + ["cal-2"]
    for row, fwhm in enumerate([*widths.values(), 2.8]):
        assert worst_error(results.solution(row), steady(fwhm), [(100, 100)]) < 0.02
