"""What the windows cannot tell about their own profile: its origin, its scale and its pedestal.

Re-centring every window gives the profile's shape, but any shift of the profile could be made up by the
windows' locations. Only the predicted locations fix the origin, and only as well as their scatter allows.
The same holds between scale and fluxes, and between a pedestal and backgrounds. A block is folded as if
these gauges were exact, and its triangle is then loosened along each by what is really known.
"""

import functools
import itertools
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from streamcal._ext.loosen import loosen
from streamcal.arrays import Floats
from streamcal.model.compiled import Model
from streamcal.model.refit import FLUX
from streamcal.model.windows import Windows
from streamcal.screening.pilot import Pilot
from streamcal.solving.triangle import Triangle

_STEP_PIXELS = 1e-3
_PHASES = np.array([[-0.375, 0.125], [-0.125, -0.375], [0.125, 0.375], [0.375, -0.125]])
# A component is used to imitate a direction only while its prior width gains more than this share.
_RIDGE = 1e-3
_WINDOWS = 256


@dataclass(frozen=True, eq=False)
class Gauge:
    """A gauge may be off by `terms @ offsets @ t`, where t has these `means` and σ = 1.

    `kind` is a column of `Fits.values`. The terms are the shift's splines for AL and AC, and the shapes' for
    the flux and the background.
    """

    kind: int
    offsets: Floats
    means: Floats

    @classmethod
    def of(cls, kind: int, information: Floats, pull: Floats, widest: float) -> "Gauge":
        """From what the data alone say. The means undo the prior, which must not pile up over blocks."""
        precisions, axes = np.linalg.eigh(information)
        sigmas = np.maximum(precisions, widest**-2.0) ** -0.5
        return cls(kind, axes * sigmas, sigmas * (pull @ axes))


def spline_terms(model: Model, windows: Windows) -> tuple[Floats, Floats]:
    """(windows, splines), for the shifts and for the shapes."""
    first = model.layout.cell(0).maps
    result = np.empty((len(windows), first[0].shape[1])), np.empty((len(windows), first[1].shape[1]))
    for cell, index in model.layout.split(windows):
        values = cell.monomials.evaluate(windows.records[:, : windows.head].take(index, axis=0))
        for terms, mapping in zip(result, cell.maps, strict=True):
            terms[index] = values @ mapping
    return result


def loosen_gauges(
    triangle: Triangle, model: Model, pilot: Pilot, windows: Windows, gauges: Iterable[Gauge], weight: float
) -> None:
    """`weight` is the factor that the windows' information was given."""
    windows = windows[:: len(windows) // _WINDOWS + 1]
    terms, amplitudes = spline_terms(model, windows), pilot.amplitudes(windows)[:, :, 0]
    fitters = [np.linalg.solve(one.T @ one + 1e-6 * np.eye(one.shape[1]), one.T) for one in terms]
    # The mean's part of a direction is the same in every block, and the components' part is not quite. As
    # one direction, two blocks' lines would cross, and the crossing would pass for knowledge of the gauge.
    of_mean = amplitudes * np.eye(1, amplitudes.shape[1])
    for gauge, part in itertools.product(gauges, (of_mean, amplitudes - of_mean)):
        # Each window's change of weights for a unit of the gauge, and then the splines that come nearest.
        changes = part @ _directions(model)[gauge.kind, : part.shape[1]]
        for amounts, mean in zip((terms[gauge.kind >= FLUX] @ gauge.offsets).T, gauge.means, strict=True):
            direction = np.zeros(model.layout.n_parameters)
            for group in model.layout.groups[:2]:  # those of the constant τ term
                fitted = (fitters[group.is_shape] * amounts) @ changes[:, group.components]
                direction[group.parameters] = fitted.T.ravel()
            loosen(triangle.matrix, direction / np.sqrt(weight), mean * np.sqrt(weight))


def light(model: Model, amplitudes: Floats) -> Floats:
    """The share of each profile that falls in the window, over the mean profile's."""
    sums = _components(model).sum(axis=0)
    return np.asarray(amplitudes[:, :, 0] @ (sums[: amplitudes.shape[1]] / sums[0]))


def _rows(model: Model, al: float, ac: float) -> Floats:
    """(samples at four phases, 1 + components), the mean first."""
    windows = Windows.zeros(len(_PHASES), 0, 0)
    windows.source_al[:], windows.source_ac[:] = (_PHASES + [al, ac]).T  # noqa: RUF005
    rows = model.component_rows(windows)
    return rows.reshape(-1, rows.shape[2])[:, [-1, *range(model.spec.n_components)]]


@functools.lru_cache(maxsize=16)
def _components(model: Model) -> Floats:
    return _rows(model, 0, 0)


@functools.lru_cache(maxsize=64)
def _directions(model: Model) -> Floats:
    """(4, 1 + components, components): the components' weights that imitate, for the mean and for each
    component, a move of the source AL and AC, a rise of the flux that it is divided by, and a pedestal."""
    rows, step = _components(model), _STEP_PIXELS
    pedestal = np.zeros_like(rows)
    pedestal[:, 0] = 1
    by_al, by_ac = (_rows(model, step, 0) - rows) / step, (_rows(model, 0, step) - rows) / step
    weights = (np.abs(rows[:, 0]) + 0.01 * rows[:, 0].max()) ** -0.5
    scales = model.spec.prior_width * model.components.scales[: model.spec.n_components]
    design = rows[:, 1:] * weights[:, None] * scales
    normal = design.T @ design + np.sum((_RIDGE * weights * rows[:, 0]) ** 2) * np.eye(len(scales))
    fitter = np.linalg.solve(normal, design.T * weights).T * scales
    return np.stack([target.T @ fitter for target in (by_al, by_ac, -rows, pedestal)])
