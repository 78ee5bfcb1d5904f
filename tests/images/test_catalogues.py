import shutil
import subprocess

import numpy as np
import pyarrow as pa
import pytest
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS, DistortionLookupTable

import streamcal
from tests.images.fields import Scene, moffat, windows_of


@pytest.fixture(scope="module")
def scene():
    scene = Scene(1, (250, 300))
    scene.image = scene.add(scene.lattice(50), lambda _: moffat(3)).exposed()
    return scene


@pytest.fixture
def image(scene, tmp_path):
    fits.writeto(tmp_path / "a.fits", scene.image)
    return tmp_path / "a.fits"


def assert_at(windows, places):
    found = windows["x"].to_numpy() + 1j * windows["y"].to_numpy()
    assert len(found) == len(places)
    assert np.abs(found - np.array(places)[:, None]).min(axis=1).max() < 0.1


SAVED = {
    "plain": lambda text: text.encode(),
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16 with tabs": lambda text: text.replace(",", "\t").encode("utf-16"),
    "semicolons and decimal commas": lambda text: (
        text.replace(",", ";").replace(".", ",").replace(",fits", ".fits").encode()
    ),
    "title rows": lambda text: f"My stars\n\n{text}".encode(),
    "Windows": lambda text: (
        text.replace("\n", "\r\n").replace("a.fits", "C:\\night\\a.fits").encode("cp1252")
    ),
    "capitals and spaces": lambda text: text.replace("image,x,y", "Image, X ,Y").encode(),
    "blanks": lambda text: text.replace(",", "  ").encode(),
}


@pytest.mark.parametrize("how", SAVED)
def test_only_the_rows_of_this_image_count_however_the_file_was_saved(scene, image, tmp_path, how):
    rows = [f"{'ab'[k % 2]}.fits,{z.real:.2f},{z.imag:.2f},{k / 4}" for k, z in enumerate(scene.stars)]
    (tmp_path / "stars.csv").write_bytes(SAVED[how]("\n".join(["image,x,y,colour", *rows, ""])))
    windows = windows_of(image, catalogue=tmp_path / "stars.csv")
    assert_at(windows, scene.stars[::2])
    assert sorted(windows["colour"].to_pylist()) == [k / 4 for k in range(0, len(scene.stars), 2)]


@pytest.mark.parametrize("kind", ["ASCII_HEAD", "FITS_LDAC"])
def test_sextractors_layouts_count_pixels_from_one(scene, image, tmp_path, kind):
    places, path = np.array(scene.stars[:12]), tmp_path / "a.cat"
    if kind == "ASCII_HEAD":
        rows = "".join(f"{k:6} {z.real + 1:10.4f} {z.imag + 1:10.4f}\n" for k, z in enumerate(places))
        path.write_text(
            f"#   1 NUMBER   Count\n#   2 X_IMAGE  Along x [pixel]\n#   3 Y_IMAGE  Along y [pixel]\n{rows}"
        )
    else:
        objects = Table(
            {"X_IMAGE": places.real + 1, "Y_IMAGE": places.imag + 1, "VIGNET": np.ones((12, 3, 3))}
        )
        head = fits.BinTableHDU(Table({"Field Header Card": ["END"]}), name="LDAC_IMHEAD")
        fits.HDUList([fits.PrimaryHDU(), head, fits.BinTableHDU(objects, name="LDAC_OBJECTS")]).writeto(path)
    assert_at(windows_of(image, catalogue=path, keep_positions=True), places)


@pytest.mark.skipif(not shutil.which("source-extractor"), reason="SExtractor is not installed")
@pytest.mark.parametrize("kind", ["ASCII_HEAD", "FITS_LDAC", "FITS_1.0"])
def test_catalogues_of_sextractor_itself(scene, image, tmp_path, kind):
    (tmp_path / "default.param").write_text("NUMBER\nXWIN_IMAGE\nYWIN_IMAGE\nFLUX_APER(1)\nVIGNET(3,3)\n")
    options = ["-FILTER", "N", "-DETECT_THRESH", "5", "-CATALOG_TYPE", kind]
    subprocess.run(["source-extractor", image, *options], cwd=tmp_path, check=True, capture_output=True)
    assert_at(windows_of(image, catalogue=tmp_path / "test.cat", keep_positions=True), scene.stars)


@pytest.mark.parametrize("is_saved", [True, False])
def test_sky_positions_go_through_a_lookup_table(scene, tmp_path, is_saved):
    wcs = WCS({"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 150, "CDELT1": -1e-4, "CDELT2": 1e-4})
    shifts = np.linspace(4, 8, 25, dtype="f4").reshape(5, 5)
    wcs.cpdis1, wcs.cpdis2 = (
        DistortionLookupTable(one, (1, 1), (1, 1), (75, 75)) for one in (shifts, -shifts)
    )
    hdus, places = wcs.to_fits(), np.array(scene.stars[:15])
    hdus[0].data = scene.image
    hdus.writeto(tmp_path / "a.fits")
    ra, dec = wcs.all_pix2world(places.real, places.imag, 0)
    given = tmp_path / "a.fits" if is_saved else hdus
    assert_at(windows_of(given, catalogue=pa.table({"ra": ra, "dec": dec}), keep_positions=True), places)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "stars.csv is empty"),
        ("x,y\n", "stars.csv is empty: it has no rows"),
        ("x,y\n1,2\nnear 3,4\n", "line 3: `x` is 'near 3'"),
        ("image,x,y\nb.fits,25,25\n", "The catalogue has no position on it"),
        ("x,y\n50,50\n", "No source lies at a position of the catalogue"),
    ],
)
def test_a_catalogue_that_gives_no_star_is_named_as_the_cause(image, tmp_path, text, words):
    (tmp_path / "stars.csv").write_text(text)
    with pytest.raises(streamcal.StreamcalError, match=words):
        streamcal.extract(image, catalogue=tmp_path / "stars.csv")
