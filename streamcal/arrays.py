"""Array types and helpers that cross module borders."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Floats = NDArray[np.float64]


def groups(keys: Array) -> Iterator[tuple[Any, Array]]:
    """Each distinct key, in increasing order, with the increasing indices at which it stands."""
    if len(keys):
        order = np.argsort(keys, kind="stable")
        for index in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1):
            yield keys[index[0]].item(), index
