import warnings

import numpy as np
import pytest

import streamcal
from tests.images.fields import windows_of
from tests.shared import shared


@pytest.mark.parametrize(
    ("name", "psfex_keeps"),
    [
        ("hatp32.fits", 175),
        ("m67.fits", 207),
        ("panoptes.fits.fz", 203),
        ("ntt.fits", 59),
        ("2massj.fits", 84),
    ],
)
def test_real_images_give_most_of_the_stars_that_psfex_keeps(name, psfex_keeps):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert len(streamcal.extract(shared(f"images/{name}"))) >= 0.8 * psfex_keeps
    assert ["not linear" in str(one.message) for one in caught] == [True] * (name == "m67.fits")


@pytest.mark.parametrize("gain", [None, 4309])
def test_a_field_of_galaxies_is_refused_until_the_fwhm_is_given(gain):
    with pytest.raises(streamcal.StreamcalError, match=r"seem to be galaxies.*--fwhm"):
        streamcal.extract(shared("images/nircam.fits"), gain=gain)
    assert np.median(windows_of(shared("images/nircam.fits"), gain=gain, fwhm=2.5)["fwhm"]) < 3
