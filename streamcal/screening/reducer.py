"""Reduce a unit's windows to a partial, one block at a time."""

from dataclasses import dataclass, field

import numpy as np

from streamcal._ext import screen as verdicts
from streamcal.arrays import Array, Floats
from streamcal.instrument import Instrument, Unit
from streamcal.model.compiled import Model
from streamcal.model.refit import Noise
from streamcal.model.windows import Windows
from streamcal.screening.folding import Folding
from streamcal.screening.gauges import loosen_gauges
from streamcal.screening.preparation import prepare
from streamcal.screening.thinning import ranks_in_cells
from streamcal.solving import witnesses
from streamcal.solving.partial import Partial, Tally
from streamcal.solving.triangle import Triangle
from streamcal.windows import Reason

FOLDS = ("householder", "condensed")

# Large enough that a block's pilot and final fold cost little beside its windows; each is about 2 MB.
_BLOCK_WINDOWS = {"lsf": 16_384, "psf": 2_048}

_REASONS = np.zeros(4, np.uint8)
_REASONS[[verdicts.OUTLIER, verdicts.NO_FLUX, verdicts.TOO_FEW_SAMPLES]] = (
    Reason.OUTLIER,
    Reason.NO_FLUX,
    Reason.TOO_FEW_SAMPLES,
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
        total, reasons = None, np.empty(len(windows), np.uint8)
        for block in self.blocks(len(windows)) if len(windows) else ():
            partial, reasons[block] = self._reduce(
                windows[block], None if weights is None else weights[block]
            )
            total = partial if total is None else total.absorb(partial)
        total = total or Partial(Triangle(self.model.layout.n_parameters), Tally())
        return total, Verdicts(windows.row.copy(), reasons)

    def _reduce(self, block: Windows, weights: Floats | None) -> tuple[Partial, Array]:
        found, pilot = prepare(self.instrument, self.unit, self.model, block)
        judged = np.flatnonzero(~found.too_wide)
        windows = found.narrow
        noise = Noise(self.unit.read_noise, self.instrument.screening.error_floor, found.findings.noise_slope)
        screen = pilot.screen(windows, noise, self.instrument.screening, for_pilot=False)
        folding = Folding(self.model, windows, pilot, screen, None if weights is None else weights[judged])
        triangle, results = folding.run(condensed=self.fold == "condensed")
        if found.gauges and (weight := 1.0 if weights is None else float(weights.mean())):
            loosen_gauges(triangle, self.model, pilot, windows, found.gauges, weight)

        reasons = np.full(len(block), Reason.TOO_WIDE, np.uint8)
        reasons[judged] = _REASONS[results[:, verdicts.VERDICT].astype(np.intp)]
        used = np.flatnonzero(reasons[judged] == Reason.OK)
        n_data = (results[:, verdicts.SAMPLES_USED] - np.isnan(windows.flux) - found.spent[judged])[
            used
        ].sum()
        found.findings.misfits = float(np.isin(reasons, (Reason.OUTLIER, Reason.TOO_WIDE)).mean())
        found.findings.error_floor = noise.error_floor
        tally = Tally(len(used), len(block) - len(used), round(n_data))
        return Partial(triangle, tally, witnesses.chosen(windows, used, found.findings)), reasons
