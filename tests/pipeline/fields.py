"""Small star fields drawn by GalSim, and a score against their true PSF."""

import warnings

import galsim
import numpy as np
from astropy.io import fits
from scipy.optimize import least_squares

import streamcal

SIDE, SKY = 300, 300.0
PLACES = [(150, 150), (35, 35), (265, 35), (35, 265), (265, 265)]
_COARSE = galsim.GSParams(maxk_threshold=3e-3, folding_threshold=1e-2)


def moffat(fwhm):
    return galsim.Moffat(beta=3.5, fwhm=fwhm, gsparams=_COARSE)


def steady(fwhm=2.8):
    """A `star`: the PSF without the pixel, as a function of x and y."""
    profile = moffat(fwhm).shear(g1=0.06, g2=-0.1)
    return lambda x, y: profile


def tilted(x, y):
    return galsim.Gaussian(fwhm=2.3 + 0.9 * x / SIDE).shear(g2=0.15 * y / SIDE)


def curved(x, y):
    return galsim.Gaussian(fwhm=2.3 + 1.5 * (np.hypot(x - 150, y - 150) / 212) ** 2)


def lattice(per_side, seed=0):
    ticks = (np.arange(per_side) + 0.5) * SIDE / per_side
    rng = np.random.default_rng(seed)
    return np.array([(x, y) for x in ticks for y in ticks]) + rng.uniform(-2, 2, (per_side**2, 2))


def frame(star, per_side=5, seed=0, fluxes=(4e4, 4e5), response=1.0, **cards):
    """The seed also sets the time, a quarter of an hour after the previous seed's."""
    rng, image = np.random.default_rng(seed), galsim.ImageD(SIDE, SIDE, scale=1, xmin=0, ymin=0)
    for x, y in lattice(per_side, seed):
        one = (star(x, y) * np.exp(rng.uniform(*np.log(fluxes)))).drawImage(
            nx=41, ny=41, scale=1, center=(x, y)
        )
        image[one.bounds & image.bounds] += one[one.bounds & image.bounds]
    counts = rng.poisson((np.maximum(image.array, 0) + SKY) * response) + rng.normal(0, 5, (SIDE, SIDE))
    header = fits.Header({"GAIN": 1.0, "MJD-OBS": 60310.1 + seed / 100, "EXPTIME": 30.0} | cards)
    return fits.PrimaryHDU(counts.astype("f4"), header)


def worst_error(solution, star, places=PLACES, **where):
    """The worst pixel as a share of the peak, with the centre free and no renormalising."""
    errors = []
    for x, y in places:
        image, profile = solution.image(1, x=x, y=y, **where), star(x, y)

        def misfit(offset, image=image, profile=profile):
            drawn = profile.drawImage(nx=len(image), ny=len(image), scale=1, offset=offset - 10, dtype=float)
            return (image - drawn.array).ravel() / drawn.array.max()

        errors.append(np.abs(least_squares(misfit, [10.0, 10.0], diff_step=1e-4, max_nfev=3).fun).max())
    return max(errors)


def psf(images, output=None, **options):
    """Without a report, and with the doubts left to `frames`."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", streamcal.StreamcalWarning)
        return streamcal.psf(images, output, **{"report": False} | options)


def doubts(results):
    return " ".join(doubt for some in results.frames()["doubts"].to_pylist() for doubt in some)


def assert_same(left, right):
    """To the last bit."""
    assert left.frames().drop_columns("image").equals(right.frames().drop_columns("image"))
    for row in range(len(left.frames())):
        np.testing.assert_array_equal(left.solution(row).coefficients, right.solution(row).coefficients)
        np.testing.assert_array_equal(left.solution(row).profile(), right.solution(row).profile())
