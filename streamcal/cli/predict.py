"""`streamcal predict`."""

from typing import Any

import click

from streamcal.cli import console, shared


@click.command("predict")
@shared.inputs
@click.option("--store", metavar="DIR", required=True, help="The calibration to use.")
@shared.output
@click.option("--errors", is_flag=True, help="Add `model_error`, each sample's standard error.")
@shared.reading_options
def command(inputs: tuple[str, ...], store: str, output: str, errors: bool, **values: Any) -> None:
    """Add `model` to each window: the profile of unit flux at its time, laid out as `samples`.

    \b
    Example:
      streamcal predict windows.parquet --store cal -o modelled.parquet
    """
    from streamcal.measure.files import pass_through
    from streamcal.measure.matching import Matcher
    from streamcal.measure.predicting import Predictor

    predictor = Predictor(Matcher(store, "predict", reading := shared.reading(values)), errors)
    with console.bars() as progress:
        pass_through(predictor, inputs, output, reading, (), progress)
