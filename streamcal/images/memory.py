"""Images that a program hands over, in the shape of an opened FITS file."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.io import fits

from streamcal.errors import StreamcalError

# What each of astropy's kinds of uncertainty is called as an extension.
_UNCERTAINTIES = {"std": "ERR", "var": "VAR", "ivar": "WHT"}


@dataclass(frozen=True, eq=False)
class Layer:
    """As much of an HDU as we use. Unlike one, it can be sent to a worker, and its values are not scaled."""

    header: Any
    data: Any
    name: str
    ver: int = 1
    is_image: bool = True


@dataclass(frozen=True, eq=False)
class InMemory:
    name: str
    layers: tuple[Layer, ...]

    def __str__(self) -> str:
        return self.name


def is_image(given: Any) -> bool:
    """Whether this is one image, and not a collection of them."""
    return isinstance(given, np.ndarray | fits.HDUList) or not hasattr(given, "__iter__")


def in_memory(given: Any, name: str) -> InMemory:
    """From a NumPy array, an HDU, a list of HDUs, or a CCDData or other NDData."""
    if isinstance(given, fits.HDUList):
        return InMemory(given.filename() or name, tuple(map(_from_hdu, given)))
    if hasattr(given, "is_image"):
        return InMemory(name, (_from_hdu(given),))
    if isinstance(given, np.ndarray):
        data, header, uncertainty = given, fits.Header(), None
    elif hasattr(given, "uncertainty") and hasattr(given, "meta"):
        data, header, uncertainty = given.data, _header_of(given), given.uncertainty
    else:
        raise StreamcalError(
            f"{name} is a {type(given).__name__}. Give a path, a NumPy array, or an astropy HDU or CCDData."
        )
    if (unit := getattr(given, "unit", None)) is not None:
        header["BUNIT"] = str(unit)
    distortions = []
    if hasattr(getattr(given, "wcs", None), "to_fits"):
        primary, *distortions = given.wcs.to_fits(relax=True)
        header.update(primary.header)
    arrays = {"SCI": np.asarray(data)}
    if np.ndim(mask := getattr(given, "mask", False)):
        arrays["MASK"] = np.asarray(mask, bool)
    if uncertainty is not None:
        arrays[_UNCERTAINTIES.get(uncertainty.uncertainty_type, "ERR")] = np.asarray(uncertainty.array)
    layers = []
    for kind, values in arrays.items():
        if values.dtype.kind not in "biuf":
            raise StreamcalError(f"{name} holds {values.dtype}. Give an array of real numbers.")
        # Image libraries put the colour last, and FITS puts it first.
        planes = np.moveaxis(values, 2, 0) if values.shape[2:] == (3,) else values
        layers.append(Layer(_describing(header if kind == "SCI" else fits.Header(), planes), planes, kind))
    return InMemory(name, (*layers, *map(_from_hdu, distortions)))


def _from_hdu(hdu: Any) -> Layer:
    data = hdu.data  # first, since astropy changes the header as it scales the values
    header = _describing(hdu.header, data) if hdu.is_image and data is not None else hdu.header
    return Layer(header, data, hdu.name, hdu.ver, hdu.is_image)


def _describing(original: Any, data: Any) -> Any:
    header = original.copy()
    if isinstance(header.get("BLANK"), int) and data.dtype.kind == "u":
        header["BLANK"] += int(header.get("BZERO", 0))
    for key in ("BSCALE", "BZERO"):
        header.remove(key, ignore_missing=True)
    header["NAXIS"] = data.ndim
    header.update({f"NAXIS{axis}": length for axis, length in enumerate(data.shape[::-1], 1)})
    return header


def _header_of(given: Any) -> Any:
    if isinstance(given.meta, fits.Header):
        header = given.meta.copy()
    else:
        header = fits.Header()
        for key, value in given.meta.items():
            try:
                header[key if len(key) <= 8 else f"HIERARCH {key}"] = value
            except (ValueError, TypeError):
                continue  # a program's own notes, which no FITS header could hold
    return header
