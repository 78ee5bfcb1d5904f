"""Write a solution in the format that a file's name asks for."""

import math
import os
import warnings
from collections.abc import Mapping
from pathlib import Path

from streamcal.errors import StreamcalWarning, UsageError, import_extra
from streamcal.exports.grid import GridRequest, check_scan, fixed_values, make_grid, read_axes
from streamcal.model import poor_fit
from streamcal.model.estimate import Estimate
from streamcal.outputs import check_outputs, save
from streamcal.progress import log

_IMAGE_SUFFIXES = (".fits", ".fit", ".fts")
_TABLE_SUFFIXES = (".csv", ".parquet")
_DOUBTS = {
    "weak": "is weak: its stars leave the profile uncertain",
    "failed": "failed, and is only the basis's mean profile",
}


def check_request(
    path: str | os.PathLike[str],
    oversample: int | None,
    at: Mapping[str, float],
    grid: GridRequest,
    scan: str | None,
) -> str:
    """The file's suffix, if the options go with it and with each other."""
    suffix = Path(path).suffix.lower()
    if suffix not in (*_IMAGE_SUFFIXES, ".psf", *_TABLE_SUFFIXES):
        raise UsageError(f"{path}: the name must end in .fits, .psf, .csv or .parquet.")
    if suffix in _TABLE_SUFFIXES and (oversample or at or grid or scan):
        raise UsageError("--oversample, --at, --grid and --scan are for a .fits image, not for a table.")
    if suffix == ".psf" and grid:
        raise UsageError("A .psf file holds a polynomial over the whole image. Drop --grid, or write .fits.")
    if both := [axis.name for axis in read_axes(grid) if axis.name in at]:
        raise UsageError(f"`{both[0]}` is under both --at and --grid. Give it once.")
    return suffix


def export(
    solution: Estimate,
    path: str | os.PathLike[str],
    oversample: int | None,
    at: Mapping[str, float],
    grid: GridRequest,
    scan: str | None,
    time: float | None,
) -> None:
    """See `Solution.export`."""
    suffix, direction = check_request(path, oversample, at, grid, scan), check_scan(scan or "+y")
    if time is not None and math.isnan(time):
        raise UsageError("The time is NaN. Give a time in the instrument's unit.")
    check_outputs([path], [])
    doubts = _doubts(solution, time)
    if suffix in _TABLE_SUFFIXES:
        from streamcal.exports.coefficients import encode_table

        content, what = encode_table(solution, suffix), [f"{len(solution.coefficients):,} coefficients"]
    else:
        import_extra("astropy", "fits")
        from streamcal.exports.fits import encode_image
        from streamcal.exports.psfex import encode_psfex, fit_polynomial

        fixed = fixed_values(solution, at, time)
        if suffix == ".psf":
            polynomial = fit_polynomial(solution, fixed, at, direction)
            content, varied = (
                encode_psfex(solution, polynomial, oversample),
                list(fixed.keys() - polynomial.fixed),
            )
            doubts += polynomial.doubts()
            what = [f"a polynomial of degree {polynomial.degree}"]
        else:
            planes = make_grid(solution, read_axes(grid), direction) if grid else None
            content = encode_image(
                solution, 4 if oversample is None else oversample, fixed, planes, direction
            )
            varied = list(grid)
            what = [f"{len(planes.x)} images over {' and '.join(varied)}" if planes else "one image"]
        what += [f"{name} = {value:.6g}" for name, value in fixed.items() if name not in varied]
    for doubt in doubts:
        warnings.warn(doubt, StreamcalWarning, stacklevel=3)
    save(path, content)
    log.info(
        f"Wrote {path}: {solution.unit} [{solution.start:.10g}, {solution.stop:.10g}), {', '.join(what)}."
    )


def _doubts(solution: Estimate, time: float | None) -> list[str]:
    doubts = [f"The solution {_DOUBTS[solution.status]}."] if solution.status in _DOUBTS else []
    if solution.poor_fit:
        doubts.append(poor_fit.warning(solution))
    if time is not None and not solution.start <= time < solution.stop:
        doubts.append(
            f"No interval of {solution.unit} holds the time {time:.10g}; a neighbour stands in for it."
        )
    return doubts
