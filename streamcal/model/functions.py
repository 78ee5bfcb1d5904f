"""The 1D functions that every component is built from."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from streamcal.arrays import Floats
from streamcal.model import splines


@dataclass(frozen=True)
class Functions:
    """Pixel-integrated cubic B-splines at every half pixel of a core, and a tail on either side.

    Function 0 is the left tail, the last is the right tail. A tail is the same spline carried on for ever
    with inverse-square amplitudes. So each function has unit integral, and also sums to exactly 1 over
    samples one pixel apart, at every sub-pixel phase.

    Parameters
    ----------
    core : int
        Half-width of the core, in pixels.
    """

    core: int

    def __len__(self) -> int:
        return 4 * self.core + 3

    def quartic_coefficients(self, reach: int) -> Floats:
        """The functions as quartic B-splines centred at (j + ½) / 2 pixels, for -reach <= j < reach.

        A one-pixel box is two half-pixel boxes, and each raises the degree of the cubic spline by one.

        Returns
        -------
        (2 * reach, n_functions) array
        """
        edge = 2 * self.core
        knot = np.arange(-reach, reach + 1)
        # 1 / (m² - ¼) telescopes, so that the amplitudes beyond the edge add up to exactly 1.
        amplitude = np.where(np.abs(knot) > edge, (edge + 0.5) / (knot**2 - 0.25), 1.0)
        cubic = np.zeros((knot.size, len(self)))
        cubic[np.arange(knot.size), np.clip(knot, -edge - 1, edge + 1) + edge + 1] = amplitude
        return cubic[:-1] + cubic[1:]

    def values(self, position: ArrayLike) -> Floats:
        """All functions at positions in pixels; the last axis of the result is the function."""
        return splines.evaluate(*self._spline(position), position)

    def derivatives(self, position: ArrayLike) -> Floats:
        """First derivatives, laid out as `values`."""
        return splines.evaluate(*self._spline(position), position, slope=True)

    def integrals(self, position: ArrayLike) -> Floats:
        """Integrals from zero to each position, laid out as `values`."""
        knots, coefficients = self._spline(position)
        # Each B-spline has the integral ½, and adds that to every later coefficient of the next degree.
        primitive = np.append(knots, knots[-1] + 0.5), coefficients.cumsum(axis=0) / 2
        return splines.evaluate(*primitive, position) - splines.evaluate(*primitive, 0.0)

    def _spline(self, position: ArrayLike) -> tuple[Floats, Floats]:
        reach = int(2 * np.max(np.abs(position), initial=0.0)) + 6
        knots = (np.arange(-reach, reach + 5) - 2.0) / 2
        return knots, self.quartic_coefficients(reach)
