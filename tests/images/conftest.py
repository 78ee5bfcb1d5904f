import pytest

from tests.images.sky import draw, extracted


@pytest.fixture(scope="session")
def field():
    return draw(2.2)


@pytest.fixture(scope="session")
def plain(field, tmp_path_factory):
    """The windows of `field`, with no option given."""
    folder = tmp_path_factory.mktemp("plain")
    return extracted(folder, field.save(folder / "a.fits"))
