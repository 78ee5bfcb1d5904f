"""How fast images cross the focal plane while Gaia spins and precesses."""

from typing import NamedTuple

import numpy as np

from streamcal.arrays import Array, Floats
from streamcal.simulate.effects import Effects
from streamcal.simulate.optics import PIXEL_MAS

_SPIN_MAS_S = 59_964.1857803
_PRECESSION_MAS_S = 173.3
_BASIC_ANGLE_DEG = 106.5
_ROW_DEG = 0.69 / 7
_REVOLUTION_S = 21_600.0
# FOV1 has the longer focal length, so its images outrun the charge by this, and those of FOV2 lag by it.
_FOCAL_MISMATCH_PIXEL_S = 0.029


class Rates(NamedTuple):
    """In pixel/s relative to the charge, and in mas/s on the sky."""

    al_rate: Floats
    ac_rate: Floats
    eta_dot: Floats
    zeta_dot: Floats


def scan_rates(
    time: Floats, fov: Array, row: Array, across: Floats, line_seconds: float, effects: Effects
) -> Rates:
    """The rates of stars at `across`, which runs from -1 to 1 over the columns of a CCD."""
    phase = np.radians(_SPIN_MAS_S / 3.6e6 * _REVOLUTION_S * time - (fov - 1.5) * _BASIC_ANGLE_DEG)
    zeta = np.radians((row - 4 + across / 2) * _ROW_DEG)
    eta_dot = -_SPIN_MAS_S + _PRECESSION_MAS_S * np.cos(phase) * np.tan(zeta)
    zeta_dot = -_PRECESSION_MAS_S * np.sin(phase) * effects.ac_rate_scale
    charge_rate = -1 / line_seconds
    pixel_scale = effects.pixel_scale_mas or -_SPIN_MAS_S / (
        charge_rate + (2 * fov - 3) * _FOCAL_MISMATCH_PIXEL_S
    )
    return Rates(
        eta_dot / pixel_scale - charge_rate,
        zeta_dot / PIXEL_MAS[1] - effects.native_ac_rate,
        eta_dot,
        zeta_dot,
    )
