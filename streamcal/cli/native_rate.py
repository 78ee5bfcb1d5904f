"""`streamcal native-rate`."""

import click

from streamcal.cli import console, shared


@click.command("native-rate", context_settings={"show_default": True})
@shared.inputs
@shared.table_output
@shared.instrument_option
@shared.column_option
@click.option(
    "--by-mu/--no-by-mu",
    default=None,
    help="Fit a line in the CCD column, from four times the windows.  [default: the instrument's]",
)
def command(
    inputs: tuple[str, ...], output: str, instrument: str, columns: dict[str, str], by_mu: bool | None
) -> None:
    """Find the across-scan rate at which each device's images are sharpest.

    It takes the ungated 2D windows of INPUT, which need `zeta_dot` in mas/s: 1,000 or more for each device,
    over a whole revolution. Give the output to --native-rate.

    \b
    Example:
      streamcal simulate --units FOV1-ROW2-AF4-WC0-NOGATE --rates angular -o windows.parquet
      streamcal native-rate windows.parquet -o native.csv
    """
    from streamcal.auxiliary import NativeRates, write_table
    from streamcal.outputs import check_outputs
    from streamcal.process import single_threaded_blas
    from streamcal.windows import each_batch, find_sources, names

    sources = find_sources(inputs, columns)
    check_outputs([output], [*sources, instrument])
    rates = NativeRates(instrument, columns, by_mu)
    with console.bars() as progress, single_threaded_blas:
        for batch, origin, first_row in each_batch(sources, progress, "Reading windows"):
            rates.update(batch, origin, first_row)
        table = rates.table(names(sources))
    write_table(table, output)
    console.say(str(rates.counts))
    found, errors = (table[name].to_numpy() for name in ("native_rate", "error"))
    n_devices = len(table["device"].unique())
    console.say(
        f"{table['device'][0]}: {found[0]:+.4f} ± {errors[0]:.4f} pixel/s"
        if len(found) == 1
        else f"{table['device'][0] if n_devices == 1 else f'{n_devices:,} devices'}: {found.min():+.4f} to "
        f"{found.max():+.4f} pixel/s, with errors up to {errors.max():.4f}."
    )
