"""What defines the model of one unit. Equal specs share their compiled tables."""

import math
from dataclasses import dataclass

# Limits, well above real use, that are checked before anything is allocated.
MAX_WINDOW_PIXELS = 256  # along either axis, binning included
MAX_SAMPLES = 16_384
MAX_PARAMETERS = 6_000
MAX_UNITS = 100_000
MAX_SMEAR_PIXELS = 12.0  # drift during one exposure, along either axis
MAX_TAU_ORDER = 4
MAX_NODES = 256


@dataclass(frozen=True)
class Geometry:
    """Samples in a window, and pixels in a sample."""

    n_al: int
    n_ac: int
    bin_al: int = 1
    bin_ac: int = 1

    @property
    def size(self) -> int:
        return self.n_al * self.n_ac

    @property
    def kind(self) -> str:
        return "lsf" if self.n_ac == 1 else "psf"

    @property
    def half_extent(self) -> tuple[float, float]:
        """Pixels from the centre to the edge, AL and AC. A source must lie within them."""
        return self.n_al * self.bin_al / 2, self.n_ac * self.bin_ac / 2


@dataclass(frozen=True)
class Exposure:
    """The TDI lines from `last_line` down to 1 that a gate leaves open."""

    last_line: int
    fiducial_line: float
    seconds: float
    n_nodes: int = 9


@dataclass(frozen=True)
class Dependence:
    """A numeric column that the profile depends on. `low` and `high` are in the column's own unit."""

    name: str
    low: float
    high: float
    clamp: bool  # calibrate with a value outside the range clamped, in place of rejecting the window
    log: bool  # windows hold log10 of the value, and the splines are in that

    def scaled(self, value: float) -> float:
        return math.log10(value) if self.log else value


@dataclass(frozen=True)
class Spline:
    """A B-spline of `order` (degree + 1) in the dependence with index `dependence`."""

    dependence: int
    low: float
    high: float
    order: int
    knots: tuple[float, ...] = ()

    @property
    def size(self) -> int:
        return self.order + len(self.knots)


Term = tuple[Spline, ...]


@dataclass(frozen=True)
class ModelSpec:
    """Window, exposure and the form of each component's weight.

    A weight is a sum of terms, each a tensor product of splines, times a polynomial in the TDI line τ.

    Attributes
    ----------
    exposure : Exposure or None
        None where drift is not modelled.
    reference : tuple of (dependence index, value)
        Where the non-chromatic constraint puts the shifts at zero. Empty for no constraint.
    prior_width : float
        The prior's standard deviation, in units of each component's scale.
    mosaic : tuple of 4 floats, or empty
        What a colour camera's pixels were divided by, at 2 (y mod 2) + (x mod 2).
    """

    geometry: Geometry
    exposure: Exposure | None
    n_components: int
    shift_terms: tuple[Term, ...]
    shape_terms: tuple[Term, ...]
    tau_order: int = 1
    shift_tau_order: int = 1
    reference: tuple[tuple[int, float], ...] = ()
    prior_width: float = 3.0
    mosaic: tuple[float, ...] = ()

    @property
    def n_shifts(self) -> int:
        return 1 if self.geometry.kind == "lsf" else 2

    @property
    def dependences(self) -> tuple[int, ...]:
        """Indices of the dependences that this model uses."""
        terms = self.shift_terms + self.shape_terms
        return tuple(sorted({spline.dependence for term in terms for spline in term}))

    @property
    def n_parameters(self) -> int:
        n_shapes = self.n_components - self.n_shifts
        return self.n_shifts * self.shift_tau_order * count_coefficients(
            self.shift_terms
        ) + n_shapes * self.tau_order * count_coefficients(self.shape_terms)


def own_splines(terms: tuple[Term, ...], index: int) -> list[bool]:
    """For each spline of a term, whether it loses its first coefficient.

    B-splines add up to 1, so a later term would repeat what the earlier ones hold. Dropping the first
    coefficient of each dependence that it brings in makes it vanish where that dependence is lowest.
    """
    earlier = {spline.dependence for term in terms[:index] for spline in term}
    return [index > 0 and spline.dependence not in earlier for spline in terms[index]]


def count_coefficients(terms: tuple[Term, ...]) -> int:
    """Spline coefficients in one weight, for one τ term."""
    total = 0
    for index, term in enumerate(terms):
        size = 1
        for spline, own in zip(term, own_splines(terms, index), strict=True):
            size *= spline.size - own
        total += size
    return total
