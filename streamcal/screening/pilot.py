"""A robust, slim fit to some windows of a block, against which all of them are screened and weighted."""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from streamcal._ext import screen as kernel
from streamcal._ext.design import Design
from streamcal._ext.folds import CondensedFold
from streamcal._ext.monomials import Monomials
from streamcal._ext.pilot import PilotWindows
from streamcal._ext.sampler import Sampler
from streamcal._ext.stencil import Sampling
from streamcal._ext.triangle import back_substitute, cholesky
from streamcal.arrays import Array, Floats
from streamcal.instrument import Screening
from streamcal.model import tables
from streamcal.model.compiled import Model, tile_columns
from streamcal.model.refit import Noise
from streamcal.model.weights import product_table
from streamcal.model.windows import Windows
from streamcal.screening.thinning import spread_sample

_WINDOWS = {"lsf": 512, "psf": 128}
_MAX_COMPONENTS = 47
_ROUNDS = 3
_SETTLED = 0.9  # further rounds are dropped once one leaves this share of the scatter
_LEAST_SCATTER = 0.002
_WINDOW_SIGMA = 4.0
# A pilot's errors are far from Gaussian: at the ends of the dependences they are several times the usual.
_TAIL_ALLOWANCE = 3.0


@dataclass(frozen=True, eq=False)
class Pilot:
    """Each component's weight as a polynomial (monomials, components), and the misfit that it leaves."""

    degree: int
    monomials: Monomials
    polynomials: Floats
    scatter: Floats
    chi2_limit: float = math.inf

    @classmethod
    def mean(cls, model: Model, most_terms: float) -> "Pilot":
        """The basis's mean profile, with room for up to this many terms."""
        degree = affordable_degree(model, most_terms)
        monomials, count = global_terms(model, degree)[0], min(model.spec.n_components, _MAX_COMPONENTS)
        return cls(degree, monomials, np.zeros((monomials.size, count)), np.full(kernel.N_LEVELS, 0.3))

    def lanes(self, design: Design) -> Floats:
        """The polynomials in the form that `design.sweep` takes."""
        result = np.zeros((self.monomials.size, tables.LANES * design.n_tiles))
        result[:, : self.polynomials.shape[1]] = self.polynomials
        result[0, -1] = 1
        return result

    def sampler(self, model: Model) -> Sampler:
        """An evaluator for `amplitudes`."""
        return tables.sampler(
            model.components, self.polynomials.shape[1], model.spec.geometry, _sampling(model)
        )

    def amplitudes(self, windows: Windows) -> Floats:
        """(windows, 1 + components, 1): the weights, after the mean's."""
        polynomials = np.column_stack([np.eye(self.monomials.size, 1), self.polynomials])
        return np.asarray(self.monomials.evaluate(windows.records) @ polynomials)[:, :, None]

    def screen(self, windows: Windows, noise: Noise, settings: Screening, for_pilot: bool) -> kernel.Screen:
        strict = settings.enabled or for_pilot
        return kernel.Screen(
            windows.head,
            windows.n_samples,
            noise.read_noise,
            noise.error_floor,
            settings.clip_sigma if strict else math.inf,
            self.chi2_limit if strict else math.inf,
            max(1, windows.n_samples // 50),
            self.scatter,
            settings.reweight,
            for_pilot,
            noise.slope,
        )


def pilot_sample(model: Model, block: Windows, settings: Screening) -> Windows:
    return spread_sample(block, model.layout, _effort(settings) * _WINDOWS[model.spec.geometry.kind])


class PilotFit:
    """Measures the scatter of some windows and fits what lies within it, in turns."""

    def __init__(self, model: Model, windows: Windows, noise: Noise, settings: Screening) -> None:
        self._model, self._windows, self._noise, self._settings = model, windows, noise, settings
        self._count = min(model.spec.n_components, _MAX_COMPONENTS)
        self._design = _design(model, self._count)
        self._kernel, self._polynomials = PilotWindows(self._design, windows.records), np.zeros(0)

    def from_mean(self) -> Pilot:
        pilot = self._measured(Pilot.mean(self._model, len(self._windows) / self._settings.windows_a_term))
        for _ in range(_effort(self._settings) * _ROUNDS - 1):
            before, pilot = pilot, self._measured(self._fitted(pilot))
            if before.polynomials.any() and np.all(pilot.scatter > _SETTLED * before.scatter):
                break
        return self._last_round(pilot)

    def improved(self, pilot: Pilot) -> Pilot:
        """One more round, for a pilot of windows that have changed since. It is not fit for screening."""
        return self._fitted(self._measured(pilot))

    def finished(self, pilot: Pilot) -> Pilot:
        """Fit for screening again, after `improved`."""
        return self._last_round(self._measured(self.improved(pilot)))

    def _last_round(self, pilot: Pilot) -> Pilot:
        pilot = self._measured(self._fitted(self._limited(pilot)))
        return self._limited(replace(pilot, scatter=_TAIL_ALLOWANCE * pilot.scatter))

    def _fitted(self, pilot: Pilot) -> Pilot:
        spec, (monomials, products, product_index) = self._model.spec, global_terms(self._model, pilot.degree)
        fold = CondensedFold(products, self._design.n_tiles)
        self._kernel.sweep(self._screen(pilot), fold)
        prior = np.repeat(spec.prior_width * self._model.components.scales[: self._count], monomials.size)
        solution = solve_normal(fold.normal_matrix(tile_columns(self._count, 1), product_index), prior)
        return pilot if solution is None else replace(pilot, polynomials=solution.reshape(self._count, -1).T)

    def _measured(self, pilot: Pilot) -> Pilot:
        """With its relative error at each level, beyond noise.

        Faint stars cannot show an error that the bright ones do, so the brighter third has a say of its own.
        """
        screen, count = self._screen(pilot), len(self._windows)
        fluxes = self._windows.flux
        if np.isnan(fluxes).any():
            fluxes = self._kernel.sweep(screen)[:, kernel.FLUX_USED]
        groups = np.arange(0, count, 1 + count // 64), np.argsort(fluxes)[-max(count // 3, 12) :]
        squares = np.maximum(*(self._kernel.scatter(screen, group) for group in groups))
        return replace(pilot, scatter=np.sqrt(np.maximum(squares, _LEAST_SCATTER**2)), chi2_limit=math.inf)

    def _limited(self, pilot: Pilot) -> Pilot:
        return replace(
            pilot, chi2_limit=_limit(self._kernel.sweep(self._screen(pilot)), self._windows.n_samples)
        )

    def _screen(self, pilot: Pilot) -> kernel.Screen:
        if pilot.polynomials is not self._polynomials and (
            self._polynomials.any() or pilot.polynomials.any()
        ):
            self._kernel.set_pilot(pilot.monomials, pilot.lanes(self._design))
            self._polynomials = pilot.polynomials
        return pilot.screen(self._windows, self._noise, self._settings, for_pilot=True)


def _effort(settings: Screening) -> int:
    """Reweighting passes the pilot's errors on to the solution, so then it is worth more work."""
    return 2 if settings.reweight else 1


def affordable_degree(model: Model, most_terms: float) -> int:
    """The highest total degree, up to 4, at which the model has no more monomials than this."""
    degrees = _exponents(model).sum(axis=1)
    return max((degree for degree in range(1, 5) if np.sum(degrees <= degree) <= most_terms), default=0)


def solve_normal(normal: Floats, prior: Floats) -> Floats | None:
    """Solve normal equations, which are destroyed. The prior keeps them well posed."""
    normal[np.diag_indices(len(prior))] += prior**-2.0 + 1e-12 * np.diagonal(normal)[:-1]
    normal[-1, -1] = 2 * normal[-1, -1] + 1
    if not cholesky(normal):
        return None
    solution = normal[:-1, -1].copy()
    back_substitute(normal, solution)
    return solution if np.isfinite(solution).all() else None


@functools.lru_cache(maxsize=64)
def global_terms(model: Model, degree: int) -> tuple[Monomials, Monomials, Array]:
    """Monomials up to a total degree, over the whole range of the dependences."""
    exponents = _exponents(model)[_exponents(model).sum(axis=1) <= degree]
    sums, index = product_table(exponents)
    low, high = (np.array([edges[end] for edges in model.layout.edges]) for end in (0, -1))
    box = (low + high) / 2, (high - low) / 2
    return Monomials(exponents, *box), Monomials(sums, *box), index


@functools.lru_cache(maxsize=64)
def _exponents(model: Model) -> Array:
    """The model's own monomials. A pilot has no knots, so each knot buys it one more power."""
    exponents = model.layout.exponents
    found = set(map(tuple, exponents.tolist()))
    for index, edges in enumerate(model.layout.edges):
        for power in range(exponents[:, index].max() + len(edges) - 1):
            found.add(tuple(power * (other == index) for other in range(exponents.shape[1])))
    return np.array(sorted(found), dtype=int).reshape(len(found), exponents.shape[1])


@functools.lru_cache(maxsize=64)
def _design(model: Model, count: int) -> Design:
    """Rows without τ terms."""
    spec = model.spec
    if spec.tau_order == 1 and count == spec.n_components:
        return model.design
    return tables.design(model.components, count, spec.geometry, _sampling(model))


@functools.lru_cache(maxsize=64)
def _sampling(model: Model) -> Sampling:
    spec = model.spec
    return model.sampling if spec.tau_order == 1 else tables.sampling(spec.geometry, spec.exposure, 1)


def _limit(verdicts: Floats, n_samples: int) -> float:
    """Reject a window whose χ² is beyond both chance and the spread that the pilot's windows show."""
    spread = math.sqrt(2 / (9 * n_samples))
    limit = (1 - spread**2 + _WINDOW_SIGMA * spread) ** 3  # Wilson and Hilferty's χ² quantile
    seen = np.sort(verdicts[verdicts[:, kernel.VERDICT] == kernel.ACCEPTED, kernel.CHI2_A_SAMPLE])
    if len(seen) and (median := seen[len(seen) // 2]) > 0:
        # The upper quartile of a Gaussian lies 0.674 σ out.
        limit = max(limit, median * min(seen[3 * len(seen) // 4] / median, 10) ** (_WINDOW_SIGMA / 0.674))
    return limit
