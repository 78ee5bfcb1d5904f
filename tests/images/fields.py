"""Fields on which star finders go wrong, drawn in plain NumPy so that many can be afforded."""

from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
from scipy import ndimage

import streamcal

SKY, READ_NOISE, FINE = 300.0, 5.0, 3


def moffat(fwhm, beta=3.0, stretch=1.0, angle=0.0):
    alpha = fwhm / 2 / np.sqrt(2 ** (1 / beta) - 1)

    def profile(z):
        turned = z * np.exp(-1j * angle)
        return (1 + (turned.real**2 / stretch + turned.imag**2 * stretch) / alpha**2) ** -beta

    return profile


def gaussian(fwhm, stretch=1.0, angle=0.0):
    return moffat(fwhm, 100, stretch, angle)


def ring(radius, hole=0.4, arcs=0):
    def profile(z):
        disc = 1 / (1 + np.exp((np.abs(z) - radius) / 0.6)) / (1 + np.exp((hole * radius - np.abs(z)) / 0.6))
        return (
            disc * (1 + 0.2 * z.real / (radius + np.abs(z))) * (1 - 0.6 * np.cos(arcs * np.angle(z) / 2) ** 8)
        )

    return profile


def trail(length, angle, fwhm=3.0):
    def profile(z):
        turned = z * np.exp(-1j * angle)
        return gaussian(fwhm)(np.maximum(np.abs(turned.real) - length / 2, 0) + 1j * turned.imag)

    return profile


def doubled(offset, ratio, fwhm=2.6):
    return lambda z: moffat(fwhm)(z) + ratio * moffat(fwhm)(z - offset)


@dataclass
class Scene:
    """`stars` and `others` hold x + iy. `light` is in electrons, without sky or noise."""

    seed: int
    shape: tuple = (420, 500)
    stars: list = field(default_factory=list)
    others: list = field(default_factory=list)

    def __post_init__(self):
        self.rng, self.light = np.random.default_rng(self.seed), np.zeros(self.shape)

    def lattice(self, step):
        y, x = (np.arange(step / 2, length - step / 2 + 1, step) for length in self.shape)
        places = np.add.outer(1j * y, x).ravel()
        return places + self.rng.uniform(-3, 3, len(places)) + 1j * self.rng.uniform(-3, 3, len(places))

    def scatter(self, count):
        return self.rng.uniform(0, self.shape[1], count) + 1j * self.rng.uniform(0, self.shape[0], count)

    def add(self, places, profile_at, fluxes=(2e4, 3e5), half=14, are_stars=True):
        """`profile_at(place)` gives a function of the offset. Fluxes are even in their logarithm."""
        axis = (np.arange((2 * half + 1) * FINE) - (FINE - 1) / 2) / FINE - half
        grid, padded = np.add.outer(1j * axis, axis), np.pad(self.light, half + 1)
        for place in places:
            row, column = round(place.imag), round(place.real)
            fine = profile_at(place)(grid - (place - column - 1j * row))
            stamp = fine.reshape(2 * half + 1, FINE, -1, FINE).sum(axis=(1, 3))
            flux = np.exp(self.rng.uniform(*np.log(fluxes)))
            padded[row + 1 : row + 2 * half + 2, column + 1 : column + 2 * half + 2] += (
                flux * stamp / stamp.sum()
            )
        self.light = padded[half + 1 : -half - 1, half + 1 : -half - 1]
        (self.stars if are_stars else self.others).extend(places)
        return self

    def add_galaxies(self, count, fwhm, fluxes=(2e4, 2e5)):
        def galaxy(_):
            body = self.rng.uniform(0.65, 1.4)
            stretch = 1 + body**2 / (1 + body**2) * self.rng.rayleigh(0.2)
            return gaussian(fwhm * np.hypot(1, body), stretch, self.rng.uniform(0, np.pi))

        return self.add(self.scatter(count), galaxy, fluxes, round(4 * fwhm), are_stars=False)

    def add_hits(self, count, longest=1):
        """Hot pixels, or the tracks of cosmic rays."""
        for place in self.scatter(count):
            self.others.append(place)
            step, charge = np.exp(2j * np.pi * self.rng.random()), self.rng.uniform(2e3, 5e4)
            for point in place + step * np.arange(self.rng.integers(1, longest + 1)):
                self.light[int(point.imag) % self.shape[0], int(point.real) % self.shape[1]] += charge
        return self

    def exposed(self, response=1.0, sky=SKY, read_noise=READ_NOISE):
        electrons = self.rng.poisson((self.light + sky) * response)
        return (electrons + self.rng.normal(0, read_noise, self.shape)).astype("f4")

    def score(self, windows, apart=12, reach=1.5):
        """The share of the isolated stars that have a window, and the share of windows that have no star."""
        table, stars = pa.table(windows), np.array(self.stars)
        found = table["x"].to_numpy() + 1j * table["y"].to_numpy()
        distances = np.abs(stars[:, None] - found)
        nearest = np.sort(np.abs(stars[:, None] - np.append(stars, [*self.others, -1e9])), axis=1)[:, 1]
        border = np.min(
            [stars.real, stars.imag, self.shape[1] - stars.real, self.shape[0] - stars.imag], axis=0
        )
        isolated = (nearest > apart) & (border > apart)
        return np.mean(distances[isolated].min(axis=1) < reach), np.mean(distances.min(axis=0) > reach)


def resampled(image):
    """As demosaicing or a shift by half a pixel leaves it."""
    return ndimage.convolve(image, np.outer([1, 2, 1], [1, 2, 1]) / 16, mode="nearest")


def windows_of(image, **options):
    return pa.table(streamcal.extract(image, **options))
