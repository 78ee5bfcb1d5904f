"""Draw docs/figures/psf.png: a simulated field, and what `streamcal.psf` makes of it with no option.

python tools/draw_readme.py
"""

from pathlib import Path
from typing import Any

import galsim
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import PowerNorm

import streamcal
from streamcal.arrays import Floats

SIDE, SKY, STAMP, N_PLACES = 900, 300.0, 13, 5
OUTPUT = Path(__file__).resolve().parents[1] / "docs" / "figures" / "psf.png"


def optics(x: float, y: float) -> Any:
    """Seeing, with coma and astigmatism that grow towards the corners."""
    place = complex(2 * x / SIDE - 1, 2 * y / SIDE - 1)
    flare = galsim.Gaussian(fwhm=3.6).shift(1.5 * place.real, 1.5 * place.imag)
    star = 0.7 * galsim.Moffat(beta=3.5, fwhm=2.5) + 0.3 * flare
    return star.shear(g1=0.09 * (place**2).real, g2=0.09 * (place**2).imag)


def field() -> Floats:
    rng, image = np.random.default_rng(0), galsim.ImageD(SIDE, SIDE, scale=1, xmin=0, ymin=0)
    for number, (x, y) in enumerate(rng.uniform(0, SIDE, (520, 2))):
        source = optics(x, y) * 10 ** rng.uniform(4, 5.6)
        if number % 5 == 0:
            body = galsim.Exponential(half_light_radius=rng.uniform(1.5, 4))
            source = galsim.Convolve(source, body.shear(q=0.5, beta=rng.uniform(0, 180) * galsim.degrees))
        stamp = source.drawImage(nx=61, ny=61, scale=1, center=(x, y))
        image[stamp.bounds & image.bounds] += stamp[stamp.bounds & image.bounds]
    return np.asarray(rng.poisson(np.maximum(image.array, 0) + SKY), dtype=float)


def main() -> None:
    image = field()
    results = streamcal.psf(image)
    solution, sources = results.solution(), results.sources()
    ticks, fine = (np.arange(N_PLACES) + 0.5) * SIDE / N_PLACES, 4 * STAMP + 1

    def fitted(x: float, y: float) -> Floats:
        whole = solution.image(4, x=x, y=y)
        margin = (len(whole) - fine) // 2
        return whole[margin : margin + fine, margin : margin + fine]

    def true(x: float, y: float) -> Floats:
        seen = galsim.Convolve(optics(x, y), galsim.Pixel(1))
        return np.asarray(seen.drawImage(nx=fine, ny=fine, scale=0.25, method="sb").array)

    figure, panels = plt.subplots(1, 3, figsize=(10, 3.75), layout="constrained")
    panels[0].imshow(image - SKY, cmap="gray_r", norm=PowerNorm(0.5, 0, 1500), origin="lower")
    stars = sources.filter(np.array(sources["verdict"]) == "star")
    panels[0].scatter(stars["x"], stars["y"], 26, facecolors="none", edgecolors="#1f77d0", linewidths=0.6)
    for axes, draw in zip(panels[1:], (fitted, true), strict=True):
        tiles = np.block([[draw(x, y) for x in ticks] for y in ticks])
        axes.imshow(tiles, cmap="magma", norm=PowerNorm(0.5, 0, 0.09), origin="lower")
    titles = f"A simulated image: {len(stars)} stars chosen", "The PSF found, over the field", "The true PSF"
    for axes, title in zip(panels, titles, strict=True):
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(OUTPUT, dpi=90, metadata={"Software": None})
    print(results)


if __name__ == "__main__":
    main()
