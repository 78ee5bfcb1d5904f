"""The two-sided solution, against dense algebra and against the simulator's truth."""

import numpy as np
import pyarrow as pa
import pytest

import streamcal
from streamcal.simulate import simulate
from streamcal.telescope import Telescope
from streamcal.windows import Decoder
from tests.archive.tools import (
    UNIT,
    assert_close,
    between,
    cli,
    replay,
    resets,
    rows,
    saved,
    shuffled,
    windows,
    with_column,
)


def test_two_sided_equals_a_dense_weighted_solve(tmp_path):
    table = windows(revolutions=(4400, 4407), count=60, evolution=1.0)
    table = pa.concat_tables([between(table, 4400, 4402), between(table, 4403, 4407)])
    samples = np.array(table["samples"].to_pylist())
    variance = np.abs(samples).astype(np.float32) + 100
    table = with_column(table, "variance", list(variance))
    options = ["--no-screening", "--time-constant", 2, "--resets", resets(tmp_path, 4404.5)]
    replay(
        tmp_path / "cal", saved(shuffled(table), tmp_path / "in.parquet"), *options, "--keep-covariance", 9
    )

    telescope = Telescope.load("gaia", None)
    model = telescope.model(telescope.instrument.units[UNIT])
    batch = table.combine_chunks().to_batches()[0]
    dense = model.rows(Decoder(telescope.instrument, "calibrate").decode(batch, "test").groups[0].windows)
    flux, time, sigma = (
        table["flux"].to_numpy()[:, None],
        table["time"].to_numpy(),
        variance.astype(float) ** 0.5,
    )
    design, values = dense[:, :, :-1] * (flux / sigma)[:, :, None], (samples - flux * dense[:, :, -1]) / sigma

    solutions = list(streamcal.Store(tmp_path / "cal").solutions(UNIT))
    assert [one.start for one in solutions] == [4400, 4401, 4403, 4404, 4404.5, 4405, 4406]
    for solution in solutions:
        weights = np.exp(-np.abs(np.floor(time) - np.floor(solution.start)) / 2)
        weights *= (time >= 4404.5) == (solution.start >= 4404.5)
        left = (design * weights[:, None, None] ** 0.5).reshape(-1, len(model.prior)) * model.prior
        right = (values * weights[:, None] ** 0.5).ravel()
        covariance = np.linalg.inv(left.T @ left + np.eye(len(model.prior)))
        expected, errors = covariance @ left.T @ right * model.prior, np.diag(covariance) ** 0.5 * model.prior
        own = (time >= solution.start) & (time < solution.stop)

        assert solution.two_sided and not solution.provisional and solution.n_used == own.sum()
        assert np.abs((solution.coefficients - expected) / errors).max() < 1e-3
        np.testing.assert_allclose(solution.errors, errors, rtol=1e-5)
        np.testing.assert_allclose(
            solution.covariance() / np.outer(model.prior, model.prior), covariance, atol=1e-5
        )
        assert solution.chi2 == pytest.approx(np.sum((design[own] @ expected - values[own]) ** 2), rel=1e-5)


def test_on_a_steady_drift_the_error_is_under_half_the_live_one(tmp_path):
    def drifting(revolutions, count, seed):
        """The image creeps along the scan, away from the location in the table."""
        batches = simulate(revolutions=revolutions, windows=count, seed=seed, truth=True)
        table = pa.Table.from_batches(list(batches))
        creep = 0.002 * (table["time"].to_numpy() - 4400)
        return with_column(table, "source_al", table["source_al"].to_numpy() - creep)

    (instrument := tmp_path / "quick.toml").write_text('extends = "gaia"\nmodels.lsf.time_constant = 4\n')
    source = saved(drifting((4388, 4412), 200, seed=0), tmp_path / "in.parquet")
    cli("run", source, "--store", tmp_path / "live", "--instrument", instrument)
    replay(tmp_path / "both", source, "--instrument", instrument)
    fresh = drifting((4396, 4404), 50, seed=1)

    def error(store):
        predicted = streamcal.predict(fresh, tmp_path / store)["model"].to_pylist()
        return np.sqrt(np.mean((np.array(predicted) - fresh["truth"].to_pylist()) ** 2))

    assert error("both") < error("live") / 2


def test_a_change_is_flagged_and_on_request_cuts_both_directions(tmp_path):
    table = windows(revolutions=(4400, 4408), count=300, refocus_at=4405, refocus_nm=40)
    source = saved(table, tmp_path / "in.parquet")
    replay(tmp_path / "flagged", source, "--units", UNIT)
    replay(tmp_path / "cut", source, "--reset-on-change")
    replay(tmp_path / "listed", source, "--resets", resets(tmp_path, 4405))

    for store in ("flagged", "cut"):
        assert [one.start for one in streamcal.Store(tmp_path / store).solutions(UNIT) if one.changed] == [
            4405
        ]
    assert_close(rows(tmp_path / "cut"), rows(tmp_path / "listed"))
    assert rows(tmp_path / "flagged")["chi2"][4].as_py() > 2 * rows(tmp_path / "cut")["chi2"][4].as_py()
