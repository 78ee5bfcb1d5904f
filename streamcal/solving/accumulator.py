"""Linear least squares in constant memory."""

import operator
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from streamcal.arrays import Floats
from streamcal.errors import StreamcalError
from streamcal.model.spec import MAX_PARAMETERS
from streamcal.solving.triangle import Triangle

# The Householder kernel sums squares without rescaling them.
_LARGEST = 1e140
# Rows that come a few at a time are gathered first. Every fold rounds the whole triangle once more: row by
# row, NIST's Norris regression lost two digits.
_LEAST_ROWS = 96


class Accumulator:
    """The Householder triangle [R z; 0 ρ] of all rows folded so far. No prior, no astronomy.

    Examples
    --------
    >>> accumulator = Accumulator(2)
    >>> accumulator.fold([[1, 0], [1, 1], [1, 2]], [1, 3, 5])
    >>> accumulator.solve().round(12)
    array([1., 2.])
    """

    def __init__(self, n_parameters: int) -> None:
        self.n_parameters = operator.index(n_parameters)
        if not 0 < self.n_parameters <= MAX_PARAMETERS:
            raise StreamcalError(
                f"An Accumulator takes 1 to {MAX_PARAMETERS:,} parameters, not {n_parameters}."
            )
        self._triangle = Triangle(self.n_parameters)
        self._gathered: list[Floats] = []
        self._n_gathered = 0

    def fold(self, rows: ArrayLike, values: ArrayLike) -> None:
        """Add the equations rows @ x = values, already divided by their errors.

        Parameters
        ----------
        rows : (n_rows, n_parameters) array
        values : (n_rows,) array
        """
        left, right = (
            np.atleast_2d(np.asarray(rows, dtype=float)),
            np.atleast_1d(np.asarray(values, dtype=float)),
        )
        if right.ndim != 1 or left.shape != (len(right), self.n_parameters):
            raise StreamcalError(
                f"rows have shape {left.shape} and values {right.shape}; "
                f"they must be (n, {self.n_parameters}) and (n,)."
            )
        joined = np.empty((len(right), self.n_parameters + 1))
        joined[:, :-1], joined[:, -1] = left, right
        if not (usable := np.abs(joined) < _LARGEST).all():
            raise StreamcalError(
                f"Row {np.argwhere(~usable)[0, 0]} holds a NaN, an infinity or a value beyond {_LARGEST:g}. "
                "Nothing was folded; drop or rescale that row."
            )
        if len(joined):
            self._gathered.append(joined)
            self._n_gathered += len(joined)
        if self._n_gathered >= _LEAST_ROWS:
            self._folded()

    def merge(self, other: "Accumulator") -> None:
        """Add everything that another accumulator holds."""
        if other.n_parameters != self.n_parameters:
            raise StreamcalError(f"Cannot merge {other.n_parameters} parameters into {self.n_parameters}.")
        self._folded().merge(other._folded())

    def scale(self, weight: float) -> None:
        """Multiply the information, and so the weight of every row so far."""
        if not 0 <= weight < _LARGEST:
            raise StreamcalError(f"A weight must be finite and not negative, but is {weight}.")
        self._folded().scale(weight)

    def copy(self) -> Self:
        twin = type(self)(self.n_parameters)
        twin._triangle = self._folded().copy()
        return twin

    @property
    def chi2(self) -> float:
        """The sum of squared residuals at the solution."""
        return self._folded().chi2

    def solve(self) -> Floats:
        """The least-squares parameters. Raises StreamcalError if the rows do not determine them all."""
        root = self._folded().matrix[:-1, :-1]
        lost = np.abs(np.diagonal(root)) <= 1e-14 * np.linalg.norm(root, axis=0)
        if lost.any():
            raise StreamcalError(
                f"The rows so far do not determine parameter {np.argmax(lost)}. "
                "Fold more rows, or rows that express a prior."
            )
        return self._triangle.back_substitute()

    def _folded(self) -> Triangle:
        """The triangle, with the gathered rows in it."""
        if self._gathered:
            self._triangle.fold_joined(np.vstack(self._gathered) if self._gathered[1:] else self._gathered[0])
            self._gathered, self._n_gathered = [], 0
        return self._triangle
