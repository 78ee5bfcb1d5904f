"""`streamcal.replay`."""

import math
import os
import signal
import time
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from streamcal.archive import driver
from streamcal.archive.selection import Selection
from streamcal.errors import StreamcalError, StreamcalWarning, UsageError
from streamcal.instrument.rates import TablePath
from streamcal.live.arguments import Arguments, Published
from streamcal.live.intake import check_account
from streamcal.live.options import Options
from streamcal.outputs import Destination
from streamcal.progress import Progress, log
from streamcal.store.counts import Counts
from streamcal.telescope import BasisSource, InstrumentSource
from streamcal.windows import find_sources, names

_Folder = str | os.PathLike[str]
# These act on windows, and a partial has been made already.
_WINDOW_OPTIONS = (
    "rejects",
    "screening",
    "error_floor",
    "cell_cap",
    "plain_fit",
    "fit",
    "columns",
    "pixel_scale",
    "native_rate",
)


def replay(
    inputs: Any,
    store: _Folder,
    *,
    start: float | None = None,
    stop: float | None = None,
    units: str | Sequence[str] = (),
    time_constant: float | str | None = None,
    partials_from: _Folder | None = None,
    client: Any = None,
    scheduler: str | None = None,
    scratch: _Folder | None = None,
    instrument: InstrumentSource | None = None,
    basis: BasisSource | None = None,
    threads: int = Options.threads,
    memory: str | float = Options.memory,
    fold: str = Options.fold,
    keep_partials: bool = False,
    keep_covariance: int = Options.keep_covariance,
    rejects: Destination | None = None,
    output: Destination | None = None,
    screening: bool | None = None,
    error_floor: float | None = None,
    cell_cap: int | None = None,
    plain_fit: bool | None = None,
    fit: str | Sequence[str] | None = None,
    resets: TablePath | None = None,
    resets_matching: str | Sequence[str] = (),
    reset_on_change: bool | None = None,
    trend: bool | None = None,
    columns: Mapping[str, str] | None = None,
    pixel_scale: TablePath | None = None,
    native_rate: TablePath | None = None,
    allow_overlap: bool = False,
    progress: Progress | None = None,
) -> Counts:
    """Recalibrate past intervals, each from the windows before it and after it.

    The keywords are the options of `streamcal replay`. After an interruption, the same call resumes.

    Parameters
    ----------
    inputs
        As for `run`, but in any order. With None, the kept partials of the store are filtered again.
    start, stop : float, optional
        The command's `--from` and `--to`.
    time_constant : float or "auto", optional
        For this replay only. With "auto" each unit gets the one with which its intervals predict one another
        best; `replay.time_constants` in the store's manifest lists them.
    client : dask.distributed.Client or str, optional
        A client, which is left open, or the address of a scheduler, which `scheduler` takes too. Without
        one, the work is done here, on `threads`.
    progress : callable, optional
        As for `run`.

    Returns
    -------
    Counts
        Of the selected rows.
    """
    given, began = dict(locals()), time.monotonic()
    selection = Selection(
        -math.inf if start is None else start,
        math.inf if stop is None else stop,
        [units] if isinstance(units, str) else units,
    )
    sources = find_sources(inputs)
    if inputs is not None and not sources:
        raise UsageError("`inputs` is empty. Give windows, or None to filter the kept partials again.")
    _check_usage(given, selection, bool(sources))
    arguments = Arguments.checked(given, sources)
    order = driver.Order(
        Path(store),
        sources,
        arguments.request,
        arguments.options,
        arguments.reading,
        selection,
        time_constant,
        None if partials_from is None else Path(partials_from),
        scheduler if client is None else client,
        None if scratch is None else Path(scratch),
        rejects,
        allow_overlap,
    )
    try:
        with Published.to(output) as published:
            outcome = driver.replay(order, progress, published.add)
    except driver.Stopped as stopped:
        message = f"Stopped by {stopped.signal.name}. Finished work is kept, and the same command resumes."
        log.info(message)
        signal.raise_signal(stopped.signal)
        raise StreamcalError(message) from None

    counts, selected = outcome.counts, outcome.selection.describe()
    origin = names(sources) if sources else str(partials_from or store)
    log.info(f"{counts}; {time.monotonic() - began:.1f} s")
    if str(published):
        log.info(f"Two-sided solutions{selected} in {store}: {published}")
    if outcome.poor_fit is not None:
        warnings.warn(outcome.poor_fit, StreamcalWarning, stacklevel=2)
    if sources and selected and not counts.read:
        raise StreamcalError(f"{origin} has no windows{selected}. Check --from, --to and --units.")
    if sources:
        check_account(counts, outcome.examples, origin)
    elif not counts.used:
        raise StreamcalError(f"{origin}: no kept partial{selected} could be used. Give the windows as INPUT.")
    return counts


def _check_usage(given: Mapping[str, Any], selection: Selection, has_windows: bool) -> None:
    if not selection.start < selection.stop:
        raise UsageError("--from and --to must be numbers that rise, as in --from 4400 --to 4404.")
    if isinstance(constant := given["time_constant"], str) and constant != "auto":
        raise UsageError(f'`time_constant` is {constant!r}, but must be a number or "auto".')
    if given["client"] is not None and given["scheduler"] is not None:
        raise UsageError("Give either `client` or `scheduler`, not both.")
    if has_windows and given["partials_from"]:
        raise UsageError("Give either INPUT or --partials-from, not both.")
    for name in () if has_windows else _WINDOW_OPTIONS:
        if given[name] not in (None, {}):
            flag = "--column" if name == "columns" else f"--{name.replace('_', '-')}"
            raise UsageError(f"{flag} acts on windows, not on kept partials. Give an INPUT.")
