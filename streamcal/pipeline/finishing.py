"""Bring a folder's stores, files and reports up to its record."""

import functools
import itertools
import math
import warnings
from dataclasses import replace
from typing import Any

import pyarrow as pa

from streamcal.choice.fitting import Map
from streamcal.errors import StreamcalError, StreamcalWarning
from streamcal.exports.fits import encode_image
from streamcal.exports.grid import Axis, fixed_values, image_axes, make_grid
from streamcal.exports.psfex import encode_psfex, fit_polynomial
from streamcal.live.calibrator import Calibrator
from streamcal.model.estimate import model_of
from streamcal.outputs import save
from streamcal.pipeline.record import SOURCES, WINDOWS, Entry, Record
from streamcal.progress import Advance, Progress
from streamcal.solution import Solution
from streamcal.store.reader import Reader

_FRAMES_A_COMMIT = 32
_MOST_MISFIT = 0.05
_POOR_FITS = {
    "brightness": "Bright and faint stars differ, as on a detector that is not linear: the PSF is an average "
    "of theirs. Lower --saturation.",
    "mixture": "Over a third of the stars are unlike the rest. Look at the report; --fwhm or --catalogue "
    "picks the right ones.",
}
_POOR_MOSAIC = "Under a colour mosaic, each star's own colour changes its pixels. No one PSF follows that."
_POOR_FIT = (
    "Its stars differ from one another in a way that their positions do not explain. Look at the report."
)


def calibrate(record: Record, number: int, threads: int, advance: Advance) -> None:
    """The store's position counts the frames that it has taken."""
    entries, path = record.of_store(number), record.path("cal", number)
    if all(entry.fit for entry in entries):
        return
    taken = Reader(path).position or 0
    if not isinstance(taken, int) or taken > len(entries):
        raise StreamcalError(f"{path} has taken windows from elsewhere, and cannot go on. Use a new folder.")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", StreamcalWarning)  # each frame's own doubts say it better
        with Calibrator(store=path, fold="condensed", threads=threads, memory="256MB") as calibrator:
            for start in range(taken, len(entries), _FRAMES_A_COMMIT):
                some = entries[start : start + _FRAMES_A_COMMIT]
                calibrator.update(windows_of(record, some), position=start + len(some))
                advance(len(some))


def windows_of(record: Record, entries: list[Entry]) -> pa.RecordBatchReader:
    batches = record.rows(WINDOWS, entries)
    first = next(batches)
    return pa.RecordBatchReader.from_batches(first.schema, itertools.chain([first], batches))


def solution_of(reader: Reader, entry: Entry) -> Solution:
    """The store holds a unit's last interval open, but an image is whole and its solution final."""
    solution = reader.solution(entry.unit, entry.time)
    if solution is None or not solution.start <= entry.time < solution.stop:
        raise StreamcalError(f"{reader.path} has lost the solution for {entry.image}. Use a new folder.")
    return replace(solution, provisional=False)


def export(record: Record, number: int, spread: Map, advance: Advance) -> None:
    """Write the files that are missing."""
    entries = [
        entry
        for entry in record.of_store(number)
        if entry.fit is None or not all((record.folder / name).exists() for name in entry.files)
    ]
    reader = Reader(record.path("cal", number))
    for start in range(0, len(entries), _FRAMES_A_COMMIT):
        pairs = [(entry, solution_of(reader, entry)) for entry in entries[start : start + _FRAMES_A_COMMIT]]
        for _ in spread(functools.partial(_write, record), pairs):
            advance(1)


def draw(record: Record, number: int, progress: Progress | None) -> None:
    from streamcal.pages.report import report

    entries, path = record.of_store(number), record.path("report.html", number)
    listed = entries + record.of_store(0) * (number == 1)  # those without stars, too
    if record.reported[number - 1] != len(listed) or not path.exists():
        newest = {entry.unit: entry for entry in entries}
        sources = pa.concat_tables(
            pa.Table.from_batches([batch]).append_column("unit", pa.repeat(unit, batch.num_rows))
            for unit, entry in newest.items()
            for batch in record.rows(SOURCES, [entry])
        )
        page = report(
            record.path("cal", number),
            windows_of(record, entries),
            sources=sources,
            images=record.frames(listed),
            progress=progress,
        )
        save(path, page.encode())
        record.reported[number - 1] = len(listed)


def _write(record: Record, pair: tuple[Entry, Solution]) -> None:
    entry, solution = pair
    fixed = fixed_values(solution, {}, None)
    polynomial = fit_polynomial(solution, fixed, (), entry.scan)
    places = model_of(solution).dependences[:2]
    grid = make_grid(
        solution, image_axes(solution, entry.scan) or [Axis(one.name, 2) for one in places], entry.scan
    )
    save(record.folder / entry.files[0], encode_psfex(solution, polynomial, None))
    save(
        record.folder / entry.files[1],
        encode_image(solution, min(polynomial.oversample, 4), fixed, grid, entry.scan),
    )
    if entry.fit is None:
        entry.doubts += _doubts(solution, entry.misfit or 0) + polynomial.doubts()
    fit: dict[str, Any] = {name: getattr(solution, name) for name in ("n_used", "status", "poor_fit")}
    entry.fit = fit | {"fwhm": polynomial.fwhm if math.isfinite(polynomial.fwhm) else None}


def _doubts(solution: Solution, unseen_misfit: float) -> list[str]:
    doubts = []
    if solution.status == "failed":
        doubts.append("The fit failed, so its files hold only the mean profile. Look at the image's pixels.")
    elif solution.status == "weak":
        doubts.append(
            f"The PSF is weak: {solution.n_used} star{'s' * (solution.n_used != 1)} cannot pin it down "
            "over the whole field. Lower --min-snr, or take a longer exposure."
        )
    if solution.poor_fit:
        cause = _POOR_FITS.get(
            solution.poor_fit, _POOR_MOSAIC if model_of(solution).spec.mosaic else _POOR_FIT
        )
        doubts.append(f"The fit is poor, with a misfit of {solution.misfit or 0:.1%}. {cause}")
    elif unseen_misfit > _MOST_MISFIT:
        doubts.append(
            f"Stars that took no part in the fit differ from it by {unseen_misfit:.1%} beyond their noise. "
            "Look at the report."
        )
    return doubts
