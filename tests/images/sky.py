"""Images drawn by GalSim, which shares no code with streamcal."""

from dataclasses import dataclass

import galsim
import numpy as np
import pyarrow.parquet as pq
from astropy.io import fits

from tests.helpers import cli

GAIN, SKY, READ_NOISE, FULL_WELL = 2.0, 400.0, 6.0, 60_000
_COARSE = galsim.GSParams(maxk_threshold=3e-3, folding_threshold=1e-2)
_OTHERS = dict.fromkeys(["galaxy", "close pair", "wide pair", "cosmic ray", "hit star", "saturated"], 5)


def psf(fwhm, x=0.5, y=0.5):
    """Lopsided; it widens along x and stretches along y. Both are shares of the image's sides."""
    width = fwhm * (0.93 + 0.14 * x)
    core = 0.8 * galsim.Kolmogorov(fwhm=width, gsparams=_COARSE)
    bump = 0.2 * galsim.Gaussian(fwhm=width, gsparams=_COARSE).shift(0.3 * width, 0.1 * width)
    return (core + bump).shear(g1=0.08 * y - 0.07, g2=0.04)


@dataclass
class Field:
    """`places` has the x and y of the objects of each kind."""

    counts: np.ndarray
    places: dict

    def save(self, path, **cards):
        cards = {"GAIN": GAIN} | {key.replace("_", "-"): value for key, value in cards.items()}
        fits.writeto(path, self.counts, fits.Header({k: v for k, v in cards.items() if v is not None}))
        return path

    def found(self, table, kind, radius=3):
        """For each object of a kind, whether there is a window on it."""
        x, y = self.places[kind].T
        distances = np.hypot(table["x"].to_numpy() - x[:, None], table["y"].to_numpy() - y[:, None])
        return distances.min(axis=1) < radius


def draw(fwhm, cells=(10, 14), others=_OTHERS):
    """An object in each cell of a grid: so many of the `others`, which must be left out, and else stars."""
    rng, side = np.random.default_rng(0), int(9 * fwhm + 8)
    image = galsim.ImageF(cells[1] * side, cells[0] * side, xmin=0, ymin=0, scale=1)
    kinds = [kind for kind, count in others.items() for _ in range(count)]
    kinds = rng.permutation(kinds + ["star"] * (cells[0] * cells[1] - len(kinds)))
    places = {}
    for (row, column), kind in zip(np.ndindex(cells), kinds, strict=True):
        x, y = (np.array([column, row]) + 0.5) * side + rng.uniform(-2, 2, 2)
        places.setdefault(kind, []).append((x, y))
        flux, angle = 6000 * fwhm * 10 ** rng.uniform(0, 1.1), rng.uniform(0, 2 * np.pi)
        source = psf(fwhm, x / image.ncol, y / image.nrow)
        if kind == "galaxy":
            source = galsim.Convolve(
                source, galsim.Exponential(half_light_radius=0.5 * fwhm, gsparams=_COARSE)
            )
        elif kind == "faint galaxy":
            disc = galsim.Exponential(half_light_radius=rng.uniform(0.3, 0.7) * fwhm, gsparams=_COARSE)
            source, flux = galsim.Convolve(source, disc), 6000 * fwhm * rng.uniform(0.5, 1.5)
        elif kind.endswith("pair"):
            distance, ratio = (0.9 * fwhm, 0.7) if kind == "close pair" else (2.3 * fwhm, 0.2)
            source += ratio * source.shift(distance * np.cos(angle), distance * np.sin(angle))
        elif kind == "saturated":
            flux = 4 * GAIN * FULL_WELL * fwhm**2
        if kind != "cosmic ray":
            stamp = source.withScaledFlux(flux).drawImage(nx=2 * side, ny=2 * side, scale=1, center=(x, y))
            overlap = stamp.bounds & image.bounds
            image[overlap] += stamp[overlap]
        if kind in ("cosmic ray", "hit star"):
            start = round(x + (kind == "hit star") * 1.5 * fwhm)
            image.array[round(y), start : start + rng.integers(1, 5)] += 8000
    slope = np.linspace(0, 20, image.ncol)
    electrons = rng.poisson(np.maximum(image.array, 0) + SKY + slope) + rng.normal(
        0, READ_NOISE, image.array.shape
    )
    counts = np.minimum(electrons / GAIN, FULL_WELL).astype(np.float32)
    return Field(counts, {kind: np.array(found) for kind, found in places.items()})


def extracted(folder, *arguments):
    cli("extract", *arguments, "-o", folder / "windows.parquet")
    return pq.read_table(folder / "windows.parquet")
