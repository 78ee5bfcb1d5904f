"""`streamcal.report`."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

import pyarrow as pa

from streamcal.errors import StreamcalError, import_extra
from streamcal.instrument.rates import TablePath
from streamcal.outputs import check_outputs, save
from streamcal.process import single_threaded_blas
from streamcal.progress import Progress, log, stage
from streamcal.store.history import read_history
from streamcal.store.public import Store, reader_of
from streamcal.windows import find_sources, total_rows
from streamcal.windows.reading import Reading


def report(
    store: str | os.PathLike[str] | Store,
    windows: Any = None,
    *,
    output: str | os.PathLike[str] | None = None,
    units: str | Iterable[str] = (),
    sources: Any = None,
    images: Any = None,
    columns: Mapping[str, str] | None = None,
    pixel_scale: TablePath | None = None,
    native_rate: TablePath | None = None,
    progress: Progress | None = None,
) -> str:
    """Draw a store as one HTML page that needs no network, and return the page. Needs the extra `plot`.

    Parameters
    ----------
    store : path or Store
    windows : optional
        Paths or a table in memory. They add their residuals.
    output : path, optional
        Also write the page here.
    units : pattern or patterns, optional
        The units to show in detail. By default the busiest and the worst.
    sources : table, optional
        An image's detections, with `unit`, `flux`, `fwhm` and `verdict`, to draw size against brightness.
    images : table, optional
        The `frames()` of `psf`, to list each image with its doubts.
    columns, pixel_scale, native_rate
        As for `Calibrator`.
    progress : callable, optional
        Called with the stage's name, the amount done and the total, if that is known.
    """
    import_extra("matplotlib", "plot")
    from streamcal.pages.page import Page
    from streamcal.pages.sample import Sampler

    opened, reading = reader_of(store), Reading(columns, pixel_scale, native_rate)
    detections = _checked(sources, "sources", ("unit", "flux", "fwhm", "verdict"))
    listed = _checked(images, "images", ("name", "status", "n_used", "fwhm", "misfit", "chi2", "doubts"))
    inputs = [] if windows is None else find_sources(windows, columns)
    check_outputs([output], [*inputs, *reading.files])
    with single_threaded_blas:
        page = Page(opened, read_history(opened, stage(progress, "Reading intervals", len(opened.numbers))))
        sampler = Sampler(opened, inputs, reading, stage(progress, "Reading windows", total_rows(inputs)))
        names = page.choose([units] if isinstance(units, str) else list(units), sampler.first_units)
        residuals = sampler.residuals(names) if inputs else None
        advance = stage(progress, "Drawing units", len(names))
        for name in names:
            page.draw(name, residuals, detections)
            advance(1)
        content = page.render(listed).encode(errors="replace")
    if output is not None:
        save(output, content)
        log.info(f"Wrote {output}: {len(content) / 1e6:.1f} MB, with {len(names)} of the units in detail.")
    return content.decode()


def _checked(given: Any, argument: str, columns: Iterable[str]) -> pa.Table | None:
    if given is None:
        return None
    table = pa.table(given)
    if missing := [name for name in columns if name not in table.column_names]:
        raise StreamcalError(f"`{argument}` has no column `{missing[0]}`. Give the table that `psf` makes.")
    return table
