"""What goes into simulated windows."""

from dataclasses import dataclass
from typing import Literal

from streamcal.errors import StreamcalError

# Far beyond the real instrument, but short of where the approximations give negative light.
_LIMITS = {
    "evolution": (-100, 100),
    "corner": (0, 3),
    "refocus_nm": (-200, 200),
    "refocus_at": (-1e12, 1e12),
    "ac_rate_scale": (-2, 2),
    "native_ac_rate": (-0.5, 0.5),
    "pixel_scale_mas": (58.8, 59.07),
    "brighter_fatter": (0, 10),
    "cti": (0, 20),
    "ac_location": (0, 20),
    "spoilt": (0, 1),
    "pairs": (0, 1),
    "location_error": (0, 2),
    "flux_error": (0, 0.2),
    "background_left": (-1e6, 1e6),
    "background_error": (0, 1e6),
}


@dataclass(frozen=True, kw_only=True)
class Effects:
    """The defaults are a quiet Gaia, with only the effects that the `gaia` instrument models.

    Attributes
    ----------
    noise : bool
        Poisson noise on star and background, and read noise.
    evolution : float
        Steady change of the wavefront, in nm rms a revolution. It turns back at ±40 nm from revolution 4400.
    corner : float
        Strength of the corner effect, the change of the PSF with the TDI line.
    refocus_at, refocus_nm : float
        The time of a step in the wavefront that the instrument does not list, and its size in nm rms.
    ac_rate_scale : float
        A factor on the scanning law's AC rates.
    native_ac_rate : float
        The AC rate, in pixel/s, at which an image is not smeared.
    pixel_scale_mas : float, optional
        The true AL pixel scale of every CCD. By default each telescope has its own.
    rates : "relative", "angular" or "both"
        Write `al_rate` and `ac_rate`, or `eta_dot` and `zeta_dot`, or all four.
    brighter_fatter : float
        At 1, an LSF of 500,000 electrons loses about 1 % of its peak.
    cti : float
        At 1, up to 1 % of the charge trails, depending on `charge_injection_distance`.
    ac_location : float
        A factor on how a 1D profile changes with `source_ac`. At 1, as the optics have it.
    spoilt : float
        The fraction of windows with a cosmic ray or a companion.
    pairs : float
        The fraction of stars that are pairs, 0.3 to 1 pixel apart, with flux ratios of 0.1 to 1.
    location_error, flux_error : float
        The rms error of `source_al` and `source_ac`, in pixels, and of `flux`, as a share of it.
    background_left, background_error : float
        The mean and the rms scatter of the background that is left in, in electrons a sample.
    noisy_variance : bool
        Write a `variance` that is made from the noisy samples.
    omit : tuple of str
        Columns to leave out, such as `source_al` and `flux`.
    magnitudes : (bright, faint), optional
        The range of G for every unit. By default each gate and window class has its own.
    """

    noise: bool = True
    evolution: float = 0.02
    corner: float = 1.0
    refocus_at: float | None = None
    refocus_nm: float = 15.0
    ac_rate_scale: float = 1.0
    native_ac_rate: float = 0.0
    pixel_scale_mas: float | None = None
    rates: Literal["relative", "angular", "both"] = "relative"
    brighter_fatter: float = 0.0
    cti: float = 0.0
    ac_location: float = 0.0
    spoilt: float = 0.0
    pairs: float = 0.0
    location_error: float = 0.0
    flux_error: float = 0.0
    background_left: float = 0.0
    background_error: float = 0.0
    noisy_variance: bool = False
    omit: tuple[str, ...] = ()
    magnitudes: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        for name, (low, high) in _LIMITS.items():
            value = getattr(self, name)
            if value is not None and not low <= value <= high:
                raise StreamcalError(f"`{name}` is {value:g}, but must be from {low:g} to {high:g}.")
        if self.rates not in ("relative", "angular", "both"):
            raise StreamcalError(f'`rates` is {self.rates!r}, but must be "relative", "angular" or "both".')
        bright, faint = self.magnitudes or (0, 25)
        if not 0 <= bright <= faint <= 25:
            raise StreamcalError(f"`magnitudes` is {bright:g} to {faint:g}, but must rise within 0 to 25.")
