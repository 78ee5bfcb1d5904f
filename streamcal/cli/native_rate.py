"""`streamcal native-rate`."""

import click

from streamcal.cli import console, shared


@click.command("native-rate", context_settings={"show_default": True})
@shared.inputs
@click.option("-o", "--output", metavar="OUT", required=True, help="A .csv or .parquet file; - for CSV.")
@click.option("--instrument", metavar="NAME|FILE", default="gaia", help="A built-in, or a TOML file.")
@shared.column_option
def command(inputs: tuple[str, ...], output: str, instrument: str, columns: dict[str, str]) -> None:
    """Find the across-scan rate at which each device's images are sharpest.

    It takes the ungated 2D windows of INPUT, which need `zeta_dot` in mas/s: 1,000 or more for each device,
    over a whole revolution. Give the output to --native-rate.

    \b
    Example:
      streamcal simulate --units FOV1-ROW2-AF4-WC0-NOGATE --rates angular -o windows.parquet
      streamcal native-rate windows.parquet -o native.csv
    """
    from streamcal.auxiliary import NativeRates, write_table
    from streamcal.process import single_threaded_blas
    from streamcal.windows import find_sources

    rates, sources = NativeRates(instrument, columns), find_sources(inputs)
    with single_threaded_blas:
        with console.progress("Reading", console.total_rows(sources)) as advance:
            for source in sources:
                first_row = 0
                for batch in source.batches():
                    rates.update(batch, source.name, first_row)
                    first_row += batch.num_rows
                    advance(batch.num_rows)
        table = rates.table(console.names(sources))
    write_table(table, output)
    console.say(console.account(rates.counts))
    found, errors = (table[name].to_numpy() for name in ("native_rate", "error"))
    console.say(
        f"{table['device'][0]}: {found[0]:+.4f} ± {errors[0]:.4f} pixel/s"
        if len(found) == 1
        else f"{len(found):,} devices: {found.min():+.4f} to {found.max():+.4f} pixel/s, with errors up to "
        f"{errors.max():.4f}."
    )
