"""Whether a solution's profile is uncertain where it will be used."""

import functools
import itertools

import numpy as np

from streamcal.arrays import Floats
from streamcal.model.compiled import Model
from streamcal.model.spec import MAX_TAU_ORDER
from streamcal.model.windows import Windows

# Formal errors trust that every window is a single star. A handful cannot outvote one that is not.
_FEWEST_WINDOWS = 7
# Shares of the peak. A polynomial is always least sure in the corners, even where it serves well.
_LARGEST_RMS_ERROR, _LARGEST_ERROR = 0.025, 0.04
_PLACES = (0.1, 0.5, 0.9)  # shares of each dependence's range
_MOST_POINTS = 27
_N_SAMPLES = 3


def is_weak(model: Model, coefficients: Floats, root: Floats, n_data: float, misfit: float) -> bool:
    """Whether there are too few windows, or the core's standard error is too large, overall or somewhere.

    Parameters
    ----------
    root : (n_parameters, n_parameters) array
        U, with covariance U Uᵀ.
    n_data : float
        The weighted count of the samples behind the solution.
    misfit : float
        Their χ²/dof. Above 1, it widens the errors.
    """
    if n_data < _FEWEST_WINDOWS * model.spec.geometry.size:
        return True
    spec, rows = model.spec, _core_rows(model)
    peaks = (rows @ np.append(coefficients, 1)).max(axis=1)
    # An uncertain origin moves the profile, but leaves its shape as it is.
    is_shape = model.layout.spread(
        (np.arange(spec.n_components) >= spec.n_shifts).astype(np.float64), np.ones(MAX_TAU_ORDER)
    )
    errors = np.linalg.norm((rows[:, :, :-1] * is_shape).reshape(-1, len(root)) @ root, axis=1)
    shares = errors.reshape(len(rows), -1).max(axis=1) * np.sqrt(max(misfit, 1)) / np.maximum(peaks, 1e-300)
    return not (np.sqrt(np.mean(shares**2)) < _LARGEST_RMS_ERROR and shares.max() < _LARGEST_ERROR)


@functools.lru_cache(maxsize=128)
def _core_rows(model: Model) -> Floats:
    """(points, samples, parameters + 1): the design rows of the mean profile's brightest samples."""
    used = model.spec.dependences
    points = np.array(list(itertools.product(_PLACES, repeat=len(used))))
    if len(points) > _MOST_POINTS:
        points = np.random.default_rng(0).permutation(points)[:_MOST_POINTS]
    windows = Windows.zeros(len(points), len(model.dependences), 0)
    for index, shares in zip(used, points.T, strict=True):
        low, high = model.layout.edges[index][[0, -1]]
        windows.dependences[:, index] = low + shares * (high - low)
    # The source is at the same place in every window, so that they share their components' samples.
    components = model.component_rows(windows[:1])[0]
    core = components[np.argsort(components[:, -1])[-_N_SAMPLES:]]
    rows = np.empty((len(points), len(core), model.layout.n_parameters + 1))
    for cell, members in model.layout.split(windows):
        for one, terms in zip(members, cell.monomials.evaluate(windows[members].records), strict=True):
            local = np.column_stack([np.kron(core[:, :-1], terms), core[:, -1]])
            rows[one] = model.layout.to_parameters(cell, local)
    return rows
