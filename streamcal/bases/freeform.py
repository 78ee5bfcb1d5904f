"""A basis about a profile of any shape: bumps to learn the profile with, and the ways it may vary."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from streamcal.arrays import Array, Floats
from streamcal.bases.components import SHIFT_SCALE_PIXELS, build_components, without
from streamcal.bases.projection import derivatives, functions_of, projector, with_total
from streamcal.model.basis import Components

_BUMP_WIDTH = 0.6  # σ over spacing: wide enough that a row of bumps is flat to 0.2 %
_FINE_SHARES = (0.3, 0.6)  # the prior of the two finest levels, over that of the coarser ones
_MOST_OUTSIDE = 0.1
_STEEPEST_SERIES = 0.62  # each annulus over the one before, for wings that fall as Kolmogorov's r^(−11/3)


@dataclass(frozen=True)
class Bumps:
    """Round Gaussians on square grids, each grid twice as coarse as the last.

    Bump n is the product of the 1D profiles `lines[:, al[n]]` and `lines[:, ac[n]]`, which are over
    `Functions` and have unit height. `scales` is the height that it may be expected to have.
    """

    lines: Floats
    al: Array
    ac: Array
    scales: Floats

    @classmethod
    def under(cls, envelope: Floats, n_functions: int, noise: float, most: int) -> "Bumps":
        """Those that could be seen, were their heights a fair share of the envelope.

        Parameters
        ----------
        envelope : (side, side) array
            A rough image of the profile.
        noise : float
            The error of a sample of all stars together, in the envelope's unit.
        """
        half, core = len(envelope) // 2, functions_of(n_functions).core
        knots, peak = np.arange(-2 * core, 2 * core + 1) / 2, envelope.max()
        bend = max(np.abs(np.diff(envelope, 2, axis)).max() for axis in (0, 1)) / peak
        spacing = max(0.5 / np.sqrt(bend), 0.5)  # half the σ of a Gaussian that bends as sharply
        lines: list[Floats] = []
        found = []
        for level in range(max(int(np.log2(half / spacing)), 1) + 1):
            step = spacing * 2**level
            count = int(min(half + 0.5, core) / step + 0.5)
            centres = step * np.arange(-count, count + 1)
            index = len(lines) + np.arange(len(centres))
            # A knot stands for half a pixel.
            lines += list(np.exp(-0.5 * ((knots - centres[:, None]) / (_BUMP_WIDTH * step)) ** 2) / 2)
            smooth = np.abs(ndimage.gaussian_filter(envelope, max(0.3 * step, 0.7), mode="nearest"))
            places = np.meshgrid(centres + half, centres + half, indexing="ij")
            height = ndimage.map_coordinates(smooth, places, order=1, mode="nearest") + 1e-4 * peak
            height *= _FINE_SHARES[level] if level < len(_FINE_SHARES) else 1
            al, ac = np.meshgrid(index, index, indexing="ij")
            found.append(np.array([al, ac, height, height * step]).reshape(4, -1))
        al, ac, scales, signals = np.hstack(found)
        kept = np.argsort(-signals, kind="stable")[: min(most, max(np.count_nonzero(signals > 3 * noise), 1))]
        padded = np.pad(np.array(lines).T, ((1, 1), (0, 0)))
        return cls(padded, al[kept].astype(np.intp), ac[kept].astype(np.intp), scales[kept])

    def alpha(self, heights: Floats) -> Floats:
        return np.asarray(self.lines[:, self.al] * heights @ self.lines[:, self.ac].T)


def normalised(mean: Floats, side: int) -> Floats:
    """Scaled to unit total flux, where the light outside the window is guessed from that just inside it.

    Square annuli, each a third wider than the last, hold a geometric series if the wings are a power law.
    """
    whole, middle, inner = (float(_enclosed(mean, side / 2 * 0.75**step)) for step in range(3))
    last, before = max(whole - middle, 0), max(middle - inner, 1e-30)
    ratio = min(last / before, _STEEPEST_SERIES)
    return with_total(mean / (whole + min(last * ratio / (1 - ratio), _MOST_OUTSIDE * whole)), 1.0)


def components_about(
    mean: Floats, seeing: Components, side: int, size_range: float, count: int
) -> Components:
    """The likeliest changes of a mean profile: its own deformations, and those of seeing profiles.

    `size_range` is the logarithm of the most by which its size may differ from the mean's.
    """
    n_shifts = seeing.n_shifts
    generic = seeing.alpha[1 + n_shifts :] * seeing.scales[n_shifts:, None, None]
    own = [0.15 * (seeing.alpha[0] - mean), *_deformations(mean, side, size_range)]
    deviations = pinned(mean, np.concatenate([own, 0.7 * generic]), side)
    return build_components(mean, deviations * np.sqrt(len(deviations)), n_shifts + 1, spare=count, floor=0.1)


def with_round_changes(seeing: Components, count: int) -> Components:
    """The first `count` components, and then some that can make any smooth, round profile."""
    added = _round_changes(seeing.alpha[0], _radius(seeing.alpha[0]))
    return Components(
        np.concatenate([seeing.alpha[: count + 1], added]),
        np.append(seeing.scales[:count], np.ones(len(added))),
    )


def assemble(mean: Floats, shapes: Floats, scales: Floats, side: int) -> Components:
    """Components that keep the order and the scales of these shapes."""
    mean = with_total(mean, 1.0)
    shifts = derivatives(mean)
    return Components(
        np.concatenate([mean[None], shifts, without(shifts, pinned(mean, shapes, side))]),
        np.concatenate([np.full(len(shifts), SHIFT_SCALE_PIXELS), scales]),
    )


def pinned(mean: Floats, deviations: Floats, side: int) -> Floats:
    """With no net flux in the window. A change of it could not be told from one of the stars' fluxes."""
    shares = _enclosed(deviations, side / 2) / _enclosed(mean, side / 2)
    return with_total(deviations - shares[:, None, None] * mean, 0.0)


def _enclosed(alpha: Floats, half: float) -> Floats:
    strip = np.diff(functions_of(alpha.shape[-1]).integrals([-half, half]), axis=0)[0]
    return np.asarray(alpha @ strip @ strip)


def _radius(mean: Floats) -> float:
    """Of a disc as large as the part of the profile above half its peak."""
    functions = functions_of(len(mean))
    values = functions.values(np.arange(-3 * functions.core, 3 * functions.core + 1) / 3)
    image = values @ mean @ values.T
    return float(np.sqrt(np.count_nonzero(image > image.max() / 2) / np.pi) / 3)


def _round_changes(mean: Floats, radius: float) -> Floats:
    """Light moving between radii: into round Gaussians, from half the profile's width to thrice."""
    core, changes = functions_of(len(mean)).core, []
    for ratio in np.geomspace(0.5, 3, 7):
        line = np.pad(np.exp(-0.5 * (np.arange(-2 * core, 2 * core + 1) / (2 * ratio * radius)) ** 2), 1)
        changes.append(0.7 * min(ratio, 1) ** 2 * (np.outer(line, line) / line.sum() ** 2 - mean))
    return np.array(changes)


def _deformations(mean: Floats, side: int, size_range: float) -> list[Floats]:
    """Changes of ordinary size in width, shear, blur, skew and distortion."""
    functions = functions_of(len(mean))
    positions = np.arange(-3 * functions.core - 12, 3 * functions.core + 13) / 3
    fit, values = projector(functions, positions), functions.values(positions)
    radius = _radius(mean)
    slope = fit @ functions.derivatives(positions)
    # `ramp` multiplies by the position, which levels off before the wings' noise can take over.
    ramp = fit @ (values * 3 * np.tanh(positions / (3 * radius))[:, None])
    blur = fit @ ndimage.gaussian_filter1d(values, radius, axis=0, mode="nearest")
    slope *= np.linalg.norm(mean) / np.linalg.norm(slope @ mean)  # in units of the profile's own sharpness
    power = np.linalg.matrix_power

    def change(ramps: tuple[int, int], slopes: tuple[int, int]) -> Floats:
        al, ac = (power(ramp, ramps[axis]) @ power(slope, slopes[axis]) for axis in (0, 1))
        found = al @ (blur @ mean @ blur.T if sum(slopes) > 2 else mean) @ ac.T
        return np.asarray(found * np.linalg.norm(mean) / np.linalg.norm(found))

    def pairs(degree: int) -> list[tuple[int, int]]:
        return [(first, degree - first) for first in range(degree + 1)]

    changes = []
    for factor in np.exp(size_range * np.array([-1, -0.5, 0.5, 1])):
        stretch = fit @ functions.values(positions / factor) / factor
        changes += [0.4 * (stretch @ mean @ stretch.T - mean)]
        changes += [0.1 * (stretch @ mean - mean), 0.1 * (mean @ stretch.T - mean)]
    changes += list(_round_changes(mean, radius))
    for (n_ramps, n_slopes), size in {
        (1, 1): 0.04,
        (0, 2): 0.04,
        (0, 3): 0.02,
        (2, 1): 0.015,
        (1, 0): 0.02,
    }.items():
        changes += [size * change(*pair) for pair in itertools.product(pairs(n_ramps), pairs(n_slopes))]
    return changes
