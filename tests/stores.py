import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import streamcal
from tests.helpers import LSF, NOGATE, matrix, simulated, with_values
from tests.scanner import NAME, SIZE, lopsided


def calibrated(folder, table, instrument):
    pq.write_table(table, folder / "windows.parquet")
    with streamcal.Calibrator(instrument, store=folder / "cal") as calibrator:
        calibrator.update(table)
    return folder / "cal"


@pytest.fixture(scope="session")
def gaia(tmp_path_factory):
    """A 1D and a 2D unit, across the reset at 4112.46. Its windows lie beside it."""
    parts = [
        simulated(unit, count, (4111, 4114), reserved=0.2, spoilt=0.05)
        for unit, count in ((LSF, 300), (NOGATE, 60))
    ]
    parts = [with_values(part.drop_columns("truth"), samples=matrix(part, "samples")) for part in parts]
    table = pa.concat_tables(parts).sort_by("time")
    return calibrated(tmp_path_factory.mktemp("gaia"), table, "gaia")


@pytest.fixture(scope="session")
def scanner(tmp_path_factory):
    """One unit with an awkward name and a lopsided PSF, in two intervals. Its windows lie beside it."""
    folder, rng, count = tmp_path_factory.mktemp("scanner"), np.random.default_rng(0), 240
    (folder / "scanner.toml").write_text(
        f"""
        name = "scanner $_$"
        basis.shipped = "sdss"
        time = {{ unit = "$^$ line", interval = 1000 }}
        dependences = {{ mu.range = [0, 2000], phase.range = [0, 1] }}
        models.psf.time_constant = 50
        models.psf.shift = [{{ mu.order = 2 }}]
        models.psf.shape = [{{ mu.order = 2 }}, {{ phase.order = 2 }}]
        units.any = {{ name = "*", samples = {list(SIZE)}, model = "psf", components = 30, read_noise = 10 }}
        """
    )
    time, mu = np.sort(rng.uniform(0, 2000, count)), rng.uniform(0, 2000, count)
    al, ac = rng.uniform(-0.5, 0.5, (2, count))
    samples = np.array([lopsided(*values).ravel() for values in zip(time, mu, al, ac, strict=True)])
    columns = {"unit": [NAME] * count, "time": time, "mu": mu, "source_al": al, "source_ac": ac}
    columns["samples"] = list(rng.poisson(1e5 * samples) + rng.normal(0, 10, samples.shape))
    return calibrated(folder, pa.table(columns), folder / "scanner.toml")
