"""One unit's calibrated profile for one interval."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from streamcal.arrays import Floats
from streamcal.errors import StreamcalError
from streamcal.model import tables
from streamcal.model.compiled import Model


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """An immutable solution.

    The methods take the instrument's dependences (such as `nu_eff` and `mu`) and `source_al`, `source_ac`,
    `al_rate` and `ac_rate` as keywords, scalars or arrays that broadcast. Location and rates default to
    zero; a dependence defaults to its reference value or the middle of its range, and is clamped.

    Attributes
    ----------
    start, stop : float
        The interval.
    coefficients, errors : (n_parameters,) array
        Under exponential weights the formal errors overstate the scatter, by up to √2.
    status : str
        `ok`; `weak` if the data leave part of the profile to the prior; `borrowed` from another unit; or
        `failed`, with the mean profile's coefficients.
    n_used, n_rejected, n_reserved : int
        The interval's own windows: fitted, screened or thinned out, and held back.
    n_late : int
        Windows of earlier intervals that were folded in since the previous solution.
    chi2, dof : float
        Of the interval's own windows against this solution.
    reserved_chi2 : float or None
        The median χ²/dof of the interval's first reserved windows.
    changed : bool
        The interval disagrees with the running solution before it, far beyond noise and recent drift.
    provisional : bool
        The interval was still open.
    two_sided : bool
        From a replay, which also uses later intervals.
    """

    unit: str
    start: float
    stop: float
    coefficients: Floats
    errors: Floats
    status: str
    n_used: int = 0
    n_rejected: int = 0
    n_reserved: int = 0
    n_late: int = 0
    chi2: float = 0.0
    dof: float = 0.0
    reserved_chi2: float | None = None
    changed: bool = False
    provisional: bool = False
    two_sided: bool = False
    _model: Model = field(kw_only=True)
    # Gives U, with covariance U Uᵀ. It is large, so that it is fetched only when asked for.
    _root: Callable[[], Floats] | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        self.coefficients.flags.writeable = self.errors.flags.writeable = False

    def __repr__(self) -> str:
        fit = f", χ²/dof {self.chi2 / self.dof:.3f}" if self.dof > 0 else ""
        notes = "".join(
            f", {name}" for name in ("provisional", "two_sided", "changed") if getattr(self, name)
        )
        return (
            f"<Solution {self.unit} [{self.start:.10g}, {self.stop:.10g}) {self.status}{notes}: "
            f"{len(self.coefficients)} parameters, {self.n_used:,} windows{fit}>"
        )

    def profile(self, **where: ArrayLike) -> Floats:
        """The profile of unit flux on the unit's window: (..., n_al, n_ac), or (..., n_al) for an LSF."""
        windows, shape = self._model.windows(where)
        geometry = self._model.spec.geometry
        samples = (geometry.n_al,) if geometry.kind == "lsf" else (geometry.n_al, geometry.n_ac)
        return self._model.evaluate(self.coefficients, windows).reshape(shape + samples)

    def weights(self, tau: float | None = None, **where: ArrayLike) -> Floats:
        """(..., n_components): the weights g₁, g₂, … at TDI line `tau`, by default the fiducial line."""
        return self._weights_of(self.coefficients, tau, where)

    def covariance(self) -> Floats:
        """(n_parameters, n_parameters)."""
        return _outer(self._covariance_root())

    def weight_covariance(self, tau: float | None = None, **where: ArrayLike) -> Floats:
        """(..., n_components, n_components): the covariance of `weights`."""
        return _outer(self._weights_of(self._covariance_root(), tau, where))

    def profile_covariance(self, **where: ArrayLike) -> Floats:
        """(..., n_samples, n_samples): the covariance of the flattened `profile`.

        The rows are integrated over τ before they are squared, which keeps the terms between TDI lines.
        """
        windows, shape = self._model.windows(where)
        result = _outer(self._model.rows(windows)[:, :, :-1] @ self._covariance_root())
        return result.reshape(shape + result.shape[1:])

    def _weights_of(self, coefficients: Floats, tau: float | None, where: dict[str, ArrayLike]) -> Floats:
        spec = self._model.spec
        windows, shape = self._model.windows(where)
        if tau is None:
            tau = 0.0 if spec.exposure is None else spec.exposure.fiducial_line
        polynomials = tables.tau_polynomials(spec.exposure, tau, spec.tau_order)[0]
        result = np.tensordot(self._model.layout.weights(coefficients, windows), polynomials, (2, 0))
        return result.reshape(shape + result.shape[1:])

    def _covariance_root(self) -> Floats:
        if self._root is None:
            raise StreamcalError(
                f"{self.unit}: no covariance was kept for this solution. Calibrate with --keep-covariance."
            )
        return self._root()


def lend(solution: Solution, unit: str, model: Model) -> Solution:
    """The solution for a unit that borrows it. Where that unit has no τ terms, they integrate to zero."""
    count = model.layout.n_parameters
    changes: dict[str, Any] = dict.fromkeys(["n_used", "n_rejected", "n_reserved", "n_late"], 0)
    return replace(
        solution,
        unit=unit,
        coefficients=solution.coefficients[:count],
        errors=solution.errors[:count],
        status="failed" if solution.status == "failed" else "borrowed",
        chi2=0.0,
        dof=0.0,
        reserved_chi2=None,
        _model=model,
        _root=lambda: solution._covariance_root()[:count],
        **changes,
    )


def _outer(root: Floats) -> Floats:
    return root @ root.swapaxes(-1, -2)
