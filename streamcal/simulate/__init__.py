"""Windows drawn from diffraction optics, independently of the model that is fitted to them."""

from streamcal.simulate.effects import Effects
from streamcal.simulate.profiles import TrueProfile
from streamcal.simulate.stream import simulate

__all__ = ["Effects", "TrueProfile", "simulate"]
