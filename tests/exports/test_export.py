import dataclasses
import shutil
import sys
from urllib.parse import unquote

import galsim
import numpy as np
import pyarrow.csv
import pyarrow.parquet as pq
import pytest
from astropy.io import fits
from photutils.psf import GriddedPSFModel, ImagePSF
from scipy.interpolate import BSpline

import streamcal
from tests.helpers import LSF, NOGATE, cli
from tests.scanner import NAME, SIZE, lopsided

Y, X = np.indices(SIZE) - np.array(SIZE)[:, None, None] // 2
INSIDE = np.s_[1:-1, 1:-1]


def exported(store, path, *options):
    cli("export", store, "-o", path, *options)
    with fits.open(path, checksum=True) as hdus:
        hdus.verify("exception")
        return hdus[0].data.astype(float), hdus[0].header


def assert_close(found, expected, share):
    assert np.abs(found - expected)[INSIDE].max() < share * expected.max()


@pytest.mark.parametrize("oversample", [3, 4])
def test_photutils_and_galsim_draw_the_solution(scanner, tmp_path, oversample):
    path = tmp_path / "psf.fits"
    data, header = exported(scanner, path, "--time", 250, "--at", "mu=1700", "--oversample", oversample)
    solution = streamcal.Store(scanner).solution(NAME, 250)
    expected = solution.profile(mu=1700, phase=0.25, source_al=0.3, source_ac=-0.2)
    assert_close(expected, lopsided(250, 1700, 0.3, -0.2), 0.04)

    assert_close(ImagePSF(data, x_0=-0.2, y_0=0.3, oversampling=header["OVERSAMP"])(X, Y), expected, 1e-3)
    source = galsim.InterpolatedImage(str(path), normalization="sb")
    drawn = source.drawImage(nx=SIZE[1], ny=SIZE[0], scale=1, offset=(-0.2, 0.3), method="no_pixel")
    assert_close(drawn.array, expected, 1e-3)
    assert header["ENCLOSED"] == pytest.approx(source.flux)
    assert source.flux == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(("scan", "phase"), [("+y", 0.5), ("-x", 1.0)])
def test_photutils_reads_a_grid_at_its_places_on_the_image(scanner, tmp_path, scan, phase):
    exported(scanner, tmp_path / "grid.fits", "--grid", "phase=3", "--grid", "mu=5", "--scan", scan)
    model = GriddedPSFModel.read(str(tmp_path / "grid.fits"))
    expected = streamcal.Store(scanner).solution(NAME).profile(mu=1700, phase=phase, source_al=0.25)
    if scan == "+y":
        found = model.evaluate(X + 1700, Y + 500, 1, 1700, 500.25)
    else:
        found = model.evaluate(-Y - 1, X + 1700, 1, -1.25, 1700)
    assert_close(found, expected, 1e-3)


def test_a_grid_along_one_axis_holds_anywhere_on_the_other(scanner, tmp_path):
    exported(scanner, tmp_path / "grid.fits", "--grid", "mu=200:1800:3")
    found = GriddedPSFModel.read(str(tmp_path / "grid.fits")).evaluate(X + 200, Y + 900, 1, 200, 900)
    assert_close(found, streamcal.Store(scanner).solution(NAME).profile(mu=200), 1e-6)
    assert fits.getdata(tmp_path / "grid.fits", "GRID")["mu"].tolist() == [200, 1000, 1800] * 2


def test_the_header_says_where_the_image_came_from(scanner, tmp_path):
    _, header = exported(scanner, tmp_path / "psf.fits", "--time", 1100)
    assert unquote(header["UNIT"]) == NAME
    assert (header["INSTRUME"], header["T_START"], header["T_STOP"]) == ("scanner $_$", 1000, 2000)
    values = {header[f"ATNAME{number}"]: header[f"ATVAL{number}"] for number in (1, 2)}
    assert values == pytest.approx({"mu": 1000, "phase": 0.1})


def test_even_windows_keep_the_source_on_the_middle_point(gaia, tmp_path):
    options = ["--oversample", 2, "--at", "nu_eff=1.6", "--at", "ac_rate=0.8"]
    for unit, shape in ((NOGATE, (37, 25)), (LSF, (37,))):
        data, _ = exported(gaia, tmp_path / "psf.fits", "--unit", unit, *options)
        expected = streamcal.Store(gaia).solution(unit).profile(nu_eff=1.6, ac_rate=0.8)
        assert data.shape == shape
        np.testing.assert_allclose(data[(slice(1, None, 2),) * data.ndim], expected, atol=1e-12)


def test_the_image_of_a_binned_unit_steps_in_its_samples(tmp_path):
    unit = "FOV1-ROW2-AF1-WC0-GATE9"  # 18 × 6 samples of 1 × 2 pixels
    cli("simulate", "--units", unit, "--windows", 30, "--revolutions", "0:1", "-o", tmp_path / "w.parquet")
    cli("run", tmp_path / "w.parquet", "--store", tmp_path / "cal")
    solution = streamcal.Store(tmp_path / "cal").solution(unit)
    expected = solution.profile(source_al=0.25, source_ac=0.5, mu=[100, 1900])
    np.testing.assert_allclose(solution.image(4, mu=[100, 1900])[:, 1::4, 1::4], expected, atol=1e-12)


def test_the_table_labels_each_coefficient_and_needs_no_extra(gaia, scanner, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "astropy", None)
    cli("export", "--store", gaia, "--unit", NOGATE, "-o", tmp_path / "c.parquet")
    rows = pq.read_table(tmp_path / "c.parquet").to_pandas()
    colour = BSpline([1.08] * 3 + [1.49] + [1.9] * 3, np.eye(4), 2)(1.6)
    column = BSpline([14] * 3 + [1979] * 3, np.eye(3), 2)(300)
    own = rows[(rows.component == 7) & (rows.kind == "shape")]
    # At the gate's last line every Legendre polynomial is 1.
    weight = np.sum(own.coefficient * colour[own.spline_nu_eff] * column[own.spline_mu])
    assert set(own.tau_term) == {0, 1, 2}
    assert weight == pytest.approx(
        streamcal.Store(gaia).solution(NOGATE).weights(4500, nu_eff=1.6, mu=300)[6]
    )

    cli("export", scanner, "-o", tmp_path / "c.csv")
    table = pyarrow.csv.read_csv(tmp_path / "c.csv")
    assert table["coefficient"].to_pylist() == streamcal.Store(scanner).solution(NAME).coefficients.tolist()
    last = table.select(["term", "spline_mu", "spline_phase"]).to_pylist()[-3:]
    assert [list(row.values()) for row in last] == [[0, 0, None], [0, 1, None], [1, None, 1]]
    assert "pip install '.[fits]'" in cli("export", scanner, "-o", tmp_path / "p.fits", status=1).stderr


@pytest.mark.parametrize(
    ("options", "status", "words"),
    [
        ("", 1, f"Give --unit one of: {NOGATE}, {LSF}, FOV1-ROW2-AF4-WC2."),
        ("--unit FOV1-ROW2-AF4-WC3", 1, "no solution for the unit"),
        (f"--unit {LSF} --time 100", 1, "between the resets"),
        (f"--unit {LSF} --time 5000", 0, "a neighbour stands in"),
        (f"--unit {LSF} --at nu_eff=3", 0, "outside its range"),
        (f"--unit {LSF} --at colour=1", 1, "Choose from: nu_eff, mu"),
        (f"--unit {LSF} --at source_al=1", 1, "always at the centre"),
        (f"--unit {LSF} --grid x=3", 1, "does not depend on `x`"),
        (f"--unit {LSF} --grid al_rate=3", 1, "al_rate=0:1:3"),
        (f"--unit {LSF} --grid mu=20 --grid nu_eff=20", 1, "the limit is 100"),
        (f"--unit {LSF} -o absent/psf.fits", 1, "absent/psf.fits cannot be written"),
        ("--at nu_eff", 2, "NAME=VALUE"),
        ("--grid mu=2.5", 2, "NAME=N"),
        ("-o psf.png", 2, "must end in .fits"),
    ],
)
def test_a_doubtful_request_is_explained(gaia, tmp_path, monkeypatch, options, status, words):
    monkeypatch.chdir(tmp_path)
    assert words in cli("export", gaia, "-o", "psf.fits", *options.split(), status=status).stderr
    assert (tmp_path / "psf.fits").exists() == (status == 0)


def test_a_name_that_looks_like_a_formula_stays_text_in_a_spreadsheet(scanner, tmp_path):
    solution = dataclasses.replace(streamcal.Store(scanner).solution(NAME), unit="=1+1")
    solution.export(tmp_path / "c.csv")
    assert set(pyarrow.csv.read_csv(tmp_path / "c.csv")["unit"].to_pylist()) == {"'=1+1"}


def test_neither_an_export_nor_a_report_destroys_a_store_or_an_input(scanner, tmp_path):
    folder = shutil.copytree(scanner.parent, tmp_path / "copy")
    kept = [folder / "windows.parquet", *(folder / "cal" / "solutions").iterdir()]
    before = [path.read_bytes() for path in kept]
    (tmp_path / "link.html").hardlink_to(kept[0])
    assert "belongs to the store" in cli("export", folder / "cal", "-o", kept[1], status=2).stderr
    assert "belongs to the store" in cli("report", folder / "cal", "-o", kept[1], status=2).stderr
    refusal = cli("report", folder / "cal", kept[0], "-o", tmp_path / "link.html", status=2)
    assert "is one of the inputs" in refusal.stderr
    assert [path.read_bytes() for path in kept] == before
