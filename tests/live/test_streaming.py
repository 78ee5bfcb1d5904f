"""Streamed solutions against dense least squares, and against themselves however they were run."""

import threading

import numpy as np
import pyarrow as pa
import pytest
import threadpoolctl

import streamcal
from streamcal import StreamcalError, StreamcalWarning
from streamcal.instrument import load_instrument
from streamcal.model.estimate import model_of
from streamcal.screening import folding, reducer
from tests import reference
from tests.helpers import LSF, NOGATE, PSF, assert_same, calibrate, matrix, simulated, stored, with_values

UNSCREENED = load_instrument("gaia").updated({"screening": {"enabled": False}})
MIXED = [LSF, PSF, "FOV2-ROW5-AF1-WC1", "FOV2-ROW5-AF1-WC2"]


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(reducer, "_BLOCK_WINDOWS", {"lsf": 200, "psf": 60})


@pytest.fixture(scope="module")
def mixed():
    return simulated(MIXED, 300, reserved=0.1, spoilt=0.03)


def with_variance(table):
    return with_values(
        table, variance=(matrix(table, "truth") * table["flux"].to_numpy()[:, None] + 50).astype("f4")
    )


def dense(table, solution, weights):
    """Weighted least squares on the reference rows, with the prior: coefficients, errors and residuals."""
    model, rows, values = model_of(solution), [], []
    for window in table.to_pylist():
        where = [window[name] for name in ("source_al", "source_ac", "al_rate", "ac_rate")]
        design, mean = reference.rows(
            model.spec, model.components.alpha, [window["nu_eff"], window["mu"]], *where
        )
        samples, sigma = np.array(window["samples"], float), np.sqrt(window["variance"])
        known = ~np.isnan(samples)
        rows.append((design * (window["flux"] / sigma)[:, None])[known])
        values.append(((samples - window["flux"] * mean) / sigma)[known])
    roots = np.repeat(np.sqrt(weights), [len(part) for part in values])
    rows, values = np.vstack(rows), np.concatenate(values)
    q, r = np.linalg.qr(np.vstack([rows * roots[:, None], np.diag(1 / model.prior)]))
    inverse = np.linalg.inv(r)
    coefficients = inverse @ (q[: len(values)].T @ (values * roots))
    return coefficients, np.linalg.norm(inverse, axis=1), (rows @ coefficients - values)[roots == 1]


@pytest.mark.parametrize(
    ("unit", "count", "fold"),
    [
        (LSF, 150, "householder"),
        (LSF, 280, "condensed"),
        ("FOV1-ROW2-AF1-WC1", 60, "householder"),
        (PSF, 80, "householder"),
        ("FOV1-ROW2-AF1-WC0-GATE10", 15, "householder"),
        (NOGATE, 12, "householder"),
        ("FOV1-ROW2-SM1-WC0", 8, "householder"),
    ],
)
def test_running_solution_equals_dense_least_squares(unit, count, fold, small_blocks):
    # Two intervals with a gap between them, and some masked samples.
    table = pa.concat_tables(
        [simulated(unit, count, span, seed=span[0]) for span in [(4400, 4401), (4407, 4408)]]
    )
    samples = matrix(table, "samples")
    samples[::3, 5] = np.nan
    table = with_variance(with_values(table, samples=samples))
    solution = calibrate(table, 37, UNSCREENED, fold=fold)[0][unit, 4407]
    time_constant = 20 if unit.endswith("WC1") else 40
    weights = np.exp((np.floor(table["time"].to_numpy()) - 4407) / time_constant)
    coefficients, errors, residuals = dense(table, solution, weights)
    assert np.abs((solution.coefficients - coefficients) / errors).max() < 1e-7
    np.testing.assert_allclose(solution.errors, errors, rtol=1e-8)
    assert solution.chi2 == pytest.approx(residuals @ residuals, rel=1e-8)
    assert len(residuals) - len(errors) <= solution.dof < len(residuals)


@pytest.mark.filterwarnings("ignore:.*streamcal replay")
def test_late_windows_count_with_their_decayed_weight():
    table = with_variance(simulated(LSF, 40, (4400, 4406)))
    order = np.arange(240)
    order = np.concatenate([order[10:50], order[70:200], order[:10], order[50:70], order[200:]])
    solutions, counts = calibrate(table.take(order), 25, UNSCREENED)
    last = solutions[LSF, 4405]
    coefficients, errors, _ = dense(table, last, np.exp((np.floor(table["time"].to_numpy()) - 4405) / 20))
    assert np.abs((last.coefficients - coefficients) / errors).max() < 1e-7
    assert counts.late == sum(one.n_late for one in solutions.values()) == 30
    assert counts.used == 240 == counts.late + sum(one.n_used for one in solutions.values())


@pytest.mark.parametrize("options", [{"batch_size": 7}, {"batch_size": 1001, "threads": 3}, {"memory": 1000}])
def test_batches_threads_and_spilling_change_nothing(mixed, options, small_blocks):
    whole, counts = calibrate(mixed)
    other, other_counts = calibrate(mixed, **options)
    assert_same(whole, other, sigma=0)
    assert counts == other_counts
    assert counts.read == len(mixed) == counts.used + counts.reserved + counts.rejected.total()
    assert counts.used == sum(one.n_used for one in whole.values())


def test_other_units_change_nothing(mixed):
    together = {key: one for key, one in calibrate(mixed)[0].items() if key[0] == PSF}
    assert_same(together, calibrate(mixed.filter(pa.compute.field("unit") == PSF))[0], sigma=0)


def test_two_runs_on_halves_equal_one_on_the_whole(mixed, tmp_path, small_blocks):
    counts = calibrate(mixed, store=tmp_path / "whole")[1]
    calibrate(mixed[:1700], store=tmp_path / "halves")
    assert stored(tmp_path / "halves")[LSF, 4401].provisional
    assert calibrate(mixed[1700:], store=tmp_path / "halves", fold="condensed")[1] == counts
    assert_same(stored(tmp_path / "whole"), stored(tmp_path / "halves"), sigma=1e-6)


@pytest.mark.parametrize(("unit", "count"), [(LSF, 3000), (PSF, 500), (NOGATE, 400)])
@pytest.mark.parametrize("alike", [False, True])
def test_the_two_folds_agree_and_the_guard_takes_degenerate_blocks(unit, count, alike, monkeypatch):
    table = simulated(unit, count, (4400, 4401))
    if alike:
        first = table.take(np.zeros(count, int))
        samples = np.random.default_rng(0).poisson(matrix(first, "truth") * first["flux"][0].as_py())
        table = with_values(first, time=table["time"].to_numpy(), samples=samples.astype("f4"))
    factor, trusted = folding._guarded_factor, []

    def spy(normal):
        result = factor(normal)
        trusted.append(result is not None)
        return result

    monkeypatch.setattr(folding, "_guarded_factor", spy)
    condensed = calibrate(table, fold="condensed")[0]
    assert_same(calibrate(table)[0], condensed, sigma=1e-6)
    assert set(trusted) == {not alike}
    assert condensed[unit, 4400].status == ("weak" if alike else "ok")


def test_few_windows_give_a_weak_but_finite_solution():
    solution = calibrate(simulated(NOGATE, 3, (4400, 4401)))[0][NOGATE, 4400]
    assert solution.status == "weak" and np.isfinite(solution.coefficients).all()
    assert 0.9 < solution.profile().sum() < 1


def test_update_returns_the_intervals_that_it_closed():
    table = simulated(LSF, 100, (4400, 4403))
    with streamcal.Calibrator() as calibrator:
        assert calibrator.solution(LSF) is None
        assert calibrator.update(table[:110]) == []
        closed = calibrator.update(table[110:190])
        assert [(one.unit[-3:], one.start, one.provisional) for one in closed] == [
            ("WC1", 4400, False),
            ("WC2", 4400, False),
        ]
        now = calibrator.solution(LSF)
        assert (now.start, now.n_used, now.provisional) == (4401, 90, True)
        calibrator.update(table[190:])
        assert_same({0: calibrator.solution(LSF)}, {0: calibrate(table)[0][LSF, 4402]}, sigma=0)
    with pytest.raises(StreamcalError, match="closed"):
        calibrator.update(table)


def test_an_update_that_raises_leaves_the_calibrator_usable(monkeypatch):
    table = simulated(LSF, 100)
    for threads in (1, 2):
        calibrator = streamcal.Calibrator(threads=threads)
        found = calibrator.update(table[:50])
        with pytest.raises(StreamcalError, match="nu_eff"):
            calibrator.update(table[50:].drop_columns("nu_eff"))
        with monkeypatch.context() as patch, pytest.raises(MemoryError):
            patch.setattr(reducer, "prepare", lambda *_: (_ for _ in ()).throw(MemoryError()))
            calibrator.update(table[50:280])
        found += calibrator.update(table[280:]) + calibrator.close()
        assert_same({(one.unit, one.start): one for one in found}, calibrate(table)[0], sigma=0)


def test_solution_is_safe_from_another_thread():
    table, seen, done = simulated(LSF, 200, (4400, 4406)), [], threading.Event()
    with streamcal.Calibrator(threads=2) as calibrator:
        calibrator.update(table[:20])

        def watch():
            while not done.is_set():
                seen.append(calibrator.solution(LSF))

        watcher = threading.Thread(target=watch)
        watcher.start()
        for batch in table[20:].to_batches(20):
            calibrator.update(batch)
        done.set()
        watcher.join()
        final = calibrator.solution(LSF)
    progress = [(one.start, one.n_used + one.n_rejected) for one in seen]
    assert progress == sorted(progress) and all(count % 20 == 0 for _, count in progress)
    assert_same({0: final}, {0: calibrate(table)[0][LSF, 4405]}, sigma=0)


def test_the_hosts_blas_setting_is_left_alone():
    with threadpoolctl.threadpool_limits(2, "blas"):
        before = threadpoolctl.threadpool_info()
        with streamcal.Calibrator(threads=2) as calibrator:
            calibrator.update(simulated(LSF, 50))
            assert threadpoolctl.threadpool_info() == before
        assert threadpoolctl.threadpool_info() == before


def test_a_calibrator_that_used_nothing_warns_with_the_reason():
    table = simulated(LSF, 20)
    with pytest.warns(StreamcalWarning, match="bad_time"):
        calibrate(with_values(table, time=table["time"].to_numpy() + 2.45e6))
