import pytest

from tests.archive.tools import OTHER, UNIT, replay, saved, windows


@pytest.fixture(scope="package")
def table():
    return windows([UNIT, OTHER], reserved=0.1, spoilt=0.05)


@pytest.fixture(scope="package")
def archive(table, tmp_path_factory):
    return saved(table, tmp_path_factory.mktemp("archive") / "windows.parquet")


@pytest.fixture(scope="package")
def undisturbed(archive, tmp_path_factory):
    """A store that no test may change."""
    store = tmp_path_factory.mktemp("undisturbed")
    replay(store, archive, "--keep-partials")
    return store
