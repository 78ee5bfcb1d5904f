import tomllib

import galsim
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS

import streamcal
from tests.helpers import cli, matrix
from tests.images import sky
from tests.images.sky import Field, extracted


def true_image(fwhm, x, y, size):
    """Centred as a solution is, on the windowed centroid."""
    source = sky.psf(fwhm, x, y)
    found = source.drawImage(nx=61, ny=61, scale=fwhm / 10).FindAdaptiveMom(round_moments=True)
    centre = (found.moments_centroid - galsim.PositionD(31, 31)) * (fwhm / 10)
    return source.shift(-centre).drawImage(nx=size, ny=size, scale=1).array


@pytest.mark.parametrize("fwhm", [2.2, pytest.param(7.0, marks=pytest.mark.slow)])
def test_another_telescope_gets_its_psf_from_the_started_instrument(fwhm, field, tmp_path):
    field = field if fwhm == 2.2 else sky.draw(fwhm, (9, 11))
    camera, store = tmp_path / "camera.toml", tmp_path / "cal"
    table = extracted(
        tmp_path, field.save(tmp_path / "a.fits", MJD_OBS=60310.2), "--write-instrument", camera
    )
    assert field.found(table, "star").mean() > 0.93
    assert {kind for kind in field.places if field.found(table, kind).any()} <= {
        "star",
        "wide pair",
        "hit star",
    }
    low, high = tomllib.loads(camera.read_text())["basis"]["seeing_fwhm"]
    assert 0.7 * fwhm < low < fwhm < high < 1.7 * fwhm

    cli("run", tmp_path / "windows.parquet", "--instrument", camera, "--store", store)
    solution = streamcal.Store(store).solution("camera")
    assert solution.status == "ok"
    rows, columns = field.counts.shape
    for x, y in [(0.2, 0.2), (0.8, 0.2), (0.2, 0.8), (0.8, 0.8)]:
        found = solution.profile(x=x * columns, y=y * rows)
        truth = true_image(fwhm, x, y, len(found))
        assert np.abs(found / found.sum() * truth.sum() - truth).max() < 0.012 * truth.max()


@pytest.mark.parametrize("options", [[], ["--read-noise", sky.READ_NOISE]])
def test_windows_are_electrons_with_the_noise_of_the_sky(field, tmp_path, options):
    table = extracted(tmp_path, field.save(tmp_path / "a.fits"), "--size", 27, *options)
    corners = [0, 1, 25, 26, -27, -26, -2, -1]
    assert np.median(table["background"]) == pytest.approx(sky.SKY + 10, abs=6)
    assert abs(np.nanmedian(matrix(table, "samples")[:, corners])) < 3
    expected = sky.SKY + 10 + sky.READ_NOISE**2
    assert np.median(matrix(table, "variance")[:, corners]) == pytest.approx(expected, rel=0.06)
    peaks = matrix(table, "samples")[:, 27 * 27 // 2]
    variance = matrix(table, "variance")[:, 27 * 27 // 2]
    np.testing.assert_allclose(variance, peaks + expected, rtol=0.06)
    # A variance taken from the noisy pixel itself would follow it exactly.
    assert np.std((variance - peaks - expected) / np.sqrt(variance)) > 0.5


def test_a_read_noise_that_does_not_explain_the_scatter_brings_a_warning(field, tmp_path):
    path = Field(field.counts - sky.SKY / sky.GAIN, {}).save(tmp_path / "a.fits")
    assert (
        "Check --gain. If the sky was removed"
        in cli("extract", path, "--read-noise", 6, "-o", tmp_path / "w.parquet").stderr
    )


@pytest.mark.parametrize("how", ["nan", "hdu", "file"])
def test_bad_pixels_are_masked_in_the_wings_and_cost_a_star_in_its_core(field, plain, tmp_path, how):
    (x0, x1), (y0, y1) = (np.rint(plain[axis].to_numpy()[:2]).astype(int) for axis in "xy")
    bad = np.zeros(field.counts.shape, np.uint8)
    bad[y0, x0 + 1] = bad[y1 + 6, x1 - 5] = 1
    image = fits.PrimaryHDU(np.where(bad, np.nan if how == "nan" else 1e6, field.counts).astype("f4"))
    fits.HDUList([image, fits.ImageHDU(bad, name="DQ")]).writeto(tmp_path / "a.fits")
    fits.writeto(tmp_path / "bad.fits", bad)
    options = {"nan": [], "hdu": ["--mask", "dq"], "file": ["--mask", tmp_path / "bad.fits"]}[how]
    table = extracted(tmp_path, tmp_path / "a.fits", "--gain", sky.GAIN, "--size", 17, *options)
    assert table["x"][0].as_py() == pytest.approx(x1, abs=0.5)
    assert np.argwhere(np.isnan(matrix(table, "samples")[0].reshape(17, 17))).tolist() == [[14, 3]]


@pytest.mark.parametrize(("cards", "options"), [({"SATURATE": 5000}, []), ({}, ["--saturation", 4500])])
def test_stars_that_reach_saturation_are_left_out(field, plain, tmp_path, cards, options):
    table = extracted(tmp_path, field.save(tmp_path / "a.fits", **cards), *options)
    assert (
        4000
        < (np.nanmax(matrix(table, "samples")) + sky.SKY) / sky.GAIN
        < 4500
        < np.nanmax(matrix(plain, "samples")) / 4
    )


@pytest.mark.parametrize("kind", ["csv", "fits", "parquet"])
def test_a_catalogue_picks_the_stars_and_passes_its_columns_on(field, tmp_path, kind):
    x, y = field.places["star"][::3].T
    wcs = WCS({"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 150, "CDELT1": -1e-4, "CDELT2": 1e-4})
    positions = {
        "csv": {"x": x, "y": y},
        "fits": {"X_IMAGE": x + 1, "Y_IMAGE": y + 1},
        "parquet": dict(zip(("RA", "Dec"), wcs.pixel_to_world_values(x, y), strict=True)),
    }[kind]
    Table({**positions, "colour": x / 100, "flux": x}).write(tmp_path / f"stars.{kind}")
    path = field.save(tmp_path / "a.fits", **wcs.to_header())
    table = extracted(tmp_path, path, "--catalogue", tmp_path / f"stars.{kind}", "--keep-positions")
    assert 0.85 * len(x) < len(table) <= len(x)
    assert "flux" not in table.column_names
    located = table["mu"].to_numpy() + table["source_ac"].to_numpy()
    np.testing.assert_allclose(located, 100 * table["colour"].to_numpy(), atol=1e-5)


def test_the_seed_alone_picks_the_reserved_stars(field, tmp_path):
    path = field.save(tmp_path / "a.fits", MJD_OBS=60000.5)
    earlier = field.save(tmp_path / "b.fits", MJD_OBS=60000.4)
    alone, other, second = (
        extracted(tmp_path, *paths, "--reserved", 0.3, "--seed", seed)["reserved"].to_numpy()
        for paths, seed in (([path], 1), ([path], 2), ([path, earlier], 1))
    )
    assert 0.15 < alone.mean() < 0.45
    assert (alone != other).any()
    np.testing.assert_array_equal(second[len(alone) :], alone)


def test_stars_are_found_among_three_times_as_many_faint_galaxies(tmp_path):
    field = sky.draw(2.2, (11, 12), {"faint galaxy": 99})
    table = extracted(tmp_path, field.save(tmp_path / "a.fits"))
    assert field.found(table, "star").mean() > 0.85
    assert not field.found(table, "faint galaxy").any()
