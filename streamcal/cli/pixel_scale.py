"""`streamcal pixel-scale`."""

import click

from streamcal.cli import console, shared


@click.command("pixel-scale", context_settings={"show_default": True})
@click.argument("source", metavar="INPUT", required=False)
@shared.table_output
@shared.instrument_option
@click.option(
    "--sm-factor", type=click.FloatRange(0.99, 1.01), default=1.0, help="SM's scale as a multiple of AF1's."
)
@click.option("--example", is_flag=True, help="Write a simulated INPUT that matches `streamcal simulate`.")
def command(source: str | None, output: str, instrument: str, sm_factor: float, example: bool) -> None:
    """Fit the along-scan pixel scale to the field angles of the gates' fiducial lines.

    INPUT is CSV or Parquet, with `device` (or `fov`, `row` and `strip`), `gate`, one of `eta_mas`, `eta_deg`
    and `eta_rad`, and optionally `time` and `mu`. Give the output to --pixel-scale.

    \b
    Example:
      streamcal pixel-scale --example -o lines.csv
      streamcal pixel-scale lines.csv -o scale.csv
    """
    if example == (source is not None):
        raise click.UsageError("Give either INPUT, or --example to write one.")
    from streamcal.auxiliary import pixel_scales, simulate_fiducial_lines, write_table
    from streamcal.outputs import check_outputs

    check_outputs([output], [source, instrument])
    if source is None:
        write_table(lines := simulate_fiducial_lines(), output)
        console.say(f"Simulated {lines.num_rows:,} fiducial lines of Gaia.")
        return
    table = pixel_scales(source, instrument, sm_factor=sm_factor)
    write_table(table, output)
    scales, errors = (table[name].to_numpy() for name in ("pixel_scale_mas", "error_mas"))
    console.say(
        f"{table.num_rows:,} scales for {len(table['device'].unique()):,} devices: {scales.min():.4f} to "
        f"{scales.max():.4f} mas a pixel, with errors up to {errors.max():.2g}."
    )
