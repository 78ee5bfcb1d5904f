"""`predict` and `locate` from files to a file."""

from collections.abc import Iterable, Sequence

from streamcal.errors import StreamcalError
from streamcal.measure.locating import Locator
from streamcal.measure.predicting import Predictor
from streamcal.outputs import check_outputs
from streamcal.process import single_threaded_blas
from streamcal.progress import Progress, log
from streamcal.windows import TableWriter, each_batch, find_sources, names
from streamcal.windows.reading import Reading
from streamcal.windows.sources import FileSource


def pass_through(
    measure: Predictor | Locator,
    inputs: Sequence[str],
    output: str,
    reading: Reading,
    also_read: Iterable[object],
    progress: Progress | None,
) -> None:
    sources, matcher = find_sources(inputs, reading.columns), measure.matcher
    # Every row and column is kept, so one file may be updated in place, though not through a descriptor.
    in_place = len(sources) == 1 and output != "-" and not output.startswith(("/dev/fd/", "/dev/stdout"))
    in_place &= all(isinstance(source, FileSource) and source.is_writable_format for source in sources)
    check_outputs([output], [*(() if in_place else sources), *reading.files, *also_read])
    with TableWriter(output, mixed=len(sources) > 1) as writer, single_threaded_blas:
        for batch, origin, first_row in each_batch(sources, progress, measure.stage):
            writer.write(measure(batch, origin, first_row))
    if matcher.n_rows and matcher.skipped.total() == matcher.n_rows:
        raise StreamcalError(f"{names(sources)}: {matcher.complaint()}")
    log.info(matcher.complaint() if matcher.skipped else f"{matcher.n_rows:,} rows written.")
