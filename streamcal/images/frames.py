"""One image on its way: as its header describes it, as pixels, and as the windows that it gave."""

from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

import pyarrow as pa

from streamcal.arrays import Array
from streamcal.images.memory import InMemory


@dataclass(frozen=True)
class Image:
    """One HDU, or one plane of a colour cube.

    Attributes
    ----------
    shape : (rows, columns)
    scan : str or None
        The direction in which time rises, such as `+y`; None for a staring camera.
    start, line_time : float
        The time of the first line, and from one line to the next, in `time_unit`.
    """

    source: Path | InMemory
    hdu: int
    plane: int | None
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
    def path(self) -> Path | None:
        return self.source if isinstance(self.source, Path) else None

    @property
    def extent(self) -> tuple[int, int]:
        """Pixels AL and AC."""
        return (self.shape[1], self.shape[0]) if self.scan in ("+x", "-x") else self.shape


@dataclass(frozen=True)
class Pixels:
    """An image's arrays, indexed [y, x], in its own unit: "counts", whatever that is.

    Attributes
    ----------
    counts : float32 array
        Zero where `bad`.
    variance : float32 array or None
        From the file's own error or weight plane, and known only up to a factor.
    gain : float or None
        Electrons a count, by the options or the header.
    removed_sky : array or None
        What was subtracted before the image was saved.
    read_noise : float or None
        Electrons. None has the noise of the sky and the detector measured from the image.
    is_mosaic : bool
        Whether the header names a Bayer pattern.
    """

    counts: Array
    bad: Array
    saturated: Array
    variance: Array | None
    gain: float | None
    removed_sky: Array | None
    read_noise: float | None
    is_mosaic: bool


@dataclass(frozen=True)
class Served:
    """What the first frame of a unit fixed: the side of its windows, and the FWHM that its basis is for."""

    size: int
    fwhm: float


@dataclass(frozen=True)
class Frame:
    """What one image gave.

    Attributes
    ----------
    unit : str
        The image's, or one of its own if that could not serve it.
    served : Served or None
        That of the unit. None, as are `windows`, if there is no star; `doubts` then says why.
    fwhm : (float, float)
        The 5th and 95th percentile of the stars' FWHM, in pixels.
    n_stars : int
        The windows that are not reserved.
    sources : pyarrow.Table
        Every detection: `x`, `y`, `flux`, `fwhm`, `snr`, and the `verdict`, which is `star` for a window.
    doubts : tuple of str
        Sentences for the user, without the image's name.
    mosaic : four floats or None
        A colour mosaic's mean response to stars, at [2 × (y % 2) + x % 2], which the windows are free of.
    """

    image: Image
    unit: str
    sources: pa.Table
    doubts: tuple[str, ...]
    served: Served | None = None
    windows: pa.RecordBatch | None = None
    fwhm: tuple[float, float] = (0.0, 0.0)
    n_stars: int = 0
    dropped: Counter[str] = field(default_factory=Counter)
    mosaic: tuple[float, ...] | None = None

    @property
    def size(self) -> int:
        return self.served.size if self.served else 0
