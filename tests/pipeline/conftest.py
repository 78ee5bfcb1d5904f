import pytest

from tests.pipeline.fields import frame, psf, steady

WIDTHS = (2.8, 3.2, 2.5)


@pytest.fixture(scope="session")
def night(tmp_path_factory):
    """Three frames, whose seeing is `WIDTHS`."""
    folder = tmp_path_factory.mktemp("night")
    for seed, fwhm in enumerate(WIDTHS):
        frame(steady(fwhm), seed=seed).writeto(folder / f"frame{seed}.fits")
    return folder


@pytest.fixture(scope="session")
def undisturbed(night, tmp_path_factory):
    return psf(night, tmp_path_factory.mktemp("undisturbed") / "psf")
