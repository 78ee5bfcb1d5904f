import html
import json
import re
import shutil
import subprocess
import sys

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import streamcal
from streamcal.instrument import Instrument, load_instrument
from streamcal.model.estimate import model_of
from streamcal.pages import plane, residuals, trends
from streamcal.pages.sample import Sampler
from streamcal.store import history, solutions
from streamcal.store.reader import Reader
from streamcal.windows import find_sources
from streamcal.windows.reading import Reading
from tests.helpers import LSF, NOGATE, account, cli, matrix, saved, simulated, with_values
from tests.scanner import NAME, lopsided

# Added to a copy of the page, in place of its policy. It leaves its findings as the body's text.
PROBE = """<script>addEventListener("load", () => {
  const all = (selector) => [...document.querySelectorAll(selector)];
  const shown = () => all("a.tile").filter((tile) => tile.offsetWidth).map((tile) => tile.title);
  const before = shown();
  all(".tabs label").find((label) => label.textContent == "FWHM AL").click();
  document.body.textContent = "FOUND" + JSON.stringify({
    before, after: shown(), title: document.title, scripts: document.scripts.length,
    images: all("img").map((image) => image.naturalWidth),
    headings: all(".unit h2").map((h) => h.textContent),
    deadLinks: all("a[href]").filter((link) => !document.querySelector(link.hash)).length,
    overflow: document.documentElement.scrollWidth - innerWidth,
    fetched: performance.getEntriesByType("resource").length,
  }) + "FOUND";
})</script>"""


def report(*arguments):
    return cli("report", *arguments, "-o", "-").stdout


@pytest.fixture(scope="module")
def scanner_page(scanner):
    return report(scanner, scanner.parent / "windows.parquet")


def test_the_page_has_every_part_and_nothing_to_fetch(gaia):
    page = report("--store", gaia, gaia.parent / "windows.parquet")
    figures = ["Profile", "What it depends on", "Over time", "Reserved stars", "Median residuals"]
    assert re.findall(r'alt="(.*?)"', page) == ["All units", *figures * 2, "Size and shape residuals"]
    assert "<h4>FOV1 WC0 NOGATE</h4>" in page
    assert f"<code>outlier</code></td><td>{account(gaia)['rejected']['outlier']}</td>" in page
    assert all(target.startswith(("#", "data:")) for target in re.findall(r'(?:src|href)="(.*?)"', page))
    assert "url(" not in page


def test_names_are_text_and_never_markup(scanner_page):
    assert "<script" not in scanner_page
    assert f"<h2>{html.escape(NAME)}</h2>" in scanner_page
    assert 'alt="Stars"' in scanner_page  # none is reserved


def test_the_page_works_in_a_browser(scanner, scanner_page, tmp_path):
    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if browser is None:
        pytest.skip("there is no chromium on the path")
    path = tmp_path / "page.html"
    path.write_text(re.sub(r"<meta http-equiv.*?>", lambda _: PROBE, scanner_page), encoding="utf-8")
    # The sandbox does not start in a container or as root, and the page is our own.
    flags = [
        "--headless",
        "--no-sandbox",
        "--disable-gpu",
        "--disable-background-networking",
        "--no-first-run",
    ]
    flags += ["--window-size=600,900", f"--user-data-dir={tmp_path / 'profile'}", "--dump-dom"]
    dom = subprocess.run(
        [browser, *flags, path.as_uri()], capture_output=True, check=True, timeout=120
    ).stdout
    found = json.loads(html.unescape(dom.decode().split("FOUND")[-2]))
    assert (found["title"], found["scripts"], found["headings"]) == ("cal · streamcal", 1, [NAME])
    assert len(found["images"]) == 8 and min(found["images"]) > 500
    assert found["deadLinks"] == found["fetched"] == 0 and found["overflow"] <= 0
    solution = streamcal.Store(scanner).solution(NAME)
    verdict = solution.status + ", poor fit" * bool(solution.poor_fit)
    assert found["before"] == [f"{NAME}: {solution.chi2 / solution.dof:.3f}, {verdict}"]
    assert found["after"] == [f"{NAME}: {trends.Point.of(solution).fwhm[0]:.3f}, {verdict}"]


def test_widths_and_shifts_are_those_of_the_true_profile(scanner):
    point = trends.Point.of(streamcal.Store(scanner).solution(NAME, 500))
    # Moving the source past the central sample traces the true profile through the core.
    steps, (al, ac) = np.arange(-5, 5, 0.01), point.shift
    along = np.array([lopsided(500, 1000, -step, -ac)[9, 7] for step in steps])
    across = np.array([lopsided(500, 1000, -al, -step)[9, 7] for step in steps])
    halves = [steps[cut > cut.max() / 2] for cut in (along, across)]
    np.testing.assert_allclose(point.fwhm, [np.ptp(half) for half in halves], rtol=0.03)
    np.testing.assert_allclose(point.shift, [half.mean() for half in halves], atol=0.05)


def test_residuals_are_against_the_predicted_model_and_split_as_in_the_paper(gaia):
    store, path = Reader(gaia), gaia.parent / "windows.parquet"
    predicted = streamcal.predict(pq.read_table(path), store)
    sampler = Sampler(store, find_sources([path]), Reading(), lambda _: None)
    for unit, found in sampler.residuals([LSF, NOGATE]).items():
        rows = predicted.take(np.searchsorted(predicted["time"], found.windows.time))
        np.testing.assert_allclose(found.model, matrix(rows, "model") * rows["flux"].to_numpy()[:, None])
        np.testing.assert_array_equal(found.reserved, rows["reserved"])
        split = residuals.splits(found, np.arange(len(rows)), model_of(store.solution(unit)))
        for name in ("ac_rate", "nu_eff", "source_ac"):
            assert (np.diff([np.median(rows[name].take(index)) for _, index in split[name]]) > 0).all()
        assert "magnitude" in split
    assert sampler.first_units == {LSF: 900, NOGATE: 180}


def test_a_long_history_is_binned_and_few_of_its_coefficients_are_read(tmp_path, monkeypatch):
    monkeypatch.setattr(history, "MAX_BINS", 8)
    monkeypatch.setattr(history, "MAX_POINTS", 10)
    table = simulated(LSF, 40 * 20, (0, 1))
    table = with_values(table, time=np.arange(len(table)) / 20)
    with streamcal.Calibrator("gaia", store=tmp_path / "cal") as calibrator:
        calibrator.update(table)
    store, decode, decoded = Reader(tmp_path / "cal"), solutions.decode, []
    monkeypatch.setattr(
        solutions, "decode", lambda content, path: decoded.append(path) or decode(content, path)
    )
    found = history.read_history(store, lambda _: None)
    assert not decoded
    assert [one.time for one in found.bins] == [2.5 + 5 * number for number in range(8)]
    assert found.used[LSF] == store.counts.used == sum(5 * one.used for one in found.bins)
    starts = [solution.start for solution in history.sampled_solutions(store, found, [LSF])]
    assert starts == [0, 8, 16, 24, 32, 39] and len(decoded) == 6


def test_every_gaia_unit_has_a_tile_and_any_rows_and_columns_make_a_plane():
    point = trends.Point(0, "ok", 1, 1.0, np.nan, [2.0], [0.0])
    gaia = load_instrument("gaia")
    drawn = plane.focal_plane(gaia, dict.fromkeys(gaia.units, point), {})
    assert drawn.count('class="tile ok"') == 2 * 1268 and '<div class="loose"></div>' in drawn
    assert "<i></i><i>SM1</i><i>AF1</i>" in drawn

    document = load_instrument("sdss").document
    family = document["units"]["any"] | {"name": "{row}/{col}", "each": {"row": [2, 10], "col": ["a", "b"]}}
    mosaic = Instrument(document | {"units": {"ccds": family}})
    drawn = plane.focal_plane(mosaic, {"10/b": point}, {})
    assert re.findall(r"<i>(\w+)</i>", drawn)[:4] == ["a", "b", "2", "10"]


def test_empty_and_weak_stores_say_so(tmp_path):
    with streamcal.Calibrator("gaia", store=tmp_path / "cal") as calibrator:
        calibrator.update(pa.table({"time": pa.array([], pa.float64())}))
    assert "holds no solution yet" in report(tmp_path / "cal")
    assert (
        "holds no solution yet" in cli("export", tmp_path / "cal", "-o", tmp_path / "c.csv", status=1).stderr
    )
    path = saved(simulated(LSF, 1, (0, 1)), tmp_path / "one.parquet")
    cli("run", path, "--store", tmp_path / "cal")
    assert "This solution is weak" in report(tmp_path / "cal", path)


def test_mistakes_are_explained(gaia, tmp_path, monkeypatch):
    out = tmp_path / "page.html"
    assert "matches no unit" in cli("report", gaia, "--units", "FOV2-*", "-o", out, status=1).stderr
    assert "is not a store" in cli("report", tmp_path, "-o", out, status=1).stderr
    damaged = shutil.copytree(gaia, tmp_path / "cal") / solutions.file_name(4112)
    damaged.write_bytes(damaged.read_bytes()[:-20])
    assert f"{damaged}: the store is damaged" in cli("report", tmp_path / "cal", "-o", out, status=1).stderr
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert "pip install '.[plot]'" in cli("report", gaia, "-o", out, status=1).stderr
    assert not out.exists()


@pytest.mark.filterwarnings("ignore:Glyph")
def test_a_solution_plots_itself_for_a_notebook(scanner):
    solution = streamcal.Store(scanner).solution(NAME)
    figure = solution.plot(mu=100)
    np.testing.assert_array_equal(figure.axes[0].images[0].get_array(), solution.image(8, mu=100).T)
    assert figure._repr_png_().startswith(b"\x89PNG")
    with pytest.raises(streamcal.StreamcalError, match="single number"):
        solution.plot(mu=[1, 2])
