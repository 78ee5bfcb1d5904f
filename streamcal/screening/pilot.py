"""A robust, slim fit to some windows of a block, against which all of them are screened and weighted."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from streamcal._ext import screen as kernel
from streamcal._ext.design import Design
from streamcal._ext.folds import CondensedFold
from streamcal._ext.monomials import Monomials
from streamcal._ext.triangle import back_substitute, cholesky
from streamcal.arrays import Array, Floats
from streamcal.instrument import Screening
from streamcal.model import tables
from streamcal.model.compiled import Model, tile_columns
from streamcal.model.weights import product_table
from streamcal.model.windows import Windows
from streamcal.screening.thinning import spread_sample

_WINDOWS = {"lsf": 512, "psf": 128}
_MAX_COMPONENTS = 47
_WINDOWS_A_TERM = 6  # with fewer, the fit would bend to take in a bad window
_ROUNDS = 3
_QUANTILE = 0.8  # see GAUSSIAN_80 in ext/design.pyx
_LEAST_SCATTER = 0.002
_WINDOW_SIGMA = 4.0
# A pilot's errors are far from Gaussian: at the ends of the dependences they are several times the usual.
_TAIL_ALLOWANCE = 3.0


@dataclass(frozen=True, eq=False)
class Pilot:
    """Each component's weight as a polynomial (monomials, components), and the misfit that it leaves."""

    monomials: Monomials
    polynomials: Floats
    scatter: Floats
    chi2_limit: float = math.inf

    def lanes(self, design: Design) -> Floats:
        """The polynomials in the form that `design.sweep` takes."""
        result = np.zeros((self.monomials.size, 8 * design.n_tiles))
        result[:, : self.polynomials.shape[1]] = self.polynomials
        result[0, -1] = 1
        return result

    def screen(
        self, windows: Windows, read_noise: float, settings: Screening, for_pilot: bool
    ) -> kernel.Screen:
        strict = settings.enabled or for_pilot
        return kernel.Screen(
            windows.head,
            windows.n_samples,
            read_noise,
            settings.error_floor,
            settings.clip_sigma if strict else math.inf,
            self.chi2_limit if strict else math.inf,
            max(1, windows.n_samples // 50),
            self.scatter,
            settings.reweight,
            for_pilot,
        )


def fit_pilot(model: Model, block: Windows, read_noise: float, settings: Screening) -> Pilot:
    """Start from the mean profile, then measure the scatter and fit what lies within it, in turns."""
    spec = model.spec
    # Reweighting passes the pilot's errors on to the solution, so then it is worth more work.
    effort = 2 if settings.reweight else 1
    windows = spread_sample(block, model.layout, effort * _WINDOWS[spec.geometry.kind])
    monomials, products, product_index = global_terms(
        model, affordable_degree(model, len(windows) / _WINDOWS_A_TERM)
    )
    count = min(spec.n_components, _MAX_COMPONENTS)
    design, columns = _design(model, count), tile_columns(count, 1)
    prior = np.repeat(spec.prior_width * model.components.scales[:count], monomials.size)
    tiles, order = design.tiles(windows.records), np.arange(len(windows))
    misfit, levels = np.empty(windows.samples.shape), np.empty(windows.samples.shape, np.uint8)

    def sweep(pilot: Pilot, fold: CondensedFold | None = None, measure: bool = False) -> Floats:
        screen = pilot.screen(windows, read_noise, settings, for_pilot=True)
        outputs = (misfit, levels) if measure else (None, None)
        return design.sweep(
            windows.records, order, screen, monomials, pilot.lanes(design), fold, None, tiles, *outputs
        )

    def measured(polynomials: Floats, scatter: Floats) -> Pilot:
        fluxes = sweep(Pilot(monomials, polynomials, scatter), measure=True)[:, 1]
        return Pilot(monomials, polynomials, _scatter(misfit, levels, fluxes))

    pilot = measured(np.zeros((monomials.size, count)), np.full(kernel.N_LEVELS, 0.3))
    for remaining in reversed(range(effort * _ROUNDS)):
        if not remaining:
            pilot = _with_limit(pilot, sweep(pilot), windows.n_samples)
        fold = CondensedFold(products, design.n_tiles)
        sweep(pilot, fold)
        if (solution := solve_normal(fold.normal_matrix(columns, product_index), prior)) is None:
            break
        pilot = measured(solution.reshape(count, -1).T, pilot.scatter)
    pilot = Pilot(monomials, pilot.polynomials, _TAIL_ALLOWANCE * pilot.scatter)
    return _with_limit(pilot, sweep(pilot), windows.n_samples)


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


def _design(model: Model, count: int) -> Design:
    """Rows without τ terms."""
    spec = model.spec
    if spec.tau_order == 1 and count == spec.n_components:
        return model.design
    return tables.design(
        model.components, count, spec.geometry, tables.sampling(spec.geometry, spec.exposure, 1)
    )


def _scatter(misfit: Floats, levels: Array, fluxes: Floats) -> Floats:
    """The pilot's relative error at each level, beyond noise.

    Faint stars cannot show an error that the bright ones do, so the brighter third has a say of its own.
    """
    result = np.full(kernel.N_LEVELS, _LEAST_SCATTER**2)
    bright = np.argsort(fluxes)[-max(len(fluxes) // 3, 12) :]
    for rows in (slice(None, None, 1 + len(fluxes) // 64), bright):
        values = misfit[rows].ravel()
        found = np.where(np.isfinite(values), levels[rows].ravel(), kernel.N_LEVELS)
        for level in range(kernel.N_LEVELS):
            if len(chosen := values[found == level]):
                rank = int(_QUANTILE * len(chosen))
                chosen.partition(rank)
                result[level] = max(result[level], chosen[rank])
    return np.asarray(np.sqrt(result))


def _with_limit(pilot: Pilot, verdicts: Floats, n_samples: int) -> Pilot:
    """Reject a window whose χ² is beyond both chance and the spread that the pilot's windows show."""
    spread = math.sqrt(2 / (9 * n_samples))
    limit = (1 - spread**2 + _WINDOW_SIGMA * spread) ** 3  # Wilson and Hilferty's χ² quantile
    seen = np.sort(verdicts[verdicts[:, 0] == kernel.ACCEPTED, 2])
    if len(seen) and (median := seen[len(seen) // 2]) > 0:
        # The upper quartile of a Gaussian lies 0.674 σ out.
        limit = max(limit, median * min(seen[3 * len(seen) // 4] / median, 10) ** (_WINDOW_SIGMA / 0.674))
    return Pilot(pilot.monomials, pilot.polynomials, pilot.scatter, limit)
