"""The whole path, on real stars and on optics from a separate diffraction code."""

import json

import numpy as np
import pyarrow.parquet as pq
import pytest

import streamcal
from streamcal import Flags
from tests.helpers import account, cli, matrix, rms_error, saved, with_values
from tests.shared import shared

PEERS = {"8162-g6": 1.400, "8162-r6": 2.855, "8162-i6": 2.498}  # the better of PSFEx and Piff


def reserved_rows(command, path, folder, *options):
    cli("run", path, "--store", folder, "--fold", "condensed", *options)
    cli(command, path, "--store", folder, "-o", folder / "out.parquet")
    table = pq.read_table(folder / "out.parquet")
    return table.filter(table["reserved"])


@pytest.mark.parametrize(("name", "limit"), [("optics-lsf.parquet", 0.0006), ("optics-psf.parquet", 0.003)])
def test_shipped_bases_fit_independent_optics(name, limit, tmp_path, figure):
    assert figure("rms", rms_error(reserved_rows("predict", shared(name), tmp_path))) < limit
    counts = account(tmp_path)
    assert figure("rejected", sum(counts["rejected"].values()) / counts["used"]) < 0.01


@pytest.mark.slow
def test_a_trained_basis_reaches_the_noise_with_and_without_spoilt_windows(tmp_path, figure):
    path, basis = shared("optics-psf.parquet"), tmp_path / "basis.npz"
    cli("basis", "train", path, "-o", basis)
    found = reserved_rows("predict", path, tmp_path / "clean", "--basis", basis)
    expected = matrix(found, "model") * found["flux"].to_numpy()[:, None]
    assert figure("rms", rms_error(found)) < 0.0003
    assert (
        figure("χ²/dof", np.mean((matrix(found, "samples") - expected) ** 2 / (expected + 5 + 4.33**2)))
        < 1.15
    )
    counts = account(tmp_path / "clean")
    assert figure("rejected", sum(counts["rejected"].values()) / counts["used"]) < 0.01

    table, rng = pq.read_table(path), np.random.default_rng(0)
    samples = matrix(table, "samples")
    for row in rng.choice(len(table), 150, replace=False):
        if row % 2:
            samples[row, rng.integers(216, size=rng.integers(1, 4))] += 10 ** rng.uniform(2.5, 5)
        else:
            offset = rng.choice([-1, 1]) * rng.integers(1, 7), rng.integers(-3, 4)
            samples[row] += np.roll(samples[row].reshape(18, 12), offset, (0, 1)).ravel() * 10 ** rng.uniform(
                -2.5, 0
            )
    spoilt = saved(with_values(table, samples=samples), tmp_path / "spoilt.parquet")
    cli("basis", "train", spoilt, "-o", basis)
    again = reserved_rows("predict", spoilt, tmp_path / "spoilt", "--basis", basis)
    assert figure("rms, spoilt", rms_error(again)) < 1.1 * rms_error(found)


def test_sdss_runs_with_the_shipped_basis(tmp_path, figure):
    found = reserved_rows("locate", shared("sdss-windows.parquet"), tmp_path, "--instrument", "sdss")
    assert figure("median", np.median(found["chi2"].to_numpy() / found["dof"].to_numpy())) < 2
    assert json.loads(cli("status", tmp_path, "--json").stdout)["units"].keys() == PEERS.keys()
    assert all(one.reserved_chi2 < 2 for one in streamcal.Store(tmp_path).solutions() if one.n_reserved > 20)


@pytest.mark.parametrize("share", [1, 0.25])
def test_sdss_beats_its_peers_in_every_band_also_from_a_quarter_of_the_stars(share, tmp_path, figure):
    table = pq.read_table(shared("sdss-windows.parquet"))
    keep = table["reserved"].to_numpy() | (np.random.default_rng(1).random(len(table)) < share)
    path = saved(table.filter(keep), tmp_path / "windows.parquet")
    cli("basis", "train", path, "--instrument", "sdss", "-o", tmp_path / "basis.npz")
    options = "--instrument", "sdss", "--basis", tmp_path / "basis.npz"
    found = reserved_rows("locate", path, tmp_path / "cal", *options).to_pandas()
    assert (found.dof == 438).all()
    for unit, peer in PEERS.items():
        scores = (found.chi2 / found.dof)[found.unit == unit]
        figure(f"{unit} median", scores.median())
        assert figure(unit, np.exp(np.log(scores).mean())) < peer


def test_the_mean_profile_fits_real_gaia_stars_and_doubles_stand_out(tmp_path, figure):
    cli("locate", shared("gaia-real.parquet"), "--fit", "background,ac-rate", "-o", tmp_path / "out.parquet")
    table = pq.read_table(tmp_path / "out.parquet")
    assert len(table) == 91
    residuals, poor = {}, {}
    for kind in ("single", "double"):
        rows = table.filter(np.array(table["kind"].to_pylist()) == kind)
        signal = matrix(rows, "samples") - rows["fit_background"].to_numpy()[:, None]
        misfit = signal - matrix(rows, "model") * rows["fit_flux"].to_numpy()[:, None]
        residuals[kind] = figure(kind, np.median(np.sqrt(np.mean(misfit**2, axis=1)) / signal.max(axis=1)))
        poor[kind] = figure(f"{kind} flagged", np.mean(rows["flags"].to_numpy() & Flags.POOR_FIT > 0))
    assert residuals["single"] < 0.02 and residuals["double"] > 3 * residuals["single"]
    assert poor["single"] < 0.2 and poor["double"] > 0.8
