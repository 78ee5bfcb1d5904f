"""A time-ordered stream of windows, as Arrow batches."""

import math
import os
from collections.abc import Iterator, Sequence
from fnmatch import fnmatchcase

import numpy as np
import pyarrow as pa

from streamcal.arrays import Array
from streamcal.errors import StreamcalError
from streamcal.instrument import Instrument, Unit, load_instrument
from streamcal.instrument.schema import suggestion
from streamcal.simulate import detector, faults
from streamcal.simulate.device import MU_RANGE, Device, across
from streamcal.simulate.effects import Effects
from streamcal.simulate.imaging import Imager, Stars
from streamcal.simulate.optics import ZERO_POINT
from streamcal.simulate.scanning import scan_rates

_BATCH_ROWS = 8192
_BATCH_SAMPLES = 500_000
_FEWEST_TOGETHER = 16  # windows of one unit; below this the time goes to Python and not to arithmetic
_NU_EFF_RANGE = (1.08, 1.9)
_UNGATED_SECONDS = 4.4167
_BACKGROUND_RATE = 5 / _UNGATED_SECONDS  # electrons a pixel a second
_RATE_COLUMNS = {
    "relative": ("al_rate", "ac_rate"),
    "angular": ("eta_dot", "zeta_dot"),
    "both": ("al_rate", "ac_rate", "eta_dot", "zeta_dot"),
}


def simulate(
    instrument: str | os.PathLike[str] | Instrument = "gaia",
    *,
    units: str | Sequence[str] = "FOV1-ROW2-AF4-WC1",
    revolutions: tuple[float, float] = (4400, 4404),
    windows: int = 1000,
    seed: int = 0,
    truth: bool = False,
    reserved: float = 0.0,
    effects: Effects = Effects(),  # noqa: B008
) -> Iterator[pa.RecordBatch]:
    """Batches of the window table, in order of time, with the units interleaved.

    Parameters
    ----------
    units : str or sequence of str
        Names or globs.
    revolutions : (start, stop)
    windows : int
        For each unit and revolution.
    seed : int
        Picks the stars and the noise, but not the optics. Other `effects` leave the stars as they are.
    truth : bool
        Add the columns `truth`, the noise-free profile of unit flux, and `spoilt`.
    reserved : float
        The chance that a window is marked `reserved`.
    """
    start, stop = revolutions
    if not -1e9 <= start < stop <= 1e9:
        raise StreamcalError(f"`revolutions` is {start:g} to {stop:g}, but must rise, as in 4400 to 4404.")
    if windows != int(windows) or not 1 <= windows <= 10**9:
        raise StreamcalError(f"`windows` is {windows}, but must be a whole number from 1 to 10⁹.")
    if not 0 <= reserved <= 1:
        raise StreamcalError(f"`reserved` is {reserved}, but must be a fraction from 0 to 1.")
    if seed < 0:
        raise StreamcalError(f"`seed` is {seed}, but must not be negative.")
    instrument = load_instrument(instrument)
    devices: dict[str, Device] = {}
    imagers = [Imager(instrument, unit, devices) for unit in _select(instrument, units)]
    return _Stream(instrument, imagers, seed, truth, reserved, effects).batches(start, stop, windows)


def _select(instrument: Instrument, units: str | Sequence[str]) -> list[Unit]:
    chosen: dict[str, Unit] = {}
    for pattern in [units] if isinstance(units, str) else units:
        found = [unit for name, unit in instrument.units.items() if fnmatchcase(name, pattern)]
        if not found and (unlisted := instrument.unit(pattern)):
            found = [unlisted]
        if not found:
            raise StreamcalError(
                f"No unit of {instrument.name} matches {pattern!r}. {suggestion(pattern, instrument.units)}"
            )
        chosen.update((unit.name, unit) for unit in found)
    if not chosen:
        raise StreamcalError("`units` is empty. Give a name or a glob, such as FOV1-ROW2-AF4-*.")
    return [chosen[name] for name in sorted(chosen)]


def _magnitudes(imager: Imager) -> tuple[float, float]:
    if imager.window_class == 2:
        return 16.0, 20.0
    if imager.window_class == 1:
        return (13.0, 16.0) if imager.geometry.kind == "lsf" else (13.0, 19.0)
    if "-SM" in imager.unit.name:
        return 11.0, 13.0
    # A gate takes the stars that give as many electrons as G = 12 to 13 does without one.
    brighter = 2.5 * math.log10(_UNGATED_SECONDS / imager.exposure.seconds)
    return 12.0 - brighter, 13.0 - brighter


class _Stream:
    """Draws slices of time. Within one, every column is laid out as (unit, window)."""

    def __init__(
        self,
        instrument: Instrument,
        imagers: list[Imager],
        seed: int,
        truth: bool,
        reserved: float,
        effects: Effects,
    ) -> None:
        self._instrument, self._imagers = instrument, imagers
        self._truth, self._reserved, self._effects = truth, reserved, effects
        self._sky, self._spoiler, self._noise, self._faults = np.random.default_rng(seed).spawn(4)
        self._names = pa.array([imager.unit.name for imager in imagers])
        self._sizes = np.array([imager.geometry.size for imager in imagers])
        self._fov = np.array([[imager.fov] for imager in imagers])
        self._row = np.array([[imager.row] for imager in imagers])
        self._seconds = np.array([[imager.exposure.seconds] for imager in imagers])
        self._magnitudes = np.array([effects.magnitudes or _magnitudes(imager) for imager in imagers])
        binning = np.array([[imager.geometry.bin_al * imager.geometry.bin_ac] for imager in imagers])
        self._background = _BACKGROUND_RATE * self._seconds * binning

    def batches(self, start: float, stop: float, windows: int) -> Iterator[pa.RecordBatch]:
        total = max(round((stop - start) * windows), 1)
        spacing = (stop - start) / total
        together = min(_BATCH_ROWS // len(self._sizes), _BATCH_SAMPLES // int(self._sizes.sum()))
        together = max(together, _FEWEST_TOGETHER)
        for first in range(0, total, together):
            # Each unit has one window in each slot of time, kept off the edges against rounding.
            slots = np.arange(first, min(first + together, total))
            time = start + spacing * (slots + self._sky.uniform(0.001, 0.999, (len(self._sizes), len(slots))))
            batch = self._draw(time)
            order = np.argsort(time, axis=None, kind="stable")
            for row in range(0, time.size, _BATCH_ROWS):
                yield batch.take(order[row : row + _BATCH_ROWS])

    def _draw(self, time: Array) -> pa.RecordBatch:
        columns, stars = self._stars(time)
        spoilt = self._spoiler.random(time.shape) < self._effects.spoilt
        paired = self._faults.random(time.shape) < self._effects.pairs
        left = self._faults.normal(self._effects.background_left, self._effects.background_error, time.shape)
        columns |= faults.miscatalogued(self._faults, stars, self._effects)
        columns["background"] = self._background - left
        samples, truths, variances = [], [], []
        for index, imager in enumerate(self._imagers):
            own = Stars(*(column[index] for column in stars))
            profiles = imager.profiles(own, self._effects)
            electrons = profiles * own.flux[:, None, None]
            if spoilt[index].any():
                self._spoil(imager, own, electrons, np.flatnonzero(spoilt[index]))
            if len(rows := np.flatnonzero(paired[index])):
                electrons[rows] += faults.split_in_two(self._faults, imager, own.take(rows), self._effects)
            background = self._background[index, 0]
            if self._effects.noise:
                electrons = detector.read_out(self._noise, electrons, background, imager.unit.read_noise)
            if self._effects.noisy_variance:
                variance = np.maximum(electrons + background, 0) + imager.unit.read_noise**2
                variances.append(variance.astype(np.float32).ravel())
            samples.append((electrons + left[index, :, None, None]).astype(np.float32).ravel())
            if self._truth:
                truths.append(profiles.ravel())
        table = {"unit": self._names.take(np.repeat(np.arange(len(time)), time.shape[1]))}
        for name, column in columns.items():
            table[name] = pa.array(np.broadcast_to(column, time.shape).ravel())
        table["samples"] = self._lists(samples, time.shape[1])
        if variances:
            table["variance"] = self._lists(variances, time.shape[1])
        if self._truth:
            table["truth"] = self._lists(truths, time.shape[1])
            table["spoilt"] = pa.array((spoilt | paired).ravel())
        if unknown := [name for name in self._effects.omit if name not in table]:
            raise StreamcalError(f"Cannot omit `{unknown[0]}`. {suggestion(unknown[0], table)}")
        return pa.RecordBatch.from_pydict(
            {name: table[name] for name in table if name not in self._effects.omit}
        )

    def _stars(self, time: Array) -> tuple[dict[str, Array], Stars]:
        """The columns to write, and what the profiles depend on."""
        rng, shape = self._sky, time.shape
        mu = rng.uniform(*MU_RANGE, shape)
        magnitude = rng.uniform(self._magnitudes[:, :1], self._magnitudes[:, 1:], shape)
        line_seconds = self._instrument.document["scan"]["line_seconds"]
        rates = scan_rates(time, self._fov, self._row, across(mu), line_seconds, self._effects)
        stars = Stars(
            time=time,
            nu_eff=rng.uniform(*_NU_EFF_RANGE, shape),
            mu=mu,
            source_al=rng.uniform(-0.5, 0.5, shape),
            source_ac=rng.uniform(-0.5, 0.5, shape),
            al_rate=rates.al_rate,
            ac_rate=rates.ac_rate,
            flux=10 ** (0.4 * (ZERO_POINT - magnitude)) * self._seconds,
            charge_injection_distance=np.floor(rng.uniform(1, detector.INJECTION_PERIOD_LINES + 1, shape)),
        )
        columns = {name: column for name, column in stars._asdict().items() if name not in rates._fields}
        columns.update((name, getattr(rates, name)) for name in _RATE_COLUMNS[self._effects.rates])
        columns.update(magnitude=magnitude, background=self._background)
        columns["reserved"] = rng.random(shape) < self._reserved
        # A dependence of the user's own has no effect on the light, but a run needs its column.
        for dependence in self._instrument.dependences:
            if dependence.name not in {*columns, *rates._fields, "signal", "phase"}:  # these two are derived
                columns[dependence.name] = rng.uniform(dependence.low, dependence.high, shape)
        return columns, stars

    def _spoil(self, imager: Imager, stars: Stars, electrons: Array, rows: Array) -> None:
        rng = self._spoiler
        hit = rng.random(len(rows)) < 0.5
        electrons[rows[hit]] += detector.cosmic_rays(rng, electrons[rows[hit]])
        double = rows[~hit]
        primary, count = stars.take(double), len(double)
        companions = primary._replace(
            nu_eff=rng.uniform(*_NU_EFF_RANGE, count),
            source_al=rng.uniform(2, 5, count) * rng.choice((-1, 1), count),
            source_ac=rng.uniform(-2, 2, count),
            flux=primary.flux * 10 ** rng.uniform(-1.3, 0, count),
        )
        electrons[double] += imager.profiles(companions, self._effects) * companions.flux[:, None, None]

    def _lists(self, parts: list[Array], count: int) -> pa.Array:
        values = pa.array(np.concatenate(parts))
        if (self._sizes == self._sizes[0]).all():
            return pa.FixedSizeListArray.from_arrays(values, int(self._sizes[0]))
        offsets = np.concatenate([[0], np.repeat(self._sizes, count).cumsum()])
        return pa.ListArray.from_arrays(pa.array(offsets, pa.int32()), values)
