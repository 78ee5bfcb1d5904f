"""Field-angle rates to rates relative to the charge, through the two auxiliary tables."""

import os
from collections.abc import Sequence

import numpy as np

from streamcal.arrays import Array, Floats, groups
from streamcal.errors import StreamcalError
from streamcal.instrument.definition import Instrument, Unit
from streamcal.instrument.tables import read_table

TablePath = str | os.PathLike[str]


class _ByDevice:
    """A device, such as FOV1-ROW2-AF4, stands for every unit whose name starts with it and a hyphen.

    The longest match wins. Keys are in upper case.
    """

    def __init__(self, entries: dict[str, "_Curves"]) -> None:
        self._entries = entries

    def find(self, name: str) -> "_Curves | None":
        name = name.upper()
        while name and name not in self._entries:
            name = name.rpartition("-")[0]
        return self._entries.get(name)


class _Curves:
    """One device's scale or rate: linear between AC positions, and constant from each time until the next.

    Steps, since a refocus or a decontamination makes the scale jump.
    """

    def __init__(self, time: Floats, mu: Floats, values: Floats) -> None:
        order = np.argsort(mu, kind="stable")
        epochs = [(when, order[index]) for when, index in groups(time[order])]
        self._times = np.array([when for when, _ in epochs])
        self._curves = [(mu[index], values[index]) for _, index in epochs]

    def at(self, time: Floats, mu: Floats) -> Floats:
        result = np.empty(len(time))
        for epoch, index in groups(np.maximum(np.searchsorted(self._times, time, side="right") - 1, 0)):
            result[index] = np.interp(mu[index], *self._curves[epoch])
        return result


class Rates:
    """τ̇ − τ̇₀ = η̇ / (AL pixel scale) + 1 / (line period), and μ̇ − μ̇₀ = ζ̇ / (AC pixel scale) − native rate."""

    def __init__(self, instrument: Instrument, pixel_scale: TablePath, native_rate: TablePath | None) -> None:
        scan = instrument.document.get("scan", {})
        if "ac_pixel_scale_mas" not in scan:
            raise StreamcalError(
                f"{instrument.origin}: rates in mas/s need `scan.ac_pixel_scale_mas`. Add it."
            )
        self._line_rate, self._ac_scale_mas = 1 / scan["line_seconds"], scan["ac_pixel_scale_mas"]
        table = read_table(
            pixel_scale, ["pixel_scale_mas", "time", "mu"], ["device"], optional=["time", "mu"]
        )
        if not np.all((scales := table["pixel_scale_mas"]) > 0):
            raise StreamcalError(
                f"{pixel_scale}: `pixel_scale_mas` must be positive, but one is {scales.min():g}."
            )
        self._scales = _by_device(pixel_scale, table, scales, " for one `time` and `mu`. Keep one of them.")
        self._native: _ByDevice | None = None
        if native_rate is not None:
            table = read_table(native_rate, ["native_rate", "mu"], ["device"], optional=["mu"])
            cure = ". Keep one for each device, or for each device and `mu`."
            self._native = _by_device(native_rate, table, table["native_rate"], cure)

    def relative_rates(
        self,
        units: Sequence[Unit],
        unit_ids: Array,
        time: Floats,
        mu: Floats,
        eta_dot: Floats,
        zeta_dot: Floats | None,
    ) -> tuple[Floats, Floats]:
        """`al_rate` and `ac_rate` in pixel/s; NaN where a table does not cover the unit."""
        scale_mas, native = np.full((2, len(unit_ids)), np.nan)
        for unit_id, index in groups(unit_ids):
            if unit_id < 0:
                continue
            unit = units[unit_id]
            if (scale := self._scales.find(unit.name)) is not None:
                scale_mas[index] = scale.at(time[index], mu[index])
            if self._native is not None and (rate := self._native.find(unit.name)) is not None:
                native[index] = rate.at(time[index], mu[index])
            elif self._native is None and zeta_dot is not None and unit.spec.geometry.kind == "psf":
                raise StreamcalError(
                    "2D windows with `zeta_dot` need --native-rate too; `streamcal native-rate` makes it."
                )
        ac_rate = (np.nan if zeta_dot is None else zeta_dot / self._ac_scale_mas) - native
        return eta_dot / scale_mas + self._line_rate, ac_rate


def _by_device(path: TablePath, table: dict[str, Array], values: Floats, cure: str) -> _ByDevice:
    time, mu = (np.nan_to_num(table.get(name, np.zeros(len(values)))) for name in ("time", "mu"))
    names, codes = np.unique(np.char.upper(table["device"]), return_inverse=True)
    entries = {}
    for code, index in groups(codes):
        if np.unique([time[index], mu[index]], axis=1).shape[1] < len(index):
            raise StreamcalError(f"{path}: {names[code]} has several rows{cure}")
        entries[str(names[code])] = _Curves(time[index], mu[index], values[index])
    return _ByDevice(entries)
