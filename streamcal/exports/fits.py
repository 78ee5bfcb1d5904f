"""A solution as an oversampled FITS image, or a grid of them. Needs the extra `fits`."""

import io
import string
from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Any
from urllib.parse import quote

import numpy as np
from astropy.io import fits

from streamcal.arrays import Floats
from streamcal.exports import CREATOR
from streamcal.exports.grid import Grid, to_image_axes
from streamcal.model.estimate import Estimate, model_of

# `&` continues a long value, and `'` trips readers when such a value is split at it.
_PLAIN = "".join(sorted(set(string.punctuation) - set("%&'")))
_BLOCK_BYTES = 2880


def encode_image(
    solution: Estimate, oversample: int, fixed: Mapping[str, float], grid: Grid | None, scan: str
) -> bytes:
    """The file's content. `scan` is the direction on the image in which AL rises."""
    varied = {} if grid is None else grid.values
    geometry = model_of(solution).spec.geometry
    where: dict[str, Any] = {**fixed, **varied}
    data = solution.image(oversample, **where)
    along = "-AL" if scan[0] == "-" else "AL"
    if geometry.kind == "lsf":
        data, axes = np.flip(data, -1) if scan[0] == "-" else data, [along]
    else:
        data, axes = to_image_axes(data, scan), [along, "AC"] if scan[1] == "x" else ["AC", along]

    hdu = fits.PrimaryHDU(np.ascontiguousarray(data))
    _describe_image(hdu.header, data, axes, oversample)
    hdu.header["BIN_AL"] = geometry.bin_al, "detector pixels in a sample, along scan"
    hdu.header["BIN_AC"] = geometry.bin_ac, "detector pixels in a sample, across scan"
    describe_origin(hdu.header, solution)
    describe_values(hdu.header, {name: value for name, value in fixed.items() if name not in varied})
    hdus = [hdu]
    if grid is not None:
        hdu.header["GRID_X"], hdu.header["GRID_Y"] = _text(grid.x_name), _text(grid.y_name)
        for plane, (x, y) in enumerate(zip(grid.x, grid.y, strict=True)):
            hdu.header[f"DET_YX{plane}"] = f"({x:.10g}, {y:.10g})", "(x, y), as photutils reads it"
        rows = np.column_stack(list(varied.values())).astype(">f8")
        header = table_header("GRID", {_text(name)[:68]: "D" for name in varied}, rows[0].nbytes, len(rows))
        hdus.append(table_of(header, rows.tobytes()))
    return file_content(hdus)


def table_header(name: str, formats: Mapping[str, str], row_bytes: int, n_rows: int) -> Any:
    cards = {"XTENSION": "BINTABLE", "BITPIX": 8, "NAXIS": 2, "NAXIS1": row_bytes, "NAXIS2": n_rows}
    cards |= {"PCOUNT": 0, "GCOUNT": 1, "TFIELDS": len(formats)}
    for number, (column, form) in enumerate(formats.items(), 1):
        cards |= {f"TTYPE{number}": column, f"TFORM{number}": form}
    return fits.Header(cards | {"EXTNAME": name})


def table_of(header: Any, rows: bytes) -> Any:
    """From bytes, because astropy takes half a second to write a long row that it is given as an array."""
    return fits.BinTableHDU.fromstring(header.tostring().encode() + rows + bytes(-len(rows) % _BLOCK_BYTES))


def file_content(hdus: list[Any]) -> bytes:
    buffer = io.BytesIO()
    fits.HDUList(hdus).writeto(buffer, checksum=True)
    return buffer.getvalue()


def _describe_image(header: Any, data: Floats, axes: list[str], oversample: int) -> None:
    header["OVERSAMP"] = oversample, "points to a sample, along each axis"
    for number, name in enumerate(axes, 1):
        header[f"AXIS{number}"] = name, "AL: along scan; AC: across scan"
        header[f"CTYPE{number}"] = "LINEAR", "samples from the source"
        header[f"CRPIX{number}"] = (data.shape[-number] + 1) / 2, "the source's location"
        header[f"CRVAL{number}"] = 0.0
        header[f"CDELT{number}"] = 1 / oversample
    totals = data.sum(axis=tuple(range(-len(axes), 0))) / oversample ** len(axes)
    header["ENCLOSED"] = float(np.mean(totals)), "share of the flux that lies within the image"
    header["COMMENT"] = "Each value is the share of the flux in a whole sample centred there:"
    header["COMMENT"] = "the pixel's response is included. Do not convolve with it again."
    header["COMMENT"] = "Names are UTF-8, percent-encoded as in a URL."


def describe_values(header: Any, fixed: Mapping[str, float]) -> None:
    for number, (name, value) in enumerate(fixed.items(), 1):
        header[f"ATNAME{number}"] = _text(name)
        header[f"ATVAL{number}"] = value, f"the value of ATNAME{number}"


def describe_origin(header: Any, solution: Estimate) -> None:
    origin = model_of(solution).origin
    header["LONGSTRN"] = "OGIP 1.0", "long values go on in CONTINUE cards"
    header["CREATOR"] = CREATOR
    header["DATE"] = datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%S"), "when the file was written, UTC"
    # Names go without comments, for which a long one would leave no room.
    if origin.basis:
        header["STORE"], header["BASIS"] = _text(origin.store), _text(origin.basis)
    header["INSTRUME"] = _text(origin.instrument)
    header["UNIT"] = _text(solution.unit)
    header["T_UNIT"] = _text(origin.time_unit)
    header["T_START"] = solution.start, "start of the solution's interval, in T_UNIT"
    header["T_STOP"] = solution.stop, "end of the solution's interval, in T_UNIT"
    header["STATUS"] = solution.status, "ok, weak, borrowed or failed"
    if solution.misfit is not None:
        header["MISFIT"] = solution.misfit, "rms of data less model beyond noise, relative"
        header["POORFIT"] = solution.poor_fit or "", "the likely cause, if the fit is poor"
    header["PROVISIO"] = solution.provisional, "the interval was still open"
    header["TWOSIDED"] = solution.two_sided, "from a replay"
    header["NUSED"] = solution.n_used, "windows of the interval that were fitted"
    header["CHI2"] = solution.chi2, "of those windows"
    header["DOF"] = solution.dof, "their degrees of freedom"


def _text(name: str) -> str:
    """A header holds printable ASCII only, and drops the spaces at the end of a value."""
    encoded = quote(name, _PLAIN + " ", errors="replace")
    return encoded if len(encoded) <= 68 and not encoded.endswith(" ") else encoded.replace(" ", "%20")
