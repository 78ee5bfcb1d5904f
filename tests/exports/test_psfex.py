import pickle
import shutil
import subprocess
import warnings

import galsim
import galsim.des
import numpy as np
import pyarrow as pa
import pytest
from astropy.io import fits

import streamcal
from tests.helpers import LSF, NOGATE, cli
from tests.scanner import NAME, SIZE

SIDE, WIDTH, HEIGHT = 15, 400, 300
Y, X = np.indices((SIDE, SIDE)) - SIDE // 2


def star(x, y, dx, dy, fwhm, wave=0.0):
    """Wider to the right, and leaning more to the top. A part of its light misses the window."""
    grown = fwhm * (1 + 0.3 * x / WIDTH + wave * np.sin(x / 12))
    profile = galsim.Moffat(beta=2.5, fwhm=grown).shear(g1=0.05, g2=0.15 * y / HEIGHT)
    return profile.drawImage(nx=SIDE, ny=SIDE, scale=1, offset=(dx, dy), dtype=float).array


def staring(terms, fwhm=2.5, wave=0.0, count=150):
    rng = np.random.default_rng(1)
    x, y, dx, dy = rng.uniform([0, 0, -0.5, -0.5], [WIDTH, HEIGHT, 0.5, 0.5], (count, 4)).T
    samples = [1e6 * star(*values, fwhm, wave).ravel() for values in zip(x, y, dx, dy, strict=True)]
    columns = {"unit": ["ccd"] * count, "time": np.zeros(count), "flux": np.full(count, 1e6)}
    columns |= {"x": x, "y": y, "source_al": dy, "source_ac": dx, "samples": samples}
    instrument = {
        "name": "camera",
        "basis": {"seeing_fwhm": [fwhm, 1.6 * fwhm]},
        "time": {"interval": 1},
        "dependences": {"x": {"range": [0, WIDTH]}, "y": {"range": [0, HEIGHT]}},
        "models": {"psf": {"time_constant": 1, "shape": terms}},
        "screening": {"enabled": False},
        "units": {"any": {"name": "*", "samples": [SIDE, SIDE], "model": "psf", "components": 16}},
    }
    with streamcal.Calibrator(streamcal.Instrument(instrument)) as calibrator:
        calibrator.update(pa.table(columns))
        return calibrator.solution("ccd")


@pytest.fixture(scope="module")
def curved():
    return staring([{"x": {"order": 3}, "y": {"order": 3}}])


def galsim_error(solution, path, x, y):
    profile = galsim.des.DES_PSFEx(str(path)).getPSF(galsim.PositionD(x + 1, y + 1))
    drawn = profile.drawImage(nx=SIDE, ny=SIDE, scale=1, offset=(0.3, -0.1), method="no_pixel").array
    expected = solution.profile(x=x, y=y, source_ac=0.3, source_al=-0.1)
    return np.abs(drawn - expected).max() / expected.max()


@pytest.mark.filterwarnings("error:No polynomial")
def test_galsim_reads_a_psf_file_as_the_solution(curved, tmp_path):
    sharp, constant = staring([{"x": {"order": 2}}], fwhm=1.2), staring([{}], count=20)
    for solution in (curved, sharp, constant):
        solution.export(tmp_path / "a.psf")
        for x, y in ((0, 0), (WIDTH, 0), (130, 210), (WIDTH, HEIGHT)):
            assert galsim_error(solution, tmp_path / "a.psf", x, y) < 0.004
    assert fits.getval(tmp_path / "a.psf", "POLDEG1", 1) == 0
    assert curved.profile().sum() < 0.99  # so GalSim's scaling to unit flux would show


def test_a_model_that_no_polynomial_follows_is_written_with_its_error(tmp_path):
    wavy = staring([{"x": {"order": 3, "knots": list(range(20, WIDTH, 20))}}], wave=0.05)
    with pytest.warns(streamcal.StreamcalWarning, match="No polynomial") as caught:
        wavy.export(tmp_path / "a.psf")
    stated = float(str(caught[0].message).split("up to ")[-1].split()[0]) / 100
    worst = max(galsim_error(wavy, tmp_path / "a.psf", x, 100) for x in range(0, WIDTH, 10))
    assert stated == pytest.approx(worst, rel=0.25)


def test_source_extractor_measures_fluxes_and_positions_with_it(curved, tmp_path):
    program = shutil.which("source-extractor") or shutil.which("sex")
    if program is None:
        pytest.skip("SExtractor is not on the path")
    places = [(x, y) for y in (40, 260) for x in (30, 200, 370)]
    image = np.random.default_rng(0).normal(100, 1, (HEIGHT, WIDTH))
    for x, y in places:
        image[y + Y, x + X] += 1e4 * curved.profile(x=x, y=y, source_ac=0.3, source_al=-0.2)
    fits.writeto(tmp_path / "image.fits", image.astype("f4"))
    curved.export(tmp_path / "a.psf")
    (tmp_path / "columns").write_text("XPSF_IMAGE\nYPSF_IMAGE\nFLUX_PSF\n")
    options = "-PSF_NAME a.psf -PARAMETERS_NAME columns -FILTER N -DETECT_THRESH 10 -CATALOG_NAME found"
    subprocess.run([program, "image.fits", *options.split()], cwd=tmp_path, check=True, capture_output=True)
    found = np.array(sorted(np.loadtxt(tmp_path / "found").tolist(), key=lambda row: (row[1] // 100, row[0])))
    np.testing.assert_allclose(found[:, :2], np.add(places, [1.3, 0.8]), atol=0.02)
    np.testing.assert_allclose(found[:, 2], 1e4, rtol=0.01)


@pytest.mark.parametrize(("scan", "place"), [("+y", (1700, 250)), ("-x", (749, 1700))])
def test_a_scan_is_written_along_the_image_s_axes(scanner, tmp_path, scan, place):
    cli("export", scanner, "--scan", scan, "-o", tmp_path / "a.psf")
    profile = galsim.des.DES_PSFEx(str(tmp_path / "a.psf")).getPSF(galsim.PositionD(*np.add(place, 1)))
    expected = streamcal.Store(scanner).solution(NAME).profile(mu=1700, phase=0.25)
    expected = expected if scan == "+y" else expected[::-1].T
    drawn = profile.drawImage(nx=expected.shape[1], ny=expected.shape[0], scale=1, method="no_pixel").array
    assert np.abs(drawn - expected).max() < 0.004 * expected.max()


def test_a_solution_hands_out_photutils_and_galsim_objects(curved):
    expected = curved.profile(x=130, y=210, source_ac=0.3, source_al=-0.2)
    over_the_image, at_one_place = curved.to_photutils(), curved.to_photutils(x=130, y=210)
    source = curved.to_galsim(x=130, y=210, pixel_scale=0.2)
    for drawn in (
        over_the_image.evaluate(X + 130, Y + 210, 1, 130.3, 209.8),
        at_one_place.evaluate(X, Y, 1, 0.3, -0.2),
        source.drawImage(nx=SIDE, ny=SIDE, scale=0.2, offset=(0.3, -0.2), method="no_pixel").array,
    ):
        assert np.abs(drawn - expected)[1:-1, 1:-1].max() < 0.003 * expected.max()


def test_a_grid_needs_no_dependence_in_the_model(tmp_path):
    constant = staring([{}], count=20)
    constant.export(tmp_path / "grid.fits", grid={"x": 3, "y": (10, 20, 3)})
    np.testing.assert_allclose(fits.getdata(tmp_path / "grid.fits"), [constant.image()] * 9, rtol=1e-12)


def test_what_a_format_cannot_hold_is_refused(gaia, curved, tmp_path):
    with pytest.raises(streamcal.StreamcalError, match="are 1D"):
        streamcal.Store(gaia).solution(LSF).export(tmp_path / "a.psf")
    with pytest.raises(streamcal.StreamcalError, match="Drop --grid"):
        curved.export(tmp_path / "a.psf", grid={"x": 3})
    with pytest.raises(streamcal.StreamcalError, match="single number"):
        curved.export(tmp_path / "a.fits", x=[1, 2])
    assert not list(tmp_path.iterdir())


def test_a_pickled_solution_needs_no_store(gaia, curved, tmp_path):
    store = streamcal.Store(shutil.copytree(gaia, tmp_path / "cal"))
    solutions = [store.solution(NOGATE), curved]
    with warnings.catch_warnings(action="error"):
        content, covariances = pickle.dumps(solutions), [one.covariance() for one in solutions]
    shutil.rmtree(tmp_path / "cal")
    for twin, solution, covariance in zip(pickle.loads(content), solutions, covariances, strict=True):
        np.testing.assert_array_equal(twin.covariance(), covariance)
        np.testing.assert_array_equal(twin.image(2), solution.image(2))
        assert repr(twin) == repr(solution) and not twin.coefficients.flags.writeable


def test_a_solution_without_a_covariance_pickles_and_says_so(gaia, tmp_path):
    streamcal.run(gaia.parent / "windows.parquet", tmp_path / "cal", keep_covariance=0)
    twin = pickle.loads(pickle.dumps(streamcal.Store(tmp_path / "cal").solution(LSF)))
    with pytest.raises(streamcal.StreamcalError, match="keeps no covariance"):
        twin.covariance()


def test_a_notebook_shows_a_summary_with_names_as_text(scanner):
    solution = streamcal.Store(scanner).solution(NAME)
    shown = solution._repr_html_()
    assert "<script" not in shown and f"{solution.n_used} used" in shown
    assert f"{SIZE[0]} × {SIZE[1]} samples" in shown and "mu (0 to 2000)" in shown
