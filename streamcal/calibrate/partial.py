"""Reduce a unit's windows to a partial, one block at a time."""

from dataclasses import dataclass, field

import numpy as np

from streamcal._ext import screen as verdicts
from streamcal._ext.folds import CondensedFold, Fold, HouseholderFold
from streamcal._ext.triangle import cholesky, reciprocal_condition
from streamcal.arrays import Array, Floats
from streamcal.calibrate.accumulator import Accumulator
from streamcal.calibrate.pilot import fit_pilot
from streamcal.calibrate.thinning import ranks_in_cells
from streamcal.instrument import Instrument, Unit
from streamcal.model.compiled import Model
from streamcal.model.weights import Cell
from streamcal.model.windows import Windows
from streamcal.windows import Reason

FOLDS = ("householder", "condensed")

# Large enough that a block's pilot and final fold cost little beside its windows; each is about 2 MB.
_BLOCK_WINDOWS = {"lsf": 16_384, "psf": 2_048}
# Forming the normal matrix squares the condition number. At this limit the covariance keeps six digits.
_MAX_CONDITION = 1e5
_CONDENSED_WINDOWS_A_TERM = 8

_REASONS = np.zeros(4, np.uint8)
_REASONS[[verdicts.OUTLIER, verdicts.NO_FLUX, verdicts.TOO_FEW_SAMPLES]] = (
    Reason.OUTLIER,
    Reason.NO_FLUX,
    Reason.TOO_FEW_SAMPLES,
)


@dataclass(frozen=True)
class Tally:
    """What went into a partial. `n_data` counts samples, less one for each flux that was estimated."""

    n_used: int = 0
    n_rejected: int = 0
    n_data: int = 0

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(
            self.n_used + other.n_used, self.n_rejected + other.n_rejected, self.n_data + other.n_data
        )


@dataclass(frozen=True, eq=False)
class Verdicts:
    """The final word on some rows of the stream: a Reason for each, OK included."""

    rows: Floats = field(default_factory=lambda: np.empty(0))
    reasons: Array = field(default_factory=lambda: np.empty(0, np.uint8))

    @classmethod
    def alike(cls, windows: Windows, reason: Reason) -> "Verdicts":
        return cls(windows.row.copy(), np.full(len(windows), reason, np.uint8))


@dataclass(frozen=True, eq=False)
class Partial:
    accumulator: Accumulator
    tally: Tally


@dataclass(frozen=True, eq=False)
class Reducer:
    """Turns one unit's windows into partials. It has no state, so that any thread may call it."""

    instrument: Instrument
    unit: Unit
    model: Model
    fold: str = "householder"

    @property
    def block_size(self) -> int:
        return _BLOCK_WINDOWS[self.unit.spec.geometry.kind]

    @property
    def cut_at(self) -> int:
        """A block is cut off only once a quarter more has come.

        So the last block is never too small for its pilot, and sorting can undo a little disorder.
        """
        return self.block_size * 5 // 4

    def blocks(self, count: int) -> list[slice]:
        """How `count` windows in time order are cut."""
        starts = [0, *range(self.block_size, count - self.cut_at + self.block_size + 1, self.block_size)]
        return [slice(start, stop) for start, stop in zip(starts, [*starts[1:], count], strict=True)]

    def thin(self, windows: Windows) -> tuple[Windows, Verdicts]:
        """Keep at most the instrument's cap in each cell of the dependences."""
        settings = self.instrument.screening
        if not settings.cell_cap or not len(windows):
            return windows, Verdicts()
        keep = ranks_in_cells(windows, self.model.layout, settings.cell_bins)[0] < settings.cell_cap
        return windows[keep], Verdicts.alike(windows[~keep], Reason.THINNED)

    def reduce(self, windows: Windows, weights: Floats | None = None) -> tuple[Partial, Verdicts]:
        """Screen and fold windows that are in time order. `weights` multiply their information."""
        accumulator = Accumulator(self.model.layout.n_parameters)
        results = np.empty((len(windows), 4))
        for block in self.blocks(len(windows)) if len(windows) else ():
            results[block] = self._fold(
                accumulator, windows[block], None if weights is None else weights[block]
            )
        reasons = _REASONS[results[:, 0].astype(np.intp)]
        used = reasons == Reason.OK
        n_used, n_data = int(used.sum()), int(results[used, 3].sum() - np.isnan(windows.flux[used]).sum())
        tally = Tally(n_used, len(windows) - n_used, n_data)
        return Partial(accumulator, tally), Verdicts(windows.row.copy(), reasons)

    def _fold(self, accumulator: Accumulator, block: Windows, weights: Floats | None) -> Floats:
        model, settings = self.model, self.instrument.screening
        pilot = fit_pilot(model, block, self.unit.read_noise, settings)
        screen = pilot.screen(block, self.unit.read_noise, settings, for_pilot=False)
        lanes, n_tiles = pilot.lanes(model.design), model.design.n_tiles * model.spec.tau_order
        results = np.empty((len(block), 4))

        def sweep(index: Array, fold: Fold) -> None:
            results[index] = model.design.sweep(
                block.records, index, screen, pilot.monomials, lanes, fold, weights
            )

        def condensed(cell: Cell, index: Array) -> Floats | None:
            if self.fold != "condensed" or len(index) < _CONDENSED_WINDOWS_A_TERM * cell.monomials.size:
                return None
            fold = CondensedFold(cell.products, n_tiles)
            sweep(index, fold)
            return _guarded_factor(fold.normal_matrix(model.columns, model.layout.product_index))

        def householder(cell: Cell, index: Array) -> Floats:
            fold = HouseholderFold(cell.monomials, model.columns, n_tiles)
            sweep(index, fold)
            size = (len(model.columns) - 1) * cell.monomials.size + 1
            triangle = fold.triangle[:size, :size]
            # A few windows fill few rows; the others hold rounding errors, and folding them is wasted.
            norms = np.einsum("ij,ij->i", triangle, triangle)
            return np.compress(norms > 1e-26 * norms.max(), triangle, axis=0)

        for cell, index in model.layout.split(block):
            if (local := condensed(cell, index)) is None:
                local = householder(cell, index)
            if len(local):
                accumulator._fold_joined(model.layout.to_parameters(cell, local))
        return results


def in_time_order(windows: Windows) -> Windows:
    """Ties are broken by content, so that the order of arrival leaves no trace."""
    if np.all(windows.time[1:] > windows.time[:-1]):
        return windows
    return windows[np.lexsort((windows.samples[:, windows.n_samples // 2], windows.source_al, windows.time))]


def _guarded_factor(normal: Floats) -> Floats | None:
    """The Cholesky factor, or None if the matrix is too ill-conditioned for that to be trusted."""
    norms = np.sqrt(np.diagonal(normal))
    if not np.all(norms > 1e-100):
        return None
    # Cholesky's rounding does not depend on the columns' scales, so only the estimate needs them evened.
    if not cholesky(normal) or not reciprocal_condition(normal / norms) * _MAX_CONDITION > 1:
        return None
    return normal
