import numpy as np
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest
from astropy.io import fits

from streamcal.images import sdss
from tests.helpers import cli, matrix
from tests.images.sky import extracted
from tests.shared import shared

FRAME = "frame-r-008162-6-0080.fits"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """The real frame, and a next one that starts with its last 128 rows, as the survey's do."""
    folder = tmp_path_factory.mktemp("frames")
    with fits.open(shared(f"{FRAME}.bz2"), decompress_in_memory=True) as hdus:
        hdus.writeto(folder / FRAME, output_verify="ignore")
        hdus[0].data = np.roll(hdus[0].data, 128, axis=0)
        hdus.writeto(folder / FRAME.replace("0080", "0081"), output_verify="ignore")
    return folder


@pytest.fixture(scope="module")
def windows(folder):
    return extracted(folder, folder, "--reserved", 0.2)


def test_windows_agree_with_an_independent_extraction(windows):
    theirs = pq.read_table(shared("sdss-windows.parquet"))
    tables = [table.append_column("row", [np.arange(len(table))]) for table in (windows, theirs)]
    keys = ["unit", "time", "mu"]
    left, right = (table.select([*keys, "row"]) for table in tables)
    pairs = left.join(right, keys, join_type="inner", right_suffix="_theirs")
    ours, theirs = windows.take(pairs["row"]), theirs.take(pairs["row_theirs"])
    difference = matrix(ours, "samples") - matrix(theirs, "samples")
    whole = np.isfinite(difference).all(axis=1)
    assert whole.sum() > 160
    for name in ("source_al", "source_ac"):
        # Their centroids take in the neighbours and distorted pixels that we mask.
        np.testing.assert_allclose(np.array(ours[name])[whole], np.array(theirs[name])[whole], atol=0.03)
    assert np.percentile(np.nanstd(difference, axis=1), 97) < 1  # only the backgrounds differ
    # Their sky is too high: the rims of their faint stars' windows lie nearly an electron below zero.
    samples, is_rim = matrix(ours, "samples"), np.hypot(*np.indices((21, 21)) - 10).ravel() > 9
    assert abs(np.nanmedian(difference)) < 0.1 * np.sqrt(np.median(matrix(ours, "variance")))
    flux, rim = np.nansum(samples[:, ~is_rim], axis=1), np.nanmean(samples[:, is_rim], axis=1)
    assert abs(np.polyfit(flux[flux < 1e5], rim[flux < 1e5], 1)[1]) < 1
    assert np.median(matrix(ours, "variance") / matrix(theirs, "variance")) == pytest.approx(1, abs=0.06)


def test_a_star_in_the_overlap_of_two_frames_counts_once(windows):
    time, mu = windows["time"].to_numpy(), windows["mu"].to_numpy()
    assert (np.diff(time) >= 0).all()
    assert np.count_nonzero((time >= 81 * 1361) & (time < 81 * 1361 + 128)) > 10
    assert np.count_nonzero(np.hypot(time - time[:, None], mu - mu[:, None]) < 3) == len(time)


def test_a_frame_calibrates_to_the_noise_of_its_reserved_stars(windows, tmp_path):
    pq.write_table(windows.filter(pc.field("time") < 81 * 1361), tmp_path / "field.parquet")
    cli("run", tmp_path / "field.parquet", "--instrument", "sdss", "--store", tmp_path / "cal")
    (solution,) = pq.read_table(tmp_path / "cal" / "solutions").to_pylist()
    assert (solution["unit"], solution["status"]) == ("8162-r6", "ok")
    assert 0.9 < solution["reserved_chi2"] < 1.25


def test_frames_are_not_mixed_with_other_images(folder, field, tmp_path):
    result = cli("extract", folder / FRAME, field.save(tmp_path / "a.fits"), "-o", tmp_path / "w", status=1)
    assert "Extract them separately" in result.stderr


@pytest.mark.parametrize(
    ("run", "band", "column", "expected"),
    [(8162, "r", 6, (4.895, 0.9025)), (756, "u", 2, (1.595, 12.6025)), (8162, "z", 4, (4.775, 12.6025))],
)
def test_gain_and_dark_variance_follow_the_published_table(run, band, column, expected):
    assert sdss.detector({"RUN": run, "FILTER": band, "CAMCOL": column}) == expected
