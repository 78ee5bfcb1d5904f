"""From information to a published solution."""

from dataclasses import replace
from typing import Any

import numpy as np

from streamcal.arrays import Floats
from streamcal.instrument import Unit
from streamcal.model.compiled import Model
from streamcal.model.refit import FLUX, with_first_locations
from streamcal.model.windows import Windows, in_time_order
from streamcal.solution import Solution, make_solution
from streamcal.solving import witnesses
from streamcal.solving.misfit import Judge, fit_flux
from streamcal.solving.partial import Partial
from streamcal.solving.running import Information
from streamcal.solving.triangle import Triangle
from streamcal.solving.weakness import is_weak
from streamcal.store.covariance import ShelvedRoot
from streamcal.store.shelf import Shelf

MAX_SCORED = 256
_LAG_CHI2 = 3.0


def with_prior(information: Triangle, prior: Floats) -> tuple[Floats, Floats]:
    """The coefficients and U, with covariance U Uᵀ. The prior pulls towards zero, the mean profile."""
    posterior = information.copy()
    posterior.fold_prior(prior)
    return posterior.back_substitute(), posterior.into_inverse()


def solve(
    unit: Unit,
    model: Model,
    information: Information,
    partial: Partial,
    reserved: Windows | None,
    shelf: Shelf,
    **fields: Any,
) -> Solution:
    """The solution from `information`, and how it fits the interval's own partial and reserved windows."""
    tally = partial.tally
    with np.errstate(all="ignore"):
        coefficients, root = with_prior(information.triangle, model.prior)
        errors = np.sqrt(np.einsum("ij,ij->i", root, root))
        chi2 = float(np.sum((partial.triangle.matrix @ np.append(coefficients, -1)) ** 2))
        weak = is_weak(model, coefficients, root, information.n_data, chi2 / max(tally.n_data, 1))
    status = "weak" if weak else "ok"
    if not (
        np.isfinite(chi2)
        and np.all(np.abs(coefficients) < 1e30)
        and np.all((errors > 1e-30) & (errors < 1e30))
    ):
        status, coefficients, errors, root = (
            "failed",
            np.zeros_like(errors),
            model.prior,
            np.diag(model.prior),
        )
        chi2 = 0.0
    # The interval pays for its share of the parameters that the data, and not the prior, determine.
    fitted = np.sum(1 - (errors / model.prior) ** 2) * tally.n_data / max(information.n_data, 1)
    judge = Judge(model, coefficients, unit.read_noise, witnesses.Findings())
    if partial.witnesses is not None and status != "failed":
        windows, findings = witnesses.unpacked(
            partial.witnesses, len(model.dependences), model.spec.geometry.size
        )
        judge = replace(judge, findings=findings)
        with np.errstate(all="ignore"):
            fields |= judge.verdict(windows, _lags(partial, chi2))
    return make_solution(
        model,
        ShelvedRoot.put(shelf, root),
        unit=unit.name,
        coefficients=coefficients,
        errors=errors,
        status=status,
        n_used=tally.n_used,
        n_rejected=tally.n_rejected,
        chi2=chi2,
        dof=max(float(tally.n_data - fitted), 0.0),
        reserved_chi2=None if reserved is None else _median_chi2(judge, first_reserved(reserved)),
        **fields,
    )


def first_reserved(windows: Windows) -> Windows:
    """The reserved windows of an interval that are scored."""
    return in_time_order(windows)[:MAX_SCORED]


def _lags(partial: Partial, chi2: float) -> bool:
    own_dof = partial.tally.n_data - partial.triangle.n_parameters
    return own_dof > 0 and chi2 / partial.tally.n_data > _LAG_CHI2 * partial.triangle.chi2 / own_dof


def _median_chi2(judge: Judge, windows: Windows) -> float | None:
    """χ²/dof at the table's location, flux and background, or at fitted ones where those were found wrong."""
    fitted = judge.findings.loose.sum() + (np.isnan(windows.flux) & ~judge.findings.loose[FLUX])
    windows, profile = judge.fitted(with_first_locations(windows, judge.model.spec.geometry))
    flux, variance = fit_flux(windows, profile, judge.read_noise)
    known = ~np.isnan(windows.samples)
    with np.errstate(all="ignore"):
        scores = np.where(known, (windows.samples - flux[:, None] * profile) ** 2 / variance, 0).sum(axis=1)
        scores /= known.sum(axis=1) - fitted
    scores = scores[np.isfinite(scores) & (scores > 0)]
    return float(np.median(scores)) if len(scores) else None
