"""Noise-free profiles on demand, for experiments."""

import os

import numpy as np
from numpy.typing import ArrayLike

from streamcal.arrays import Floats
from streamcal.errors import StreamcalError
from streamcal.instrument import Instrument, load_instrument
from streamcal.simulate.device import MU_RANGE, NU_EFF_RANGE
from streamcal.simulate.effects import Effects
from streamcal.simulate.imaging import EPOCH, Imager, Stars

_LIMITS = {
    "time": (-1e12, 1e12),
    "nu_eff": NU_EFF_RANGE,
    "mu": MU_RANGE,
    "source_al": (-30, 30),
    "source_ac": (-30, 30),
    "al_rate": (-5, 5),
    "ac_rate": (-5, 5),
    "flux": (0, 1e12),
    "charge_injection_distance": (0, 1e12),
}


class TrueProfile:
    """The profile from which `simulate` draws a unit's windows, as a function to call.

    Examples
    --------
    >>> TrueProfile("FOV1-ROW2-AF4-WC0-NOGATE")(ac_rate=[-1.0, 0.0, 1.0]).shape
    (3, 18, 12)
    """

    def __init__(
        self,
        unit: str,
        instrument: str | os.PathLike[str] | Instrument = "gaia",
        effects: Effects = Effects(),  # noqa: B008
    ) -> None:
        instrument = load_instrument(instrument)
        self._imager = Imager(instrument, instrument.require_unit(unit), {})
        self._effects = effects

    def __call__(
        self,
        *,
        nu_eff: ArrayLike = 1.43,
        mu: ArrayLike = 996.5,
        source_al: ArrayLike = 0.0,
        source_ac: ArrayLike = 0.0,
        al_rate: ArrayLike = 0.0,
        ac_rate: ArrayLike = 0.0,
        time: ArrayLike = EPOCH,
        flux: ArrayLike = 0.0,
        charge_injection_distance: ArrayLike = 0.0,
    ) -> Floats:
        """Fractions of the flux. The arguments are columns of the window table, and broadcast together.

        Returns
        -------
        (..., n_al, n_ac) array
            n_ac is 1 for a 1D unit. `flux` matters only to the brighter-fatter effect.
        """
        given = time, nu_eff, mu, source_al, source_ac, al_rate, ac_rate, flux, charge_injection_distance
        columns = np.broadcast_arrays(*(np.asarray(column, dtype=float) for column in given))
        stars = Stars(*(column.ravel() for column in columns))
        for name, (low, high) in _LIMITS.items():
            column = getattr(stars, name)
            if not (inside := (low <= column) & (column <= high)).all():
                raise StreamcalError(
                    f"`{name}` holds {column[~inside][0]:g}, but the simulator covers {low:g} to {high:g}."
                )
        profiles = self._imager.profiles(stars, self._effects)
        return profiles.reshape(columns[0].shape + profiles.shape[1:]).astype(float)
