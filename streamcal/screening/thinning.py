"""Choose windows evenly over the dependences, so that common colours do not swamp rare ones."""

import numpy as np

from streamcal.arrays import Array
from streamcal.model.weights import Layout
from streamcal.model.windows import Windows


def ranks_in_cells(windows: Windows, layout: Layout, bins: int) -> tuple[Array, Array]:
    """Each window's rank within its cell of a grid over the dependences, and its lot.

    Ranks follow the lots, which are drawn from the windows' own numbers. Keeping the lowest is therefore a
    fair sample over time, and the same one in whatever order or batches the windows came.
    """
    cells = np.zeros(len(windows), np.int64)
    for index in layout.spec.dependences:
        low, high = layout.edges[index][[0, -1]]
        steps = ((windows.dependences[:, index] - low) * (bins / (high - low))).astype(np.int64)
        cells = cells * bins + np.clip(steps, 0, bins - 1)
    lots = windows.lots()
    order = np.lexsort((lots, cells))
    ranks = np.empty(len(windows), np.intp)
    ranks[order] = np.arange(len(windows)) - np.searchsorted(cells[order], cells[order])
    return ranks, lots


def spread_sample(windows: Windows, layout: Layout, count: int) -> Windows:
    """About `count` windows that cover the dependences as evenly as they can."""
    if len(windows) <= count:
        return windows
    candidates = windows[:: max(len(windows) // (6 * count), 1)]
    ranks, lots = ranks_in_cells(candidates, layout, 5)
    return candidates[np.lexsort((lots, ranks))[:count]]
