"""The location and flux of each window's source."""

import enum
from collections.abc import Iterable

import numpy as np
import pyarrow as pa

from streamcal._ext import fit as kernel
from streamcal.arrays import Array, Floats
from streamcal.errors import StreamcalError
from streamcal.measure.matching import Match, Matcher, ragged_column
from streamcal.model.estimate import model_of
from streamcal.model.windows import Windows
from streamcal.windows.passing import with_columns

EXTRAS = ("background", "ac-rate")

_LEAST_SIGNAL_TO_NOISE = 4
_POOR_SIGMA = 6
# The χ² for each electron that the profile's own error may add: a calibrated one's, and the mean profile's.
_MISFIT, _MEAN_MISFIT = 0.002, 0.2
_CHUNK = 2048  # windows whose amplitudes stay in the cache


class Flags(enum.IntFlag):
    """The bits of the `flags` column. Zero is a clean fit."""

    CLAMPED = 1
    """A dependence was outside its range, and the nearest limit was used."""
    NOT_CONVERGED = 2
    NO_SOLUTION = 4
    """The calibration has nothing for this unit and time. Nothing was fitted."""
    POOR_FIT = 8
    """χ² is beyond both noise and the profile's own error, as for a double star."""
    NO_SOURCE = 16
    """The flux is not significant, or could not be fitted."""
    BAD_ROW = 32
    """The row could not be read as a window. Nothing was fitted."""


class Locator:
    """Adds the fitted columns to batches. `fit` names the `EXTRAS` to fit besides location and flux."""

    def __init__(self, matcher: Matcher, fit: str | Iterable[str], constrain: bool) -> None:
        names = fit.split(",") if isinstance(fit, str) else fit
        self._extras = {name.strip().lower().replace("_", "-") for name in names} - {""}
        if unknown := self._extras - set(EXTRAS):
            raise StreamcalError(f"Cannot fit {min(unknown)!r}. Choose from: {', '.join(EXTRAS)}.")
        self.matcher, self._constrain = matcher, constrain

    def __call__(self, batch: pa.RecordBatch, origin: str, first_row: int) -> pa.RecordBatch:
        decoded, matches = self.matcher.match(batch, origin, first_row)
        results = np.full((batch.num_rows, kernel.N_COLUMNS), np.nan)
        flags = np.where(decoded.reasons == 0, int(Flags.NO_SOLUTION), int(Flags.BAD_ROW)).astype(np.int32)
        profiles: list[tuple[Array, Floats]] = []
        for match in matches:
            results[match.rows] = found = self._fit(match, profiles)
            flags[match.rows] = _flags(match, found)
        flags[decoded.clamped] |= int(Flags.CLAMPED)

        parameters = {"al": kernel.AL, "ac": kernel.AC, "flux": kernel.FLUX}
        if self._extras:
            parameters["background"] = kernel.BACKGROUND
        if "ac-rate" in self._extras:
            parameters["ac_rate"] = kernel.RATE
        places = {f"fit_{name}": place for name, place in parameters.items()}
        places |= {f"{name}_error": kernel.N_PARAMETERS + place for name, place in places.items()}
        places |= {"chi2": kernel.CHI2, "dof": kernel.DOF}
        columns = {name: pa.array(results[:, place], from_pandas=True) for name, place in places.items()}
        columns |= {"dof": columns["dof"].cast(pa.int32()), "flags": pa.array(flags)}
        if self._extras:
            columns["model"] = ragged_column(batch.num_rows, profiles)
        return with_columns(batch, columns)

    def _fit(self, match: Match, profiles_out: list[tuple[Array, Floats]]) -> Floats:
        model, windows = model_of(match.solution), match.windows
        profiles, extras = model.profiles(), [name in self._extras for name in EXTRAS]
        fitter = kernel.Fitter(profiles, windows.head, match.unit.read_noise, *extras)
        results = np.empty((len(windows), kernel.N_COLUMNS))
        for start in range(0, len(windows), _CHUNK):
            part = slice(start, start + _CHUNK)
            amplitudes = model.amplitudes(match.solution.coefficients, windows[part], self._constrain)
            results[part] = found = fitter.fit(windows[part].records, amplitudes)
            if self._extras:
                fitted = np.flatnonzero(found[:, kernel.OUTCOME] != kernel.NO_SOURCE)
                moved = Windows.zeros(len(fitted), 0, 0)
                for name, place in (
                    ("source_al", kernel.AL),
                    ("source_ac", kernel.AC),
                    ("ac_rate", kernel.RATE),
                ):
                    getattr(moved, name)[:] = found[fitted, place]
                moved.al_rate[:] = windows.al_rate[part][fitted]
                profiles_out.append(
                    (match.rows[part][fitted], profiles.evaluate(moved.records, amplitudes[fitted]))
                )
        if model.spec.geometry.kind == "lsf":
            results[:, [kernel.AC, kernel.RATE]] = np.nan
        return results


def _flags(match: Match, results: Floats) -> Array:
    solution = match.solution
    flux, chi2, dof, outcome = (
        results[:, place] for place in (kernel.FLUX, kernel.CHI2, kernel.DOF, kernel.OUTCOME)
    )
    usual = max(solution.chi2 / solution.dof, 1) if solution.dof > 0 else 1
    misfit = _MISFIT if solution.coefficients.any() else _MEAN_MISFIT
    poor = chi2 > usual * (dof + _POOR_SIGMA * np.sqrt(2 * dof)) + misfit * flux
    blank = ~(flux > _LEAST_SIGNAL_TO_NOISE * results[:, kernel.N_PARAMETERS + kernel.FLUX])
    stuck = outcome == kernel.NOT_CONVERGED
    return np.asarray(
        stuck * int(Flags.NOT_CONVERGED) | poor * int(Flags.POOR_FIT) | blank * int(Flags.NO_SOURCE)
    )
