"""A spec and a basis, made ready for the kernels."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from streamcal._ext.design import Design
from streamcal._ext.profile import Profiles
from streamcal._ext.sampler import Sampler
from streamcal.arrays import Array, Floats
from streamcal.errors import StreamcalError
from streamcal.model import tables
from streamcal.model.basis import Components
from streamcal.model.spec import MAX_SMEAR_PIXELS, Dependence, ModelSpec
from streamcal.model.weights import Layout
from streamcal.model.windows import Windows

# Across one CCD the profile changes far less than it differs from the generic mean.
_TAU_PRIOR = 0.3
_PLACEMENT = ("source_al", "source_ac", "al_rate", "ac_rate")


@dataclass(frozen=True)
class Origin:
    """What an exported file says of a model's source. Only a store has a name and a basis's fingerprint."""

    instrument: str = ""
    time_unit: str = ""
    interval: float = 1.0
    store: str = ""
    basis: str = ""


_UNKNOWN = Origin()


class Model:
    """Everything about a unit's profile except its coefficients. Safe to share between threads."""

    def __init__(
        self,
        spec: ModelSpec,
        components: Components,
        dependences: tuple[Dependence, ...],
        origin: Origin = _UNKNOWN,
    ) -> None:
        self.spec, self.components, self.dependences, self.origin = spec, components, dependences, origin
        self.layout = Layout(spec)
        self.sampling = tables.sampling(spec.geometry, spec.exposure, spec.tau_order)
        per_tau = np.array([1.0] + [_TAU_PRIOR] * spec.tau_order)
        self.prior = self.layout.spread(spec.prior_width * components.scales, per_tau)

    def __reduce__(self) -> tuple[Any, ...]:
        """The tables are made again on arrival, and the basis's spare components stay behind."""
        count = self.spec.n_components
        used = Components(self.components.alpha[: count + 1], self.components.scales[:count])
        return Model, (self.spec, used, self.dependences, self.origin)

    @functools.cached_property
    def design(self) -> Design:
        return tables.design(self.components, self.spec.n_components, self.spec.geometry, self.sampling)

    @functools.cached_property
    def columns(self) -> Array:
        return tile_columns(self.spec.n_components, self.spec.tau_order)

    def component_rows(self, windows: Windows) -> Floats:
        """(windows, samples, τ terms × components + 1): each component integrated over τ, then the mean."""
        tiles = self.design.tiles(windows.records)
        lanes = tiles.transpose(0, 2, 1, 3).reshape(len(windows), self.spec.geometry.size, -1)
        return lanes[:, :, np.append(self.columns[:-1], tables.LANES * self.design.n_tiles - 1)]

    def rows(self, windows: Windows) -> Floats:
        """(windows, samples, parameters + 1): the dense design rows, then the mean profile."""
        small, size = self.component_rows(windows), self.spec.geometry.size
        result = np.empty((len(windows), size, self.layout.n_parameters + 1))
        for cell, index in self.layout.split(windows):
            for one, values in zip(index, cell.monomials.evaluate(windows[index].records), strict=True):
                local = np.column_stack([np.kron(small[one, :, :-1], values), small[one, :, -1]])
                result[one] = self.layout.to_parameters(cell, local)
        return result

    def profiles(self) -> Profiles:
        """A new evaluator, for use by one thread."""
        spec, grid = self.spec, self.sampling
        table = tables.planes(self.components, spec.n_components, spec.geometry, grid.reach_al, grid.reach_ac)
        return Profiles(grid, table)

    def sampler(self) -> Sampler:
        """A new evaluator in single precision, for one thread's fits."""
        return tables.sampler(self.components, self.spec.n_components, self.spec.geometry, self.sampling)

    def amplitudes(self, coefficients: Floats, windows: Windows, constrain: bool = False) -> Floats:
        """(windows, 1 + components, τ terms): the weights, after the mean's.

        `constrain` applies the non-chromatic constraint: it takes out the shift that a source of the
        reference colour has at the fiducial line.
        """
        spec = self.spec
        result = np.zeros((len(windows), 1 + spec.n_components, spec.tau_order))
        result[:, 0, 0] = 1
        result[:, 1:] = self.layout.weights(coefficients, windows)
        if constrain and spec.reference:
            reference = Windows(windows.records[:, : windows.head].copy(), windows.n_dependences, 0)
            for index, value in spec.reference:
                reference.dependences[:, index] = value
            line = 0.0 if spec.exposure is None else spec.exposure.fiducial_line
            at_fiducial = tables.tau_polynomials(spec.exposure, line, spec.tau_order)[0]
            shifts = self.layout.weights(coefficients, reference, spec.n_shifts)
            result[:, 1 : 1 + spec.n_shifts, 0] -= shifts @ at_fiducial
        return result

    def evaluate(self, coefficients: Floats, windows: Windows, constrain: bool = False) -> Floats:
        """(windows, samples): the profile of unit flux."""
        return self.profiles().evaluate(windows.records, self.amplitudes(coefficients, windows, constrain))

    def sample_errors(self, root: Floats, windows: Windows) -> Floats:
        """(windows, samples): the profile's standard error, for coefficients with covariance root rootᵀ."""
        result = np.empty((len(windows), self.spec.geometry.size))
        for cell, index in self.layout.split(windows):
            # Going through the covariance of the weights spares forming the dense rows.
            local = self.layout.polynomials(cell, root).swapaxes(1, 2).reshape(-1, root.shape[1])
            terms, size = cell.monomials.size, len(self.columns) - 1
            blocks = (local @ local.T).reshape(terms, size, terms, size).swapaxes(1, 2).reshape(terms**2, -1)
            for part in np.array_split(index, len(index) // 128 + 1):
                y = cell.monomials.evaluate(windows[part].records)
                covariance = (y[:, :, None] * y[:, None, :]).reshape(len(part), -1) @ blocks
                rows = self.component_rows(windows[part])[:, :, :-1]
                result[part] = np.sum((rows @ covariance.reshape(-1, size, size)) * rows, axis=2)
        return np.sqrt(np.maximum(result, 0))

    def windows(self, values: Mapping[str, ArrayLike]) -> tuple[Windows, tuple[int, ...]]:
        """Windows without samples from a user's keywords, and the shape that those broadcast to.

        Location and rates default to zero. A dependence defaults to its reference value or else to the
        middle of its range, and is clamped to that range.
        """
        names = [dependence.name for dependence in self.dependences]
        if unknown := sorted(set(values) - {*names, *_PLACEMENT}):
            raise StreamcalError(f"Unknown `{unknown[0]}`. Choose from: {', '.join([*names, *_PLACEMENT])}.")
        arrays = np.broadcast_arrays(0.0, *(np.asarray(value, dtype=float) for value in values.values()))
        given = {name: array.ravel() for name, array in zip(values, arrays[1:], strict=True)}
        windows = Windows.zeros(arrays[0].size, len(names), 0)
        exposure = self.spec.exposure
        fastest = np.inf if exposure is None else MAX_SMEAR_PIXELS / exposure.seconds
        limits = dict(zip(_PLACEMENT, (*self.spec.geometry.half_extent, fastest, fastest), strict=True))
        for name, array in given.items():
            if not np.all(np.abs(array) <= limits.get(name, np.inf)):
                raise StreamcalError(f"`{name}` must be a number within ±{limits.get(name, np.inf):g}.")
            if name in limits:
                getattr(windows, name)[:] = array
        for index, dependence in enumerate(self.dependences):
            middle = (dependence.scaled(dependence.low) + dependence.scaled(dependence.high)) / 2
            windows.dependences[:, index] = dict(self.spec.reference).get(index, middle)
            if dependence.name in given:
                clamped = np.clip(given[dependence.name], dependence.low, dependence.high)
                windows.dependences[:, index] = np.log10(clamped) if dependence.log else clamped
        return windows, arrays[0].shape


@functools.lru_cache(maxsize=64)
def tile_columns(n_components: int, tau_order: int) -> Array:
    """The columns of a window's tiled rows that hold a component, and then the right-hand side's."""
    n_lanes = (n_components // tables.LANES + 1) * tables.LANES
    used = np.arange(tau_order)[:, None] * n_lanes + np.arange(n_components)
    return np.append(used, tau_order * n_lanes - 1).astype(np.intc)


@functools.lru_cache(maxsize=512)
def compile_model(
    spec: ModelSpec, components: Components, dependences: tuple[Dependence, ...], origin: Origin
) -> Model:
    return Model(spec, components, dependences, origin)
