"""The square root of a solution's covariance, kept on a shelf."""

import math
from dataclasses import dataclass

import numpy as np

from streamcal._ext.triangle import pack, unpack
from streamcal.arrays import Array, Floats
from streamcal.store.shelf import Item, Shelf


@dataclass(frozen=True)
class ShelvedRoot:
    """Calling it gives the upper triangular U, with covariance U Uᵀ."""

    item: Item

    @classmethod
    def put(cls, shelf: Shelf, root: Floats) -> "ShelvedRoot":
        # Seven digits are plenty for an error, and halve the largest thing that a store keeps.
        return cls(shelf.put(pack(root, len(root)).astype(np.float32)))

    def __call__(self) -> Floats:
        return unpack_root(self.item.load())


def unpack_root(packed: Array) -> Floats:
    size = math.isqrt(2 * len(packed))
    root = np.zeros((size, size))
    unpack(packed.astype(np.float64), size, root)
    return root
