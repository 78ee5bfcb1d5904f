"""Measure each window of an interval beside a model that it took no part in."""

import numpy as np

from streamcal.arrays import Array, Floats
from streamcal.diagnostics.moments import paired_moments
from streamcal.instrument import Instrument, Unit
from streamcal.model.compiled import Model
from streamcal.model.estimate import Estimate, model_of
from streamcal.model.refit import FLUX, Fits, Noise, with_first_locations
from streamcal.model.windows import Windows
from streamcal.screening.preparation import prepare
from streamcal.screening.reducer import Reducer
from streamcal.solving.misfit import fit_flux
from streamcal.solving.solve import with_prior

N_FOLDS = 5
COLUMNS = (
    "fit_flux", "magnitude", "chi2", "fwhm_star", "fwhm_model", "t_star", "t_model", "e1_star", "e1_model",
    "e2_star", "e2_model", "dt_over_t", "de1", "de2",
)  # fmt: skip
_FWHM_A_SIGMA = 2.3548


def has_shapes(unit: Unit) -> bool:
    geometry = unit.spec.geometry
    return geometry.kind == "psf" and geometry.bin_al == geometry.bin_ac == 1


def measure(
    instrument: Instrument, solution: Estimate, windows: Windows, reserved: Array
) -> tuple[Array, Floats]:
    """Which windows could be measured, and their `COLUMNS`.

    A reserved window is held against the solution, and any other against a fit to the other folds of its
    interval. That is not tried where the model has drift: such solutions rest on many intervals.
    """
    unit, model = instrument.require_unit(solution.unit), model_of(solution)
    windows = with_first_locations(windows, model.spec.geometry)
    amplitudes = model.amplitudes(solution.coefficients, windows)
    known, fitted = reserved.copy(), np.flatnonzero(~reserved)
    if model.spec.exposure is None and len(fitted) > 1:
        amplitudes[fitted], known[fitted] = _from_other_folds(instrument, unit, model, windows[fitted]), True
    index, profiles = np.flatnonzero(known), model.profiles()
    if not len(index):
        return index, np.empty((0, len(COLUMNS)))
    fits = Fits.of(
        model.sampler(), amplitudes[index], windows[index], Noise(unit.read_noise), (True, True, True, False)
    )
    good = fits.values[:, FLUX] > 0
    index, placed = index[good], fits[good].applied(windows[index[good]])
    profile = profiles.evaluate(placed.records, amplitudes[index])
    flux, variance = fit_flux(placed, profile, unit.read_noise)
    drawn, is_masked = flux[:, None] * profile, np.isnan(placed.samples)
    seen = np.where(is_masked, drawn, placed.samples)
    chi2 = np.where(is_masked, 0, (seen - drawn) ** 2 / variance).sum(axis=1) / ((~is_masked).sum(axis=1) - 3)

    shape = len(index), model.spec.geometry.n_al, model.spec.geometry.n_ac
    sigma = np.sqrt(profile.sum(axis=1) ** 2 / (4 * np.pi * (profile**2).sum(axis=1)))
    star, own = paired_moments(seen.reshape(shape), drawn.reshape(shape), sigma)
    widths = [_FWHM_A_SIGMA * np.sqrt(one[:, 0] / 2) for one in (star, own)]
    pairs = [one[:, column] for column in range(3) for one in (star, own)]
    residuals = [1 - own[:, 0] / star[:, 0], *(star - own)[:, 1:].T]
    return index, np.column_stack([flux, -2.5 * np.log10(flux), chi2, *widths, *pairs, *residuals])


def _from_other_folds(instrument: Instrument, unit: Unit, model: Model, windows: Windows) -> Floats:
    """Each window's amplitudes. The table's errors are corrected once, so that all folds share one gauge."""
    found, _ = prepare(instrument, unit, model, windows)
    reducer = Reducer(_without_corrections(instrument), unit, model, "condensed")
    folds = np.argsort(np.argsort(-np.nansum(windows.samples, axis=1), kind="stable")) % N_FOLDS
    amplitudes = np.empty((len(windows), 1 + model.spec.n_components, model.spec.tau_order))
    for fold in np.unique(folds):
        partial, _ = reducer.reduce(found.windows[(folds != fold) & ~found.too_wide])
        coefficients, _ = with_prior(partial.triangle, model.prior)
        amplitudes[folds == fold] = model.amplitudes(coefficients, windows[folds == fold])
    return amplitudes


def _without_corrections(instrument: Instrument) -> Instrument:
    return instrument.updated({"errors": {"enabled": False, "fit_background": False}})
