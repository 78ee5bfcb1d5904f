"""`streamcal.psf`."""

import contextlib
import os
import shutil
import tempfile
import warnings
import weakref
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TYPE_CHECKING, Any

from streamcal.errors import StreamcalError, StreamcalWarning, UsageError, import_extra
from streamcal.progress import Progress

if TYPE_CHECKING:
    from streamcal.pipeline.results import Results


def psf(
    images: Any,
    output: str | os.PathLike[str] | None = None,
    *,
    colour: str | None = None,
    report: bool | None = None,
    regions: str | os.PathLike[str] | None = None,
    threads: int = 1,
    scheduler: str | None = None,
    client: Any = None,
    progress: Progress | None = None,
    **options: Any,
) -> "Results":
    """Find the stars of images, choose a model by cross-validation, and calibrate each image's PSF.

    Parameters
    ----------
    images
        As for `extract`. Every chip of a file is taken, unless `hdu` picks some.
    output : path, optional
        The folder for the results. One that has some already gains those of the new images.
    colour : str, optional
        A column of `catalogue`, on which the PSF may depend linearly.
    report : bool, optional
        Whether to write report.html. By default, if there is an `output` and the extra `plot` is installed.
    regions : path, optional
        Also write the new images' sources with their verdicts, for DS9.
    threads, scheduler, client, progress
        As for `extract`. The results do not depend on them.
    **options
        The options of `extract` that say how to read images and choose stars, from `instrument` to `seed`.

    Returns
    -------
    Results
        With `solution(image)`, `store`, and the tables `frames()`, `sources()` and `diagnostics()`.
    """
    import_extra("astropy", "fits")
    from streamcal.pipeline.results import Results
    from streamcal.pipeline.steps import Job

    if colour is not None and options.get("catalogue") is None:
        raise UsageError("--colour names a column of --catalogue. Give that too.")
    if not (isinstance(threads, int) and threads >= 1):
        raise UsageError(f"threads is {threads!r}. Give a whole number from 1.")
    if report:
        import_extra("matplotlib", "plot")
    elif report is None:
        report = output is not None and _can_draw()
    folder = Path(tempfile.mkdtemp(prefix="streamcal-") if output is None else output)
    with contextlib.ExitStack() as stack:
        if output is None:
            stack.enter_context(_removed_on_failure(folder))
        spread = map if threads == 1 else stack.enter_context(_pool(threads)).map
        job = Job(folder, colour, regions, threads, scheduler or client, spread, progress)
        results = Results(job.run(images, options, report))
    if output is None:
        weakref.finalize(results, shutil.rmtree, folder, ignore_errors=True)
    return results


def _can_draw() -> bool:
    try:
        import_extra("matplotlib", "plot")
    except StreamcalError as error:
        warnings.warn(f"No report is written. {error}", StreamcalWarning, stacklevel=3)
        return False
    return True


@contextlib.contextmanager
def _pool(threads: int) -> Iterator[ThreadPoolExecutor]:
    executor = ThreadPoolExecutor(threads, "streamcal")
    try:
        yield executor
    finally:
        executor.shutdown(cancel_futures=True)


@contextlib.contextmanager
def _removed_on_failure(folder: Path) -> Iterator[None]:
    try:
        yield
    except BaseException:
        shutil.rmtree(folder, ignore_errors=True)
        raise
