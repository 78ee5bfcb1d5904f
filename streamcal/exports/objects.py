"""A solution as an object of photutils or GalSim."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from streamcal.errors import StreamcalError, import_extra
from streamcal.exports.grid import (
    check_scan,
    fixed_values,
    image_axes,
    make_grid,
    require_pixels,
    to_image_axes,
)
from streamcal.model.estimate import Estimate


def photutils_model(solution: Estimate, oversample: int, scan: str, at: Mapping[str, float]) -> Any:
    psf = import_extra("photutils.psf", "photutils")
    require_pixels(solution, "A photutils model")
    where: dict[str, Any] = fixed_values(solution, at, None)
    axes = [axis for axis in image_axes(solution, check_scan(scan)) if axis.name not in at]
    if not axes:
        return psf.ImagePSF(to_image_axes(solution.image(oversample, **where), scan), oversampling=oversample)
    grid = make_grid(solution, axes, scan)
    images = to_image_axes(solution.image(oversample, **where | grid.values), scan)
    meta = {"grid_xypos": np.column_stack([grid.x, grid.y]), "oversampling": oversample}
    return psf.GriddedPSFModel(import_extra("astropy.nddata", "photutils").NDData(images, meta=meta))


def galsim_object(
    solution: Estimate, oversample: int, scan: str, pixel_scale: float, at: Mapping[str, float]
) -> Any:
    galsim = import_extra("galsim", "galsim")
    require_pixels(solution, "A GalSim object")
    if not 0 < pixel_scale < np.inf:
        raise StreamcalError(f"`pixel_scale` is {pixel_scale}. Give the size of a pixel, above zero.")
    image = to_image_axes(solution.image(oversample, **fixed_values(solution, at, None)), check_scan(scan))
    return galsim.InterpolatedImage(galsim.Image(image / oversample**2, scale=pixel_scale / oversample))
