"""The verdict on each row of one batch. It depends on that row alone."""

from collections.abc import Callable, Sequence
from typing import Literal, Protocol

import numpy as np

from streamcal.arrays import Array, Floats
from streamcal.errors import StreamcalError
from streamcal.instrument import Dependence, Instrument, Unit
from streamcal.model.windows import FIELDS, Windows
from streamcal.windows import units as trait
from streamcal.windows.columns import Columns
from streamcal.windows.lists import Lists
from streamcal.windows.reasons import Reason
from streamcal.windows.samples import MAX_ELECTRONS, Block
from streamcal.windows.units import UnitTable

Purpose = Literal["calibrate", "predict", "locate"]

ERROR_COLUMNS = ("source_al_error", "source_ac_error", "flux_error", "background_error")
_SOURCES = {"source_al": trait.MAX_SOURCE_AL, "source_ac": trait.MAX_SOURCE_AC}
_FLUX_RANGE = (1e-15, 1e20)


class RateConverter(Protocol):
    """Turns field-angle rates in mas/s into pixel/s relative to the charge."""

    def relative_rates(
        self,
        units: Sequence[Unit],
        unit_ids: Array,
        time: Floats,
        mu: Floats,
        eta_dot: Floats,
        zeta_dot: Floats | None,
    ) -> tuple[Floats, Floats]:
        """`al_rate` and `ac_rate` of each row; NaN where there is no calibration."""


def read_times(columns: Columns, instrument: Instrument) -> Floats:
    """The `time` column or, where there is none, the time that the instrument finds in an identifier."""
    packed = instrument.document["time"].get("packed")
    if "time" in columns:
        return columns.numbers("time")
    if packed is None or packed["column"] not in columns:
        raise columns.missing("time", f"in units of one {instrument.time_unit}")
    values, missing = columns.bits(packed["column"], *packed["bits"])
    return np.where(missing, np.nan, values * packed["scale"])


class Checks:
    """Fills `head` (one row a field, then one a dependence) and `reasons`. A row keeps its first reason.

    `examples` gets, for each reason, its first row and a way to describe it.
    """

    def __init__(self, columns: Columns, table: UnitTable, ids: Array, purpose: Purpose) -> None:
        self._columns = columns
        self._table = table
        self._instrument = table.instrument
        self._ids = ids
        self._purpose = purpose
        self._traits = table.traits(ids)
        self._converted: dict[str, Floats] = {}
        self.ok: Array = ids >= 0
        self.reasons = np.maximum(-ids, 0).astype(np.uint8)
        self.clamped = np.zeros(len(ids), bool)
        self.head = np.zeros((len(FIELDS) + len(self._instrument.dependences), len(ids)))
        self._fields = dict(zip(FIELDS, self.head, strict=False))
        self._fields["row"][:] = np.arange(len(ids))
        self.examples: dict[Reason, tuple[int, Callable[[int], str]]] = {}
        self.blocks: list[Block] = []
        self.errors: Array | None = None
        self.absent: list[str] = []  # the locations that are to be measured
        self._allows_errors = purpose == "calibrate" and self._instrument.errors.enabled
        # A column is asked for on behalf of rows of the right shape only: a stray 2D name in a table of
        # 1D windows is a bad row, not a reason to demand `source_ac`.
        self._shaped = self.ok

    def shapes(self, samples: Lists | None, variance: Lists | None) -> None:
        if "truncated" in self._columns:
            self._reject(self._columns.flags("truncated"), Reason.TRUNCATED, lambda _: "`truncated` is true.")
        if samples is not None:
            self._shape("samples", samples, optional=self._purpose == "predict")
        if variance is not None:
            self._shape("variance", variance, optional=True)
        self._shaped = self.ok.copy()
        sizes = self._traits[trait.SIZE].astype(np.intp) * self.ok
        for size in np.bincount(sizes).nonzero()[0].tolist():
            if size:
                self.blocks.append(Block((sizes == size).nonzero()[0], size, samples, variance))

    def time(self) -> None:
        time = self._fields["time"]
        time[:] = read_times(self._columns, self._instrument)
        low, high = self._instrument.time_range
        wanted = f"from {low:g} to {high:g}, in units of one {self._instrument.time_unit}"
        self._refuse(~((time >= low) & (time <= high)), Reason.BAD_TIME, "time", time, wanted)

    def sources(self) -> None:
        for place, (name, limit) in enumerate(_SOURCES.items()):
            if self._allows_errors and name not in self._columns:
                if (needing := (self._traits[limit] > 0) & self._shaped).any():
                    self._stated()[needing, place] = np.inf
                    self.absent.append(name)
            elif self._purpose != "locate":
                self._bounded(name, limit, Reason.SOURCE_OUTSIDE, "pixels")

    def stated_errors(self) -> None:
        """After `sources` and `light`."""
        for place, name in enumerate(ERROR_COLUMNS):
            if self._allows_errors and name in self._columns:
                values, errors = self._columns.numbers(name), self._stated()[:, place]
                self._refuse(values < 0, Reason.BAD_ERROR, name, values, "a standard deviation, or null")
                shares = values / self._fields["flux"] if name == "flux_error" else values
                limited = shares.clip(Windows.EXACT, MAX_ELECTRONS)
                np.copyto(errors, limited, where=(shares >= 0) & (errors == 0), casting="same_kind")

    def _stated(self) -> Array:
        if self.errors is None:
            self.errors = np.zeros((len(self.ok), len(ERROR_COLUMNS)), np.float32)
        return self.errors

    def rates(self, converter: RateConverter | None) -> None:
        if "eta_dot" in self._columns and (converter is not None or "al_rate" not in self._columns):
            self._convert_rates(converter)
        self._bounded("al_rate", trait.MAX_AL_RATE, Reason.BAD_RATE, "pixel/s")
        self._bounded("ac_rate", trait.MAX_AC_RATE, Reason.BAD_RATE, "pixel/s")

    def dependences(self) -> None:
        for index, dependence in enumerate(self._instrument.dependences):
            used = self._traits[trait.USES + index] > 0
            values_out = self.head[len(FIELDS) + index]
            values_out.fill(np.nan)
            if (values := self._dependence_values(dependence.name, used)) is None:
                continue
            inside = (values >= dependence.low) & (values <= dependence.high)
            if np.count_nonzero(inside) < len(inside):
                self._outside(dependence, values, used & ~inside)
                values = values.clip(dependence.low, dependence.high)
            if dependence.log:
                # NumPy's logarithm may differ in the last place from the one that placed the knots.
                values = np.log10(values).clip(
                    dependence.scaled(dependence.low), dependence.scaled(dependence.high)
                )
            np.copyto(values_out, values, where=used)

    def light(self) -> None:
        """Flux, background and pedestal."""
        flux, background = self._fields["flux"], self._fields["background"]
        flux[:] = np.nan
        if "flux" in self._columns:
            values = self._columns.numbers("flux")
            sane = (values >= _FLUX_RANGE[0]) & (values <= _FLUX_RANGE[1])
            np.copyto(flux, values, where=sane)
            if self._purpose == "calibrate" and not sane.all():
                bad = ~sane & ~self._columns.nulls("flux")
                self._refuse(bad, Reason.NO_FLUX, "flux", values, "a positive number of electrons, or null")
        if "background" in self._columns:
            values = self._columns.numbers("background")
            absurd = np.abs(values) > MAX_ELECTRONS
            self._refuse(absurd, Reason.BAD_BACKGROUND, "background", values, "in electrons a sample")
            # It only enters the variance, to which an unknown or negative estimate adds nothing.
            np.fmax(values, 0, out=background)
        lifted = self._instrument.errors.fit_background or self._instrument.screening.pedestal >= 1
        if self._purpose == "calibrate" and not lifted:
            noise_variance = background + self._traits[trait.READ_VARIANCE]
            raised = np.zeros(len(self.ok), bool)
            for block in self.blocks:
                raised[block.pedestals(self._instrument.screening.pedestal, noise_variance)] = True
            self._reject(raised, Reason.PEDESTAL, self._describe_pedestal)

    def _shape(self, name: str, lists: Lists, optional: bool) -> None:
        size, n_al = self._traits[trait.SIZE], self._traits[trait.N_AL]
        wrong = lists.lengths != size
        given = lists.lengths > 0 if optional else np.True_

        def describe(row: int) -> str:
            unit, found = self._unit(row), str(lists.lengths[row])
            if lists.ragged is not None and lists.ragged[row]:
                found += ", in lists of unequal length"
            elif lists.n_outer is not None and lists.lengths[row]:
                found = f"{lists.n_outer[row]} × {lists.lengths[row] // lists.n_outer[row]}"
            shape = f"{unit.spec.geometry.n_al} × {unit.spec.geometry.n_ac}"
            return f"unit {unit.name} takes {size[row]:.0f} samples ({shape}), but `{name}` has {found}."

        if lists.n_outer is not None:
            ragged = np.False_ if lists.ragged is None else lists.ragged
            short = (lists.lengths > 0) & (lists.lengths < size) & (ragged | (lists.n_outer == n_al))
            self._reject(short, Reason.TRUNCATED, describe)
            # A 1D window reads the same either way round.
            turned = (lists.n_outer != n_al) & ~((lists.n_outer == 1) & (size == n_al))
            swapped = turned & ~wrong & ~ragged & (lists.n_outer * n_al == size)
            self._reject(swapped, Reason.SWAPPED_AXES, describe)
            wrong = wrong | turned | ragged
        self._reject(wrong & given, Reason.WRONG_LENGTH, describe)

    def _bounded(self, name: str, limit_trait: int, reason: Reason, unit: str) -> None:
        limits = self._traits[limit_trait]
        used = limits > 0
        if (values := self._needed(name, used)) is None:
            return
        np.copyto(self._fields[name], values, where=used)
        self._reject(
            ~(np.abs(self._fields[name]) <= limits),
            reason,
            lambda row: f"`{name}` is {values[row]:.6g}, but must be within ±{limits[row]:.3g} {unit}.",
        )

    def _needed(self, name: str, used: Array) -> Floats | None:
        """A column, or None if no row needs it."""
        if name in self._converted:
            return self._converted[name]
        if not np.count_nonzero(needing := used & self._shaped):
            return None
        if name not in self._columns:
            why = f"which unit {self._unit(needing.argmax()).name} needs"
            if name.startswith("source_"):
                why += " (`streamcal locate` measures it, as " + name.replace("source", "`fit") + "`)"
            raise self._columns.missing(name, why)
        return self._columns.numbers(name)

    def _convert_rates(self, converter: RateConverter | None) -> None:
        # A model without smear may still have a rate among its dependences.
        across = (self._traits[trait.MAX_AC_RATE] > 0) | self._uses("ac_rate")
        drifting = (self._traits[trait.MAX_AL_RATE] > 0) | self._uses("al_rate") | across
        if (eta_dot := self._needed("eta_dot", drifting)) is None:
            return
        if converter is None:
            raise StreamcalError(
                "`eta_dot` is in mas/s, and a nominal pixel scale would err by more than the drift itself. "
                "Give the calibrations with --pixel-scale and --native-rate, or supply `al_rate` in pixel/s."
            )
        mu = self._needed("mu", drifting)
        assert mu is not None
        zeta_dot = self._columns.numbers("zeta_dot") if "zeta_dot" in self._columns else None
        self._refuse(drifting & ~np.isfinite(eta_dot), Reason.BAD_RATE, "eta_dot", eta_dot, "a number")
        if zeta_dot is not None:
            self._refuse(across & ~np.isfinite(zeta_dot), Reason.BAD_RATE, "zeta_dot", zeta_dot, "a number")
        self._refuse(drifting & ~np.isfinite(mu), Reason.BAD_DEPENDENCE, "mu", mu, "a number")
        al_rate, ac_rate = np.full((2, len(self.ok)), np.nan)
        if len(rows := (drifting & self.ok).nonzero()[0]):
            found = converter.relative_rates(
                self._table.units,
                self._ids[rows],
                self._fields["time"][rows],
                mu[rows],
                eta_dot[rows],
                None if zeta_dot is None else np.nan_to_num(zeta_dot[rows], posinf=0, neginf=0),
            )
            al_rate[rows] = found[0]
            if zeta_dot is not None:
                ac_rate[rows] = np.where(np.isfinite(zeta_dot[rows]), found[1], np.nan)
        self._converted = {"al_rate": al_rate} | ({} if zeta_dot is None else {"ac_rate": ac_rate})
        self._reject(
            (drifting & np.isnan(al_rate)) | (across & np.isnan(ac_rate) & (zeta_dot is not None)),
            Reason.NO_RATE_CALIBRATION,
            lambda row: f"the unit is {self._unit(row).name}, and `time` {self._fields['time'][row]:.10g}.",
        )

    def _uses(self, name: str) -> Array:
        names = [dependence.name for dependence in self._instrument.dependences]
        return self._traits[trait.USES + names.index(name)] > 0 if name in names else np.zeros_like(self.ok)

    def _dependence_values(self, name: str, used: Array) -> Floats | None:
        if name not in self._columns:
            if name == "signal" and "samples" in self._columns:
                signal = np.full(len(used), np.nan)
                for block in self.blocks:
                    signal[block.rows] = block.signal()
                return signal
            if name == "phase":
                return np.asarray(self._fields["time"] / self._instrument.interval % 1)
            if name in ("source_al", "source_ac") and self._purpose == "locate":
                return self._fields[name]
        return self._needed(name, used)

    def _outside(self, dependence: Dependence, values: Floats, outside: Array) -> None:
        wanted = f"from {dependence.low:g} to {dependence.high:g}"
        entry = self._instrument.document["dependences"][dependence.name]
        least, most = entry.get("plausible", (-np.inf, np.inf))
        plausible = np.isfinite(values) & (values >= least) & (values <= most)
        self._refuse(outside & ~plausible, Reason.BAD_DEPENDENCE, dependence.name, values, wanted)
        if self._purpose == "calibrate" and not dependence.clamp:
            self._refuse(outside, Reason.OUT_OF_RANGE, dependence.name, values, wanted)
        self.clamped |= outside

    def _describe_pedestal(self, row: int) -> str:
        samples = next(block.samples[block.rows == row] for block in self.blocks if row in block.rows)
        return f"the faintest sample is {np.nanmin(samples):.6g}, and the mean {np.nanmean(samples):.6g}."

    def _unit(self, row: int | np.intp) -> Unit:
        return self._table.units[int(self._ids[row])]

    def _refuse(self, bad: Array, reason: Reason, name: str, values: Floats, wanted: str) -> None:
        self._reject(bad, reason, lambda row: f"`{name}` is {values[row]:.10g}, but must be {wanted}.")

    def _reject(self, bad: Array, reason: Reason, describe: Callable[[int], str]) -> None:
        if len(rows := (bad & self.ok).nonzero()[0]):
            self.reasons[rows] = reason
            self.ok[rows] = False
            self.examples.setdefault(reason, (int(rows[0]), describe))
