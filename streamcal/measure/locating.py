"""The location and flux of each window's source, or of its two sources."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from streamcal._ext import fit as kernel
from streamcal._ext.pairs import PairFitter
from streamcal.arrays import Array, Floats
from streamcal.errors import StreamcalError
from streamcal.measure.judging import Flags, flags_of, is_pair
from streamcal.measure.matching import Match, Matcher, ragged_column
from streamcal.model import tables
from streamcal.model.compiled import Model
from streamcal.model.estimate import model_of
from streamcal.model.windows import Windows
from streamcal.windows.passing import with_columns

EXTRAS = ("background", "ac-rate")

_CHUNK = 2048  # windows whose amplitudes stay in the cache
_FIRST = {"al": kernel.AL, "ac": kernel.AC, "flux": kernel.FLUX}
_SECOND = {"al_2": kernel.AL_2, "ac_2": kernel.AC_2, "flux_2": kernel.FLUX_2}


@dataclass
class _Found:
    """For each row of a batch: the kernel's result, the flags, and the fall in χ² from a second source.

    `models` and `samples` hold (rows, values) for the rows that were fitted.
    """

    results: Floats
    flags: Array
    gains: Floats
    models: list[tuple[Array, Floats]] = field(default_factory=list)
    samples: list[tuple[Array, Floats]] = field(default_factory=list)


class Locator:
    """Adds the fitted columns to batches. `fit` names the `EXTRAS` to fit besides location and flux."""

    stage = "Locating windows"

    def __init__(self, matcher: Matcher, fit: str | Iterable[str], constrain: bool, sources: int = 1) -> None:
        names = fit.split(",") if isinstance(fit, str) else fit
        self._extras = {name.strip().lower().replace("_", "-") for name in names} - {""}
        if unknown := self._extras - set(EXTRAS):
            raise StreamcalError(f"Cannot fit {min(unknown)!r}. Choose from: {', '.join(EXTRAS)}.")
        if sources not in (1, 2):
            raise StreamcalError(f"`sources` is {sources!r}. Give 1, or 2 to look for a companion.")
        self.matcher, self._constrain, self._pairs = matcher, constrain, sources == 2

    def __call__(self, batch: pa.RecordBatch, origin: str, first_row: int) -> pa.RecordBatch:
        decoded, matches = self.matcher.match(batch, origin, first_row)
        flags = np.where(decoded.reasons == 0, int(Flags.NO_SOLUTION), int(Flags.BAD_ROW)).astype(np.int32)
        found = _Found(np.full((len(flags), kernel.N_COLUMNS), np.nan), flags, np.full(len(flags), np.nan))
        for match in matches:
            self._fit(match, found)
        flags[decoded.clamped] |= int(Flags.CLAMPED)
        return with_columns(batch, self._columns(found))

    def _fit(self, match: Match, found: _Found) -> None:
        solution, model = match.solution, model_of(match.solution)
        extras = (name in self._extras for name in EXTRAS)
        spec = model.spec
        sampler = tables.sampler(model.components, spec.n_components, spec.geometry, model.sampling)
        fitter = PairFitter(sampler, match.windows.head, match.unit.read_noise, *extras)
        for start in range(0, len(match.rows), _CHUNK):
            rows, windows = match.rows[start : start + _CHUNK], match.windows[start : start + _CHUNK]
            amplitudes = model.amplitudes(solution.coefficients, windows, self._constrain)
            if self._pairs:
                (single, pair), drawn = fitter.fit_pairs(windows.records, amplitudes)
                two = is_pair(solution, single, pair)[:, None]
                kept, fitted = np.where(two, pair, single), ~np.isnan(single[:, kernel.FLUX])
                found.samples.append((rows[fitted], np.where(two, drawn[1], drawn[0])[fitted]))
                least = np.fmin(single[:, kernel.CHI2], pair[:, kernel.CHI2])
                found.gains[rows] = single[:, kernel.CHI2] - least
            else:
                kept = single = fitter.fit(windows.records, amplitudes)
            if self._extras:
                fitted = ~np.isnan(kept[:, kernel.FLUX])
                profiles = _profiles(model, kept[fitted], windows.al_rate[fitted], amplitudes[fitted])
                found.models.append((rows[fitted], profiles))
            if spec.geometry.kind == "lsf":
                kept[:, [kernel.AC, kernel.AC_2, kernel.RATE]] = np.nan
            found.results[rows], found.flags[rows] = kept, flags_of(solution, single, kept)

    def _columns(self, found: _Found) -> dict[str, pa.Array]:
        results, places = found.results, dict(_FIRST)
        if self._extras:
            places["background"] = kernel.BACKGROUND
        if "ac-rate" in self._extras:
            places["ac_rate"] = kernel.RATE
        columns = _with_errors(results, places) | {
            "chi2": _nullable(results[:, kernel.CHI2]),
            "dof": _nullable(results[:, kernel.DOF]).cast(pa.int32()),
            "flags": pa.array(found.flags),
        }
        if self._extras:
            columns["model"] = ragged_column(len(results), found.models)
        if self._pairs:
            counts = np.where(np.isnan(results[:, kernel.FLUX_2]), 1, 2).astype(np.int32)
            counts[found.flags & Flags.NO_SOURCE > 0] = 0
            unfitted = found.flags & (Flags.NO_SOLUTION | Flags.BAD_ROW) > 0
            columns["n_sources"] = pa.array(counts, mask=unfitted)
            columns |= _with_errors(results, _SECOND)
            columns["delta_chi2"] = _nullable(found.gains)
            columns["fit_samples"] = ragged_column(len(results), found.samples)
        return columns


def _profiles(model: Model, results: Floats, al_rate: Floats, amplitudes: Floats) -> Floats:
    """(windows, samples): the brighter source's profile of unit flux."""
    placed = Windows.zeros(len(results), 0, 0)
    placed.al_rate[:], placed.ac_rate[:] = al_rate, results[:, kernel.RATE]
    placed.source_al[:], placed.source_ac[:] = results[:, kernel.AL], results[:, kernel.AC]
    return model.profiles().evaluate(placed.records, amplitudes)


def _with_errors(results: Floats, places: dict[str, int]) -> dict[str, pa.Array]:
    places = {f"fit_{name}": place for name, place in places.items()}
    places |= {f"{name}_error": kernel.N_PARAMETERS + place for name, place in places.items()}
    return {name: _nullable(results[:, place]) for name, place in places.items()}


def _nullable(values: Floats) -> pa.Array:
    return pa.array(values, from_pandas=True)
