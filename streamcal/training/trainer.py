"""Train bases on a user's windows.

Each unit's windows are fitted with every generic component, but with few terms in the dependences. The mean
of the fitted profiles in a group becomes its G₀, and their principal components its first shapes.
"""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from streamcal._ext.folds import CondensedFold
from streamcal._ext.screen import ACCEPTED
from streamcal.arrays import Floats, groups
from streamcal.bases import build_components
from streamcal.instrument import Unit
from streamcal.live.buffer import Buffer, Buffers
from streamcal.live.intake import Intake
from streamcal.live.track import RESERVED_ROW
from streamcal.model.basis import Basis, Components
from streamcal.model.compiled import Model
from streamcal.model.refit import Noise
from streamcal.model.windows import Windows, in_time_order
from streamcal.screening.pilot import affordable_degree, global_terms, solve_normal
from streamcal.screening.preparation import prepare
from streamcal.screening.thinning import ranks_in_cells, spread_sample
from streamcal.store.counts import Counts
from streamcal.store.shelf import Shelf
from streamcal.telescope import Telescope
from streamcal.windows import Source
from streamcal.windows.reading import Reading

_KEPT_WINDOWS = {"lsf": 12_000, "psf": 3_000}  # a unit's sample
_FIT_WINDOWS = {"lsf": 3_000, "psf": 750}  # a sample is cut in time into fits of at least this many
_LEAST_WINDOWS = {"lsf": 100, "psf": 10}
_MOST_FITS = 32  # for a group
_MOST_COMPONENTS = 255
_MOST_UNKNOWNS = 3_000
# Worth paying for degree 2: a basis that has seen no curvature in colour leaves twice the error.
_MOST_UNKNOWNS_TO_CURVE = 4_500
# The generic ensemble joins the fitted profiles at this share of its spread. It supplies the remaining
# components, and room for what the training windows did not show.
_GENERIC_SHARE = 0.1


@dataclass(frozen=True)
class Trained:
    """`windows` has, for each group in the input, the number that it was trained on; 0 if too few."""

    basis: Basis
    windows: dict[str, int]


class Trainer:
    """Keeps a bounded, even sample of each unit's windows from a stream of any length."""

    def __init__(self, telescope: Telescope, reading: Reading, shelf_bytes: float) -> None:
        self._telescope, self._shelf = telescope, Shelf(shelf_bytes)
        self.intake = Intake(telescope, reading)
        self.counts = Counts()
        self._samples: dict[int, Buffer] = {}

    def read(self, sources: Sequence[Source], advance: Callable[[int], None]) -> None:
        for source in sources:
            before = self.counts.read
            for batch in source.batches():
                admitted = self.intake.admit(batch, source.name, self.counts.read - before, 0)
                self.counts = self.counts.plus(admitted.counts)
                for unit_ids, windows in admitted.groups:
                    fitted = np.flatnonzero(windows.row != RESERVED_ROW)
                    for unit_id, index in groups(unit_ids[fitted]):
                        self._keep(unit_id, windows[fitted[index]])
                self._shelf.trim()
                advance(batch.num_rows)

    def train(self, advance: Callable[[int], None]) -> Trained:
        members: dict[str, list[int]] = {}
        for unit_id in sorted(
            self._samples, key=lambda one: (-self._samples[one].count, self.intake.units[one].name)
        ):
            unit = self.intake.units[unit_id]
            members.setdefault(f"{unit.spec.geometry.kind}/{unit.basis_group}", []).append(unit_id)
        entries, counts = dict(self._telescope.basis.entries), {}
        for name, unit_ids in sorted(members.items()):
            units = [self.intake.units[unit_id] for unit_id in unit_ids]
            generic = entries.get(units[0].spec.geometry.kind) or self._telescope.model(units[0]).components
            fits = [
                fit
                for unit, windows in self._portions(unit_ids[:_MOST_FITS])
                if (fit := _fit(self._telescope, unit, generic, windows)) is not None
            ]
            counts[name] = sum(count for _, count in fits)
            if fits:
                siblings = [
                    one
                    for one in self._telescope.instrument.units.values()
                    if one.basis_group == units[0].basis_group
                ]
                count = max(
                    one.spec.n_components for one in units + siblings if one.spec.geometry.kind == name[:3]
                )
                entries[name] = _components(generic, fits, count, units[0].spec.geometry.half_extent)
            advance(1)
        return Trained(Basis(entries), counts)

    def _buffers(self, unit: Unit) -> Buffers:
        return Buffers(self._shelf, len(self._telescope.instrument.dependences), unit.spec.geometry.size)

    def _keep(self, unit_id: int, windows: Windows) -> None:
        unit = self.intake.units[unit_id]
        buffers = self._buffers(unit)
        sample = self._samples[unit_id] = buffers.extended(self._samples.get(unit_id, Buffer()), windows)
        if sample.count > 2 * _KEPT_WINDOWS[unit.spec.geometry.kind]:
            self._samples[unit_id] = buffers.of(self._sample(unit_id))

    def _sample(self, unit_id: int) -> Windows:
        unit = self.intake.units[unit_id]
        windows = self._buffers(unit).load(self._samples[unit_id])
        ranks, lots = ranks_in_cells(windows, self._telescope.model(unit).layout, 4)
        return windows[np.lexsort((lots, ranks))[: _KEPT_WINDOWS[unit.spec.geometry.kind]]]

    def _portions(self, unit_ids: list[int]) -> Iterator[tuple[Unit, Windows]]:
        """Each unit's sample, cut in time, so that slow evolution gets components too."""
        for unit_id in unit_ids:
            unit, windows = self.intake.units[unit_id], in_time_order(self._sample(unit_id))
            count = min(len(windows) // _FIT_WINDOWS[unit.spec.geometry.kind], _MOST_FITS // len(unit_ids))
            for index in np.array_split(np.arange(len(windows)), max(count, 1)):
                yield unit, windows[index]


def _fit(
    telescope: Telescope, unit: Unit, generic: Components, windows: Windows
) -> tuple[Floats, int] | None:
    """Weights (profiles, generic components) over the range of the dependences, and the windows used."""
    least, count = _LEAST_WINDOWS[unit.spec.geometry.kind], min(len(generic), _MOST_COMPONENTS)
    if len(windows) < least:
        return None
    # The shapes that a quadratic in τ needs are those of its linear term.
    n_tau = min(unit.spec.tau_order, 2)
    spec = dataclasses.replace(unit.spec, n_components=count, tau_order=n_tau, shift_tau_order=n_tau)
    model, settings = Model(spec, generic, telescope.instrument.dependences), telescope.instrument.screening
    degree, at_a_stretch = (
        affordable_degree(model, min(len(windows) / 12, most / (count * n_tau)))
        for most in (_MOST_UNKNOWNS, _MOST_UNKNOWNS_TO_CURVE)
    )
    degree = max(degree, min(at_a_stretch, 2))
    monomials, products, product_index = global_terms(model, degree)

    found, pilot = prepare(telescope.instrument, unit, model, windows)
    windows = found.windows[~found.too_wide]
    noise = Noise(unit.read_noise, settings.error_floor, found.findings.noise_slope)
    screen = pilot.screen(windows, noise, settings, for_pilot=False)
    fold = CondensedFold(products, model.design.n_tiles * n_tau)
    order = np.arange(len(windows))
    results = model.design.sweep(
        windows.records, order, screen, pilot.monomials, pilot.lanes(model.design), fold
    )
    accepted = results[:, 0] == ACCEPTED
    prior = np.outer([1, 0.3][:n_tau], spec.prior_width * generic.scales[:count]).repeat(monomials.size)
    solution = solve_normal(fold.normal_matrix(model.columns, product_index), prior)
    if solution is None or accepted.sum() < least:
        return None
    values = monomials.evaluate(spread_sample(windows[accepted], model.layout, 200).records)
    weights = solution.reshape(n_tau, count, -1) @ values.T
    # Two lines, ±1/√3 of the way along the gate, have the same mean and variance as all of them.
    tilt = weights[1] / np.sqrt(3) if n_tau > 1 else 0
    return np.hstack([weights[0] + tilt, weights[0] - tilt]).T, int(accepted.sum())


def _components(
    generic: Components, fits: list[tuple[Floats, int]], count: int, half_extent: tuple[float, float]
) -> Components:
    weights = np.vstack([found for found, _ in fits])
    shares = np.concatenate([np.full(len(found), np.sqrt(used) / len(found)) for found, used in fits])
    shares /= shares.sum()
    mean, size = shares @ weights, weights.shape[1]
    rows = np.vstack(
        [(weights - mean) * np.sqrt(shares)[:, None], _GENERIC_SHARE * np.diag(generic.scales[:size])]
    )
    # A triangle has the same sums of products as the rows; `build_components` takes means of them.
    deviations = np.tensordot(np.linalg.qr(rows, mode="r") * np.sqrt(size), generic.alpha[1 : size + 1], 1)
    centre = generic.alpha[0] + np.tensordot(mean, generic.alpha[1 : size + 1], 1)
    return build_components(centre, deviations, count, focus=(half_extent[0] + 0.5, half_extent[1] + 2))
