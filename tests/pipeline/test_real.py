"""Real images, and the independent scorer and fields that lie beside them."""

import runpy

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy.stats import theilslopes

import streamcal
from tests.helpers import matrix
from tests.pipeline.fields import psf, worst_error
from tests.shared import shared

pytestmark = pytest.mark.slow

# The better of PSFEx and Piff, each at its best setting.
PEERS = {"hatp32": 2.090, "m67": 1.070, "panoptes": 2.782, "ntt": 1.578}
FIELDS = ["hot_pixels", "galaxies", "field_curvature", "tilt", "doughnuts", "trails", "undersampled"]
FIELDS += ["soft_frame", "rate", "scaled", "planes", "bayer"]


def in_window(solution):
    """For the scorer: what the store predicts for a window at that place."""

    def draw(x, y, side, dx, dy):
        stamp = solution.profile(x=x, y=y, source_al=np.clip(dy, -3, 3), source_ac=np.clip(dx, -3, 3))
        start = side + (len(stamp) - side) // 2
        return np.pad(stamp, side)[start : start + side, start : start + side]

    return draw


def test_four_cameras_do_better_than_their_peers(figure):
    pytest.importorskip("sep")
    cameras, ratios = runpy.run_path(str(shared("../cameras.py"))), []
    for name, peer in PEERS.items():
        field = cameras["Field"](**cameras["IMAGES"][name])
        solution = psf(cameras["IMAGES"][name]["path"], mask=field.mask()).solution()
        ratios.append(figure(name, field.score(in_window(solution))["geomean"]) / peer)
        if name == "panoptes":
            plain = cameras["drawer"](
                lambda x, y, one=solution: (one.to_galsim(x=x - 1, y=y - 1), "no_pixel")
            )
            figure("panoptes without its mosaic", field.score(plain)["geomean"])
        assert ratios[-1] <= 1.01 and solution.status == "ok", name
    assert figure("geometric mean of the ratios", np.exp(np.log(ratios).mean())) <= 0.92


@pytest.mark.parametrize("name", FIELDS)
def test_a_hard_field_is_within_three_per_cent(name, tmp_path, figure):
    files, star = runpy.run_path(str(shared("../fields.py")))[name](np.random.default_rng(1))
    for file, hdus in files.items():
        hdus.writeto(tmp_path / file)
    solution = psf(tmp_path).solution(next(iter(files)))
    places = [(384, 384), (60, 60), (708, 60), (60, 708), (708, 708)]
    assert figure("worst pixel", worst_error(solution, star, places)) < 0.03


def test_on_an_sdss_frame_it_is_as_good_as_the_separate_commands(tmp_path, figure):
    def score(label, store):
        found = streamcal.locate(windows.filter(windows["reserved"]), store)
        return figure(label, np.exp(np.log(found["chi2"].to_numpy() / found["dof"].to_numpy()).mean()))

    results = psf(shared("frame-r-008162-6-0080.fits.bz2"), reserved=0.2)
    windows = pq.read_table(results.path / "windows.parquet")
    streamcal.run(
        windows, tmp_path / "cal", instrument="sdss", basis=streamcal.train(windows, instrument="sdss")
    )
    assert score("psf", results.store) <= 1.005 * score("separate commands", tmp_path / "cal")


def colour_slope(stars, label, figure):
    """Of dT/T, in per cent a magnitude, and its error, by Theil and Sen's method."""
    line = theilslopes(100 * stars["dt_over_t"].to_numpy(), stars["colour"].to_numpy(), 0.68)
    return figure(label, line.slope), figure(f"{label}: error", (line.high_slope - line.low_slope) / 2)


def test_a_colour_term_takes_the_trend_out_of_real_stars(tmp_path, figure):
    """These g stars come as windows. Laid out on an empty sky, they make an image again."""
    stars = pq.read_table(shared("sdss-colour.parquet"))
    columns, rows = stars["mu"].to_numpy().astype(int), stars["time"].to_numpy().astype(int) - 80 * 1361
    variance = matrix(stars, "variance")
    image = np.random.default_rng(0).normal(0, np.sqrt(np.median(variance)), (1489, 2048))
    for column, row, samples in zip(columns, rows, matrix(stars, "samples"), strict=True):
        image[row - 10 : row + 11, column - 10 : column + 11] = samples.reshape(21, 21)
    catalogue = pa.table({"x": columns * 1.0, "y": rows * 1.0, "colour": stars["colour"]})
    options = {"catalogue": catalogue, "gain": 1.0, "size": 21}
    slope, error = colour_slope(psf(image, **options).diagnostics(), "without", figure)
    assert slope < -3 * error
    slope, error = colour_slope(psf(image, colour="colour", **options).diagnostics(), "with", figure)
    assert abs(slope) < 2 * error
