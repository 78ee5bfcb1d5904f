"""What is asked of an extraction, and one image before and after its pixels are read."""

from dataclasses import dataclass
from pathlib import Path

from streamcal.arrays import Array


@dataclass(frozen=True)
class Settings:
    """The options of `streamcal extract`. None leaves a choice to the header or to the data."""

    hdus: tuple[str, ...] = ()
    mask: str | None = None
    gain: float | None = None
    read_noise: float | None = None
    saturation: float | None = None
    scan: str | None = None
    line_seconds: float | None = None
    time_key: str | None = None
    unit: str | None = None
    size: int | None = None
    instrument: str | None = None
    min_snr: float = 30.0
    catalogue: str | None = None
    keep_positions: bool = False
    reserved: float = 0.0
    seed: int = 0


@dataclass(frozen=True)
class Image:
    """One HDU, as its header describes it.

    Attributes
    ----------
    shape : (rows, columns)
    scan : str or None
        The direction in which time rises, such as `+y`; None for a staring camera.
    start, line_time : float
        The time of the first line, and from one line to the next, in `time_unit`.
    """

    path: Path
    hdu: int
    name: str
    unit: str
    shape: tuple[int, int]
    is_sdss: bool
    scan: str | None
    time_unit: str
    start: float
    line_time: float
    exposure_seconds: float | None

    @property
    def extent(self) -> tuple[int, int]:
        """Pixels AL and AC."""
        return (self.shape[1], self.shape[0]) if self.scan in ("+x", "-x") else self.shape


@dataclass(frozen=True)
class Pixels:
    """An image's arrays, indexed [y, x].

    Attributes
    ----------
    electrons : float32 array
        Zero where `bad`.
    removed_sky : array or float
        Electrons that were subtracted before the image was saved.
    read_variance : float or None
        In electrons². None has the noise of the sky and the detector measured from the image.
    """

    electrons: Array
    bad: Array
    saturated: Array
    removed_sky: Array | float
    read_variance: float | None
