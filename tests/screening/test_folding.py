"""Every way of folding, on every set of vector instructions, against the dense rows."""

import numpy as np
import pytest

from streamcal._ext import simd
from streamcal._ext.screen import ACCEPTED, VERDICT
from streamcal.instrument import load_instrument
from streamcal.model.refit import Noise
from streamcal.model.windows import Windows
from streamcal.screening.folding import Folding
from streamcal.screening.pilot import PilotFit
from streamcal.telescope import Telescope
from tests.helpers import LSF, PSF


@pytest.fixture(params=simd.instruction_sets())
def instructions(request):
    simd.use_instruction_set(request.param)
    yield
    simd.use_instruction_set(simd.instruction_sets()[-1])


@pytest.mark.usefixtures("instructions")
@pytest.mark.parametrize(
    ("name", "count", "changes", "rate", "banded"),
    [
        (LSF, 700, {}, 0.05, True),
        (LSF, 700, {}, 0, True),
        (LSF, 1100, {"samples": [7, 1]}, 0.4, True),
        (LSF, 1500, {"samples": [9, 1], "binning": [3, 12]}, 0.05, True),
        (LSF, 200, {}, 0.05, False),
        (PSF, 160, {"samples": [7, 5], "components": 9}, 0.5, False),
    ],
)
def test_both_folds_hold_the_dense_rows_sums_of_products(name, count, changes, rate, banded):
    families = dict.fromkeys(["af-wc1", "af-wc2"] if name == LSF else ["af-wc0"], changes)
    telescope = Telescope.load(load_instrument("gaia").updated({"units": families}), None)
    model, rng = telescope.model(telescope.instrument.units[name]), np.random.default_rng(0)
    windows = Windows.zeros(count, 2, model.spec.geometry.size, with_variance=True)
    windows.source_al[:], windows.source_ac[:] = rng.uniform(-1.5, 1.5, (2, count))
    windows.source_al[:2] = np.array([-1, 1]) * model.spec.geometry.half_extent[0]
    windows.al_rate[:], windows.ac_rate[:] = rng.uniform(-rate, rate, (2, count))
    windows.dependences[:] = rng.uniform([1.08, 14], [1.9, 1979], (count, 2))
    windows.flux[:], weights = rng.uniform(1e4, 1e5, count), rng.uniform(0.5, 1, count)
    rows = model.rows(windows)
    signal = rows @ np.append(rng.normal(0, 0.1 * model.prior), 1) * windows.flux[:, None]
    windows.variance[:] = np.abs(signal) + 100
    windows.samples[:] = rng.normal(signal, np.sqrt(windows.variance))
    windows.samples[::7, 2] = np.nan

    settings = telescope.instrument.updated({"screening": {"enabled": False}}).screening
    pilot = PilotFit(model, windows, Noise(0), settings).from_mean()
    rows *= windows.flux[:, None, None]
    rows[:, :, -1] = windows.samples - rows[:, :, -1]
    rows *= np.sqrt(weights[:, None] / windows.variance)[:, :, None]
    dense = rows[~np.isnan(windows.samples)]
    expected, norms = dense.T @ dense, np.linalg.norm(dense, axis=0)
    for condensed in (False, True):
        folding = Folding(model, windows, pilot, pilot.screen(windows, Noise(0), settings, False), weights)
        assert all(bool(folding._band_taps(*one)) == banded for one in model.layout.split(windows))
        triangle, results = folding.run(condensed)
        assert np.all(results[:, VERDICT] == ACCEPTED)
        found = triangle.matrix.T @ triangle.matrix
        assert np.abs((found - expected) / np.outer(norms, norms)).max() < 1e-10
        # The pilot's model, by whichever way it was made, gives the same χ².
        cell, index = model.layout.split(windows)[0]
        before = results[index]
        folding._triangle(cell, index)
        np.testing.assert_allclose(results[index], before, rtol=1e-9)
