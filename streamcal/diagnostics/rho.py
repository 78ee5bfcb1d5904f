"""The rho statistics: how the errors of a PSF's shape correlate over the field."""

from typing import Any

import numpy as np
import pyarrow as pa

from streamcal.errors import StreamcalError, import_extra

FEWEST_STARS = 100
_N_BINS = 8
# With e the star's ellipticity, de its residual, and q = e dT/T.
_PAIRS = {
    "rho1": ("de", "de"),
    "rho2": ("e", "de"),
    "rho3": ("q", "q"),
    "rho4": ("de", "q"),
    "rho5": ("e", "q"),
}


def rho_statistics(stars: Any) -> pa.Table:
    """The five correlations ξ₊ of ellipticities and their residuals, over pairs of stars in one image.

    Needs the extra `rho`.

    Parameters
    ----------
    stars : table
        From `diagnose`, with the columns `x` and `y`.

    Returns
    -------
    pyarrow.Table
        `separation` in pixels, `n_pairs`, and `rho1` to `rho5`, each with an `_error` from shot noise.
    """
    treecorr = import_extra("treecorr", "rho")
    table, names = pa.table(stars), ("x", "y", "e1_star", "e2_star", "de1", "de2", "dt_over_t", "start")
    if missing := [name for name in (*names, "unit") if name not in table.column_names]:
        raise StreamcalError(
            f"The stars have no column `{missing[0]}`. Give `diagnose`'s table for an image."
        )
    values = np.array([table[name].cast(pa.float64()).to_numpy() for name in names])
    good = np.isfinite(values).all(axis=0)
    if good.sum() < FEWEST_STARS:
        raise StreamcalError(f"The rho statistics need {FEWEST_STARS} stars with shapes, not {good.sum()}.")
    x, y, e1, e2, de1, de2, size, start = values[:, good]
    units = np.unique(np.array(table["unit"].to_pylist())[good], return_inverse=True)[1]
    images = np.unique(np.column_stack([units, start]), axis=0, return_inverse=True)[1].ravel()
    span = max(np.ptp(x), np.ptp(y), 1.0)
    # Side by side and far apart, the images share no pair.
    place = {"x": x + 4 * span * images, "y": y}
    fields = {"e": (e1, e2), "de": (de1, de2), "q": (e1 * size, e2 * size)}
    catalogues = {
        name: treecorr.Catalog(**place, g1=first, g2=second) for name, (first, second) in fields.items()
    }
    result: dict[str, Any] = {}
    for name, (left, right) in _PAIRS.items():
        found = treecorr.GGCorrelation(
            min_sep=span / 40, max_sep=span, nbins=_N_BINS, bin_slop=0.05, verbose=0
        )
        found.process(catalogues[left], None if left == right else catalogues[right], num_threads=1)
        if not result:
            result = {"separation": found.meanr, "n_pairs": found.npairs.astype(np.int64)}
        result |= {name: found.xip, f"{name}_error": np.sqrt(found.varxip)}
    return pa.table(result).filter(result["n_pairs"] > 0)
