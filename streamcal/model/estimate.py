"""The arithmetic of one unit's calibrated profile for one interval."""

import functools
import threading
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from streamcal.arrays import Array, Floats
from streamcal.errors import StreamcalError, StreamcalWarning
from streamcal.model import tables
from streamcal.model.compiled import Model
from streamcal.model.windows import Windows

MAX_OVERSAMPLE = 32
_MANY_IMAGES, _MOST_KEPT_POINTS = 6, 2_000_000
_CATCHING = threading.Lock()  # `catch_warnings` swaps a setting of the whole process


@dataclass(frozen=True)
class _CarriedRoot:
    """A covariance's root away from its store. What the store had to say of it is said when it is used."""

    root: Floats | None
    remark: str

    @classmethod
    def fetch(cls, root: Callable[[], Floats]) -> "_CarriedRoot":
        with _CATCHING, warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", StreamcalWarning)
            try:
                return cls(root(), " ".join(str(warning.message) for warning in caught))
            except StreamcalError as error:
                return cls(None, str(error))

    def __call__(self) -> Floats:
        if self.root is None:
            raise StreamcalError(self.remark)
        if self.remark:
            warnings.warn(self.remark, StreamcalWarning, stacklevel=2)
        return self.root


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """Coefficients with their model. `Solution` documents the fields, and adds figures and files."""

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
    misfit: float | None = None
    poor_fit: str | None = None
    al_scatter: float | None = None
    ac_scatter: float | None = None
    flux_scatter: float | None = None
    background_scatter: float | None = None
    background_offset: float | None = None
    _model: Model = field(kw_only=True)
    # Gives U, with covariance U Uᵀ. It is large, so that it is fetched only when asked for.
    _root: Callable[[], Floats] | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        self.coefficients.flags.writeable = self.errors.flags.writeable = False

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_root": self._root and _CarriedRoot.fetch(self._root)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.__post_init__()

    def __repr__(self) -> str:
        fit = f", χ²/dof {self.chi2 / self.dof:.3f}" if self.dof > 0 else ""
        notes = "".join(
            f", {name}" for name in ("provisional", "two_sided", "changed") if getattr(self, name)
        )
        notes += f", poor fit ({self.poor_fit})" if self.poor_fit else ""
        return (
            f"<Solution {self.unit} [{self.start:.10g}, {self.stop:.10g}) {self.status}{notes}: "
            f"{len(self.coefficients)} parameters, {self.n_used:,} windows{fit}>"
        )

    def profile(self, **where: ArrayLike) -> Floats:
        """The profile of unit flux on the unit's window: (..., n_al, n_ac), or (..., n_al) for an LSF.

        For a unit with a `mosaic`, `x`, `y`, `source_al` and `source_ac` together place the window on the
        detector. It then holds what the raw pixels there record.
        """
        windows, shape = self._model.windows(where)
        geometry = self._model.spec.geometry
        samples = (geometry.n_al,) if geometry.kind == "lsf" else (geometry.n_al, geometry.n_ac)
        values = self._model.evaluate(self.coefficients, windows) * self._response(where, shape)
        return values.reshape(shape + samples)

    def image(self, oversample: int = 4, **where: ArrayLike) -> Floats:
        """`profile` on a finer grid that spans the window, with odd sides and the source on its middle point.

        Points are 1 / `oversample` of a sample apart. Each holds the share of the flux that a whole sample
        centred there collects, so that a PSF adds up to nearly `oversample` squared.
        """
        windows, shape = self._model.windows(where)
        images = fine_images(
            self._model, self._model.amplitudes(self.coefficients, windows), windows, oversample
        )
        return images.reshape(shape + images.shape[1:])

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
        rows = self._model.rows(windows)[:, :, :-1] * self._response(where, shape)[:, :, None]
        result = _outer(rows @ self._covariance_root())
        return result.reshape(shape + result.shape[1:])

    def _response(self, where: dict[str, ArrayLike], shape: tuple[int, ...]) -> Floats:
        """(windows, samples): that of a colour mosaic's pixels, or ones unless the windows lie on one."""
        spec, names = self._model.spec, ("y", "source_al", "x", "source_ac")
        if not (spec.mosaic and where.keys() >= set(names)):
            return np.ones((1, 1))
        y, al, x, ac = (
            np.broadcast_to(np.asarray(where[name], float), shape).reshape(-1, 1) for name in names
        )
        rows, columns = (
            (np.rint(centre) + np.arange(side) - side // 2).astype(np.intp) % 2
            for centre, side in ((y - al, spec.geometry.n_al), (x - ac, spec.geometry.n_ac))
        )
        return np.asarray(np.take(spec.mosaic, 2 * rows[:, :, None] + columns[:, None])).reshape(
            len(rows), -1
        )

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


_E = TypeVar("_E", bound=Estimate)


def model_of(estimate: Estimate) -> Model:
    return estimate._model


def root_of(estimate: Estimate) -> Callable[[], Floats] | None:
    """What fetches the covariance's root, if one was kept."""
    return estimate._root


def covariance_root(estimate: Estimate) -> Floats:
    """U, with covariance U Uᵀ."""
    return estimate._covariance_root()


def without_root(estimate: _E) -> _E:
    return replace(estimate, _root=None)


def lend(solution: _E, unit: str, model: Model) -> _E:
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


def fine_images(model: Model, amplitudes: Floats, windows: Windows, oversample: int) -> Floats:
    """`Estimate.image` for each of `Model.amplitudes`, at its window's rates."""
    if oversample not in range(1, MAX_OVERSAMPLE + 1):
        raise StreamcalError(f"`oversample` is {oversample}. Give a whole number up to {MAX_OVERSAMPLE}.")
    size = amplitudes[0].size * model.spec.geometry.size * oversample**2 if len(windows) else 0
    if model.spec.exposure is None and len(windows) >= _MANY_IMAGES and size <= _MOST_KEPT_POINTS:
        return np.tensordot(amplitudes[:, :, 0], _component_images(model, oversample), 1)
    return _fine_images(model, amplitudes, windows, oversample)


@functools.lru_cache(maxsize=4)
def _component_images(model: Model, oversample: int) -> Floats:
    """Without drift, every image is a sum of these."""
    count = 1 + model.spec.n_components
    return _fine_images(model, np.eye(count)[:, :, None], Windows.zeros(count, 0, 0), oversample)


def _fine_images(model: Model, amplitudes: Floats, windows: Windows, oversample: int) -> Floats:
    geometry = model.spec.geometry
    sample_al, place_al, source_al = _fine_grid(geometry.n_al, int(oversample))
    sample_ac, place_ac, source_ac = _fine_grid(geometry.n_ac, int(oversample))
    each = np.repeat(np.arange(len(windows)), len(source_al) * len(source_ac))
    moved = windows[each]
    _, al, ac = np.meshgrid(windows.time, source_al, source_ac, indexing="ij")
    moved.source_al[:], moved.source_ac[:] = al.ravel() * geometry.bin_al, ac.ravel() * geometry.bin_ac
    profiles = model.profiles().evaluate(moved.records, amplitudes[each])
    profiles = profiles.reshape(*al.shape, geometry.n_al, geometry.n_ac)
    images = profiles[:, place_al[:, None], place_ac, sample_al[:, None], sample_ac]
    return images[:, :, 0] if geometry.kind == "lsf" else images


def _fine_grid(n_samples: int, oversample: int) -> tuple[Array, Array, Floats]:
    """For each point of an axis, a sample and which of the source locations (in samples) puts it there."""
    reach = n_samples * oversample // 2 if n_samples > 1 else 0
    # In half steps from the first sample, so that equal locations compare equal.
    points = 2 * np.arange(-reach, reach + 1) + (n_samples - 1) * oversample
    samples = np.clip((points + oversample) // (2 * oversample), 0, n_samples - 1)
    sources, places = np.unique(2 * oversample * samples - points, return_inverse=True)
    return samples, places, sources / (2 * oversample)


def _outer(root: Floats) -> Floats:
    return root @ root.swapaxes(-1, -2)
