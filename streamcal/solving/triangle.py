"""The Householder triangle of a least-squares problem, for numbers that are checked already."""

import math
from typing import Self

from streamcal._ext import triangle as kernel
from streamcal._ext.simd import zeros
from streamcal.arrays import Array, Floats

_LANES = 8


class Triangle:
    """[R z; 0 ρ] of all rows folded so far."""

    def __init__(self, n_parameters: int) -> None:
        self.n_parameters = n_parameters
        size = (n_parameters // _LANES + 1) * _LANES
        self._padded = zeros((size, size))

    @classmethod
    def unpack(cls, packed: Array) -> Self:
        result = cls((math.isqrt(8 * len(packed) + 1) - 1) // 2 - 1)
        kernel.unpack(packed, result.n_parameters + 1, result._padded)
        return result

    @property
    def matrix(self) -> Floats:
        """(n_parameters + 1, n_parameters + 1), a view."""
        return self._padded[: self.n_parameters + 1, : self.n_parameters + 1]

    @property
    def chi2(self) -> float:
        return float(self.matrix[-1, -1] ** 2)

    def fold_joined(self, rows: Floats) -> None:
        """Add (n_rows, n_parameters + 1) rows, each with its right-hand side last."""
        kernel.fold_rows(self._padded, rows)

    def fold_prior(self, widths: Floats) -> None:
        """Pull each parameter towards zero, with these standard deviations (n_parameters,)."""
        kernel.fold_diagonal(self._padded, 1 / widths)

    def merge(self, other: "Triangle") -> None:
        self.fold_joined(other._padded.copy() if other is self else other._padded)

    def scale(self, weight: float) -> None:
        # Scale the triangle, not the information: weights of w on RᵀR are √w on R.
        self._padded[...] *= math.sqrt(weight)

    def copy(self) -> Self:
        twin = type(self)(self.n_parameters)
        kernel.copy_upper(self._padded, twin._padded)
        return twin

    def back_substitute(self) -> Floats:
        result = self.matrix[:-1, -1].copy()
        kernel.back_substitute(self._padded, result)
        return result

    def into_inverse(self) -> Floats:
        """R⁻¹, as a view. It takes the place of R, so the triangle is used up."""
        kernel.invert(self._padded, self.n_parameters)
        return self.matrix[:-1, :-1]

    def pack(self) -> Floats:
        return kernel.pack(self._padded, self.n_parameters + 1)
