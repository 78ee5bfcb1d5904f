"""The two calibrations that turn rates on the sky into rates relative to the charge."""

from streamcal.auxiliary.example import simulate_fiducial_lines
from streamcal.auxiliary.native_rate import NativeRates
from streamcal.auxiliary.output import write_table
from streamcal.auxiliary.pixel_scale import pixel_scales

__all__ = ["NativeRates", "pixel_scales", "simulate_fiducial_lines", "write_table"]
