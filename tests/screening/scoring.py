"""The error of a solution against simulated truth."""

import warnings

import numpy as np

import streamcal
from tests.helpers import matrix


def newest(table, instrument="gaia", **options):
    """The last solution of the table's own unit, and the counts."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*no column `source_a")
        with streamcal.Calibrator(instrument, fold="condensed", **options) as calibrator:
            found = calibrator.update(table) + calibrator.close()
    return [one for one in found if one.status != "borrowed"][-1], calibrator.counts


def error(solution, clean, shape_only=False):
    """Rms of model less truth, in % of the peak. `shape_only` frees each window's shift and scale."""
    truth = matrix(clean, "truth")
    names = ["nu_eff", "mu", "source_al", "al_rate"] + ["source_ac", "ac_rate"] * (truth.shape[1] > 18)
    where = {name: clean[name].to_numpy() for name in names}

    def profile(shift):
        return solution.profile(**{**where, "source_al": where["source_al"] + shift}).reshape(truth.shape)

    shift, scale = np.zeros(len(truth)), np.ones(len(truth))
    for _ in range(4 * shape_only):
        columns = np.stack([profile(shift), (profile(shift + 1e-4) - profile(shift)) / 1e-4], axis=2)
        scale, move = (np.linalg.pinv(columns) @ truth[:, :, None])[:, :, 0].T
        shift += move / scale
    misfit = (scale[:, None] * profile(shift) - truth) / truth.max(axis=1, keepdims=True)
    return 100 * np.sqrt(np.mean(misfit**2))
