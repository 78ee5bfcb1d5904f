"""A table of fiducial lines that agrees with the simulator's windows."""

import itertools

import numpy as np
import pyarrow as pa

from streamcal.auxiliary.devices import device_of
from streamcal.instrument import load_instrument
from streamcal.simulate import Effects
from streamcal.simulate.scanning import scan_rates

_COLUMNS = (14.0, 1000.0, 1979.0)
_TIME = 4400.0
_LINES_A_STRIP = 4900  # a CCD and the gap to the next; only differences within a CCD matter


def simulate_fiducial_lines(
    pixel_scale_mas: float | None = None, *, noise_mas: float = 0.2, seed: int = 0
) -> pa.Table:
    """η for every gate of every Gaia device, at three AC positions: the input of `pixel_scales`.

    By default each telescope has the scale that it has in `streamcal.simulate`.
    """
    gaia, effects = load_instrument("gaia"), Effects(pixel_scale_mas=pixel_scale_mas)
    line_seconds, zero = gaia.document["scan"]["line_seconds"], np.zeros(2)
    rates = scan_rates(zero, np.array([1, 2]), zero, zero, line_seconds, effects)
    scales = rates.eta_dot / (rates.al_rate - 1 / line_seconds)
    units = {(device_of(gaia, unit), unit.gate): unit for unit in gaia.units.values() if unit.gate}
    rng, rows = np.random.default_rng(seed), []
    for ((device, gate), unit), mu in itertools.product(units.items(), _COLUMNS):
        line = gaia.exposure(gate).fiducial_line + _LINES_A_STRIP * (4 - int(unit.labels.get("strip", 0)))
        eta_mas = scales[int(unit.labels["fov"]) - 1] * line + rng.normal(0, noise_mas)
        rows.append({"device": device, "time": _TIME, "mu": mu, "gate": gate, "eta_mas": eta_mas})
    return pa.Table.from_pylist(rows)
