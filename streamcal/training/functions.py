"""`streamcal.train`."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

from streamcal.bases.public import Basis
from streamcal.errors import UsageError
from streamcal.instrument import load_instrument
from streamcal.instrument.rates import TablePath
from streamcal.live.arguments import instrument_changes
from streamcal.live.intake import check_account
from streamcal.live.options import Options, parse_size
from streamcal.outputs import Destination, check_outputs
from streamcal.process import single_threaded_blas
from streamcal.progress import Progress, log, stage
from streamcal.telescope import BasisSource, InstrumentSource, Telescope
from streamcal.training.trainer import Trainer
from streamcal.windows import find_sources, names, total_rows
from streamcal.windows.reading import Reading


def train(
    windows: Any,
    *,
    instrument: InstrumentSource = "gaia",
    basis: BasisSource | None = None,
    plain_fit: bool | None = None,
    fit: str | Sequence[str] | None = None,
    memory: str | float = Options.memory,
    columns: Mapping[str, str] | None = None,
    pixel_scale: TablePath | None = None,
    native_rate: TablePath | None = None,
    output: Destination | None = None,
    progress: Progress | None = None,
) -> Basis:
    """Train a basis on windows, one entry for each `basis_group` of the instrument.

    Groups with too few windows keep the generic basis. Reserved windows are left out.

    Parameters
    ----------
    windows
        A path, a list of paths, or anything that `Calibrator.update` takes.
    basis : path or Basis, optional
        The generic basis to start from. By default the instrument's.
    instrument, memory, columns, pixel_scale, native_rate
        As for `Calibrator`.
    plain_fit, fit
        As for `run`.
    output : path, optional
        Also save the basis here.
    progress : callable, optional
        As for `run`.
    """
    if output is not None and os.fspath(output) == "-":
        raise UsageError("A basis goes to a file, such as trained.npz, and not to standard output.")
    sources, reading = find_sources(windows, columns), Reading(columns, pixel_scale, native_rate)
    check_outputs([output], [*sources, instrument, basis, *reading.files])
    changed = load_instrument(instrument).updated(instrument_changes({"plain_fit": plain_fit, "fit": fit}))
    trainer = Trainer(
        Telescope.load(changed, basis), reading, Options(memory=parse_size(memory)).shelf_bytes / 2
    )
    trainer.read(sources, stage(progress, "Reading windows", total_rows(sources) if progress else None))
    check_account(trainer.counts, trainer.intake.examples, names(sources))
    with single_threaded_blas:
        trained = trainer.train(stage(progress, "Training groups"))
    for name, count in trained.windows.items():
        verdict = f"trained on {count:,} windows" if count else "too few windows; kept the generic basis"
        log.info(f"{name}: {verdict}")
    result = Basis(trained.basis.entries)
    if output is not None:
        result.save(output)
        log.info(f"{output}: fingerprint {result.fingerprint}")
    return result
