"""The loop that `predict` and `locate` share."""

from typing import TYPE_CHECKING

from streamcal.cli import console
from streamcal.errors import StreamcalError

if TYPE_CHECKING:
    from streamcal.measure.locating import Locator
    from streamcal.measure.predicting import Predictor


def pass_through(measure: "Predictor | Locator", inputs: tuple[str, ...], output: str, label: str) -> None:
    from streamcal.process import single_threaded_blas
    from streamcal.windows import TableWriter, find_sources

    sources, matcher = find_sources(inputs), measure.matcher
    with (
        TableWriter(output, mixed=len(sources) > 1) as writer,
        console.progress(label, console.total_rows(sources)) as advance,
        single_threaded_blas,
    ):
        for source in sources:
            rows_before = matcher.n_rows
            for batch in source.batches():
                writer.write(measure(batch, source.name, matcher.n_rows - rows_before))
                advance(batch.num_rows)
    if matcher.n_rows and matcher.skipped.total() == matcher.n_rows:
        raise StreamcalError(f"{console.names(sources)}: {matcher.complaint()}")
    console.say(matcher.complaint() if matcher.skipped else f"{matcher.n_rows:,} rows written.")
