"""What `psf` returns."""

import os
import statistics
from pathlib import Path
from typing import Any

import pyarrow as pa

from streamcal.errors import StreamcalError
from streamcal.instrument.schema import suggestion
from streamcal.pipeline.finishing import solution_of, windows_of
from streamcal.pipeline.record import SOURCES, Entry, Record
from streamcal.solution import Solution
from streamcal.store.public import Store
from streamcal.store.reader import Reader


class Results:
    """The PSFs in a folder, those of earlier runs included.

    Attributes
    ----------
    path : Path
        The folder. If `psf` was given none, it is a temporary one that goes when this object does.
    """

    def __init__(self, record: Record) -> None:
        self._record, self.path = record, record.folder

    def __repr__(self) -> str:
        return summary(self._record.entries)

    @property
    def store(self) -> Store:
        """`cal`, which serves all images unless `frames` names another."""
        return Store(self._record.path("cal"))

    def frames(self) -> pa.Table:
        """One row an image or chip. `chi2` and `misfit` are cross-validated, and `fwhm` is at the centre."""
        return self._record.frames(self._record.entries)

    def solution(self, image: str | os.PathLike[str] | int | None = None) -> Solution:
        """For a file's name, or a `name`, `image` or row of `frames`. Leave it out if there is only one."""
        entry = self._find(image)
        if not entry.store:
            raise StreamcalError(f"{entry.image} has no PSF. {' '.join(entry.doubts)}")
        return solution_of(Reader(self._record.path("cal", entry.store)), entry)

    def sources(self) -> pa.Table:
        """Every detection, with its `flux` and `fwhm`. The `verdict` of the chosen ones is `star`."""
        return pa.Table.from_batches(self._record.rows(SOURCES, self._record.entries))

    def diagnostics(self) -> pa.Table:
        """As `streamcal.diagnose` gives them, for the stars of every image."""
        from streamcal.diagnostics.functions import diagnose

        record = self._record
        return pa.concat_tables(
            (
                diagnose(record.path("cal", number), windows_of(record, record.of_store(number)))
                for number in range(1, len(record.stores) + 1)
            ),
            promote_options="default",
        )

    def _find(self, image: str | os.PathLike[str] | int | None) -> Entry:
        entries = self._record.entries
        if isinstance(image, int):
            return entries[image]
        if image is None:
            found = [entry for entry in entries if entry.store]
        else:
            text = os.fspath(image)
            found = [entry for entry in entries if text in (entry.name, entry.image)]
            found = found or [entry for entry in entries if Path(text).name == Path(entry.image).name]
        found = list({entry.image: entry for entry in found}.values())  # of a file that changed, the newest
        if len(found) != 1:
            hint = suggestion(os.fspath(image or ""), [entry.name for entry in found or entries])
            raise StreamcalError(f"{self.path} has {len(found) or 'no'} such images. Name one. {hint}")
        return found[0]


def summary(entries: list[Entry]) -> str:
    fits: list[dict[str, Any]] = [
        entry.fit | {"chi2": entry.chi2, "misfit": entry.misfit} for entry in entries if entry.fit
    ]

    def span(name: str, form: str) -> str:
        if not (values := [fit[name] for fit in fits if fit[name] is not None]):
            return "unknown"
        low, middle, high = (
            format(value, form) for value in (min(values), statistics.median(values), max(values))
        )
        return middle if low == high else f"{middle} ({low} to {high})"

    images = f"{len(fits):,} of {len(entries):,} images" if len(entries) > 1 else "1 image"
    return (
        f"{sum(fit['n_used'] for fit in fits):,} stars used, in {images}. "
        f"FWHM {span('fwhm', '.2f')} pixels.\n"
        f"Cross-validated: misfit beyond noise {span('misfit', '.1%')}, χ²/dof {span('chi2', '.2f')}."
    )
