import numpy as np
import pyarrow as pa
import pytest
from astropy.io import fits
from astropy.nddata import CCDData, InverseVariance, StdDevUncertainty

import streamcal
from tests.helpers import matrix
from tests.images import sky


def test_the_result_can_be_read_again_and_calibrates_with_its_own_instrument(field, plain, tmp_path, capsys):
    calls = []
    windows = streamcal.extract(field.save(tmp_path / "a.fits"), progress=lambda *call: calls.append(call))
    first, second = pa.table(windows), pa.table(windows)
    np.testing.assert_array_equal(matrix(first, "samples"), matrix(second, "samples"))
    np.testing.assert_array_equal(matrix(first, "samples"), matrix(plain, "samples"))
    assert len(windows) == windows.counts["star"] == len(plain)
    assert windows.counts["saturated"] == len(field.places["saturated"])
    assert windows.instrument.unit("camera").spec.geometry.n_al == windows.sizes["camera"]
    assert calls[-1][1:] == (1, 1)
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize(
    "form",
    [
        lambda counts: counts,
        lambda counts: [counts.astype(">f8")],
        lambda counts: np.asfortranarray(counts),
        fits.PrimaryHDU,
        fits.ImageHDU,
        lambda counts: fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(counts)]),
        lambda counts: CCDData(counts, unit="adu", meta={"a long note": [1], "OBJECT": "M 1"}),
    ],
)
def test_images_in_memory_give_the_windows_of_their_file(field, plain, form):
    counts = field.counts.copy()
    table = pa.table(streamcal.extract(form(counts), gain=sky.GAIN))
    np.testing.assert_array_equal(matrix(table, "samples"), matrix(plain, "samples"))
    np.testing.assert_array_equal(counts, field.counts)


@pytest.mark.parametrize("how", ["masked array", "option", "mask", "errors", "weights"])
def test_masks_and_uncertainties_come_with_their_image(field, plain, how):
    bad = np.indices(field.counts.shape)[1] < 100
    variance = (field.counts * sky.GAIN + sky.READ_NOISE**2) / sky.GAIN**2
    errors, weights = np.where(bad, np.nan, variance**0.5), np.where(bad, 0, 1 / variance)
    image = {
        "masked array": np.ma.array(field.counts, mask=bad),
        "option": field.counts,
        "mask": CCDData(field.counts, unit="adu", mask=bad),
        "errors": CCDData(field.counts, unit="adu", uncertainty=StdDevUncertainty(errors)),
        "weights": CCDData(field.counts, unit="adu", uncertainty=InverseVariance(weights)),
    }[how]
    x = pa.table(streamcal.extract(image, gain=sky.GAIN, mask=bad if how == "option" else None))[
        "x"
    ].to_numpy()
    assert x.min() > 100
    assert len(x) > 0.9 * np.count_nonzero(plain["x"].to_numpy() > 110)


@pytest.mark.parametrize(
    ("images", "options", "words"),
    [
        (3.5, {}, "is a float"),
        ([], {}, "empty"),
        (np.ones(9), {}, "no 2D image"),
        (np.ones((9, 9), complex), {}, "real numbers"),
        (np.ones((9, 9)), {"gain": -1}, "--gain is -1"),
        (np.ones((9, 9)), {"size": 20.5}, "whole number"),
        (np.ones((9, 9)), {"threads": 0}, "threads is 0"),
        (np.ones((9, 9)), {"mask": np.ones((3, 3))}, "mask of its size"),
    ],
)
def test_bad_arguments_are_named(images, options, words):
    with pytest.raises(streamcal.StreamcalError, match=words):
        streamcal.extract(images, **options)
