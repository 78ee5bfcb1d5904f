"""`streamcal simulate`."""

from collections.abc import Callable
from typing import Any

import click


class _Span(click.ParamType):  # type: ignore[type-arg]
    name = "A:B"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            low, high = map(float, value.split(":"))
        except ValueError:
            self.fail(f"{value!r} is not two numbers with a colon between them.", param, ctx)
        if not -1e9 <= low < high <= 1e9:
            self.fail(
                f"in {value!r}, the first number must be below the second, and both finite.", param, ctx
            )
        return low, high


def _effect(name: str, text: str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """An option for a number in `Effects`, which holds its default and its limits."""
    return click.option(name, type=float, metavar="X", help=text)


@click.command("simulate", context_settings={"show_default": True})
@click.option("-o", "--output", required=True, metavar="OUT", help="Parquet or Arrow file; - for a stream.")
@click.option("--instrument", default="gaia", help="A built-in Gaia, or a TOML file that extends one.")
@click.option(
    "--units", metavar="GLOB", multiple=True, default=["FOV1-ROW2-AF4-WC1"], help="May be repeated."
)
@click.option("--revolutions", type=_Span(), default="4400:4404", help="From A up to B.")
@click.option("--windows", type=click.IntRange(1, 10**9), default=1000, help="For each unit and revolution.")
@click.option("--seed", type=click.IntRange(min=0), default=0, help="Of the stars and noise, not the optics.")
@click.option("--truth", is_flag=True, help="Add the noise-free profile `truth`, and `spoilt`.")
@click.option("--reserved", type=click.FloatRange(0, 1), default=0.0, help="Fraction marked `reserved`.")
@click.option("--magnitudes", type=_Span(), help="Range of G.  [default: by gate and window class]")
@click.option("--noise/--no-noise", default=True, help="Poisson and read noise.")
@_effect("--evolution", "Drift of the wavefront, nm rms a revolution.  [default: 0.02]")
@_effect("--corner", "Strength of the corner effect.  [default: 1]")
@_effect("--refocus-at", "Revolution of a refocus that the instrument does not list.")
@_effect("--refocus-nm", "Its size, nm rms.  [default: 15]")
@_effect("--ac-rate-scale", "Factor on the scanning law's AC rates.  [default: 1]")
@_effect("--native-ac-rate", "AC rate without smear, pixel/s.  [default: 0]")
@_effect("--pixel-scale-mas", "True AL pixel scale.  [default: each telescope's own]")
@click.option(
    "--rates",
    type=click.Choice(["relative", "angular", "both"]),
    default="relative",
    help="Write al_rate and ac_rate, or eta_dot and zeta_dot, or all four.",
)
@_effect("--brighter-fatter", "Strength; 1 lowers a bright LSF's peak by 1 %.  [default: 0]")
@_effect("--cti", "Strength; 1 trails up to 1 % of the charge.  [default: 0]")
@_effect("--ac-location", "Strength of a 1D profile's dependence on source_ac.  [default: 0]")
@_effect("--spoilt", "Fraction of windows with a cosmic ray or a companion.  [default: 0]")
@_effect("--pairs", "Fraction of stars that are pairs, 0.3 to 1 pixel apart.  [default: 0]")
@_effect("--location-error", "Rms error of source_al and source_ac, pixels.  [default: 0]")
@_effect("--flux-error", "Rms error of flux, as a share of it.  [default: 0]")
@_effect("--background-left", "Background left in, electrons a sample.  [default: 0]")
@_effect("--background-error", "Its rms scatter between windows.  [default: 0]")
@click.option("--noisy-variance", is_flag=True, help="Add a `variance` made from the noisy samples.")
@click.option("--omit", metavar="COLUMN", multiple=True, help="Leave this column out. May be repeated.")
def command(
    output: str,
    instrument: str,
    units: tuple[str, ...],
    revolutions: tuple[float, float],
    windows: int,
    seed: int,
    truth: bool,
    reserved: float,
    **settings: Any,
) -> None:
    """Draw star windows from simulated Gaia optics, in order of time.

    \b
    Examples:
      streamcal simulate --units 'FOV1-ROW2-AF4-*' --windows 500 --truth -o windows.parquet
      streamcal simulate --revolutions 4400:4410 -o - | streamcal run - --store cal
    """
    from streamcal.errors import StreamcalError
    from streamcal.outputs import check_outputs
    from streamcal.process import single_threaded_blas
    from streamcal.simulate import Effects, simulate
    from streamcal.windows import TableWriter

    check_outputs([output], [instrument])
    try:
        effects = Effects(**{name: value for name, value in settings.items() if value is not None})
    except StreamcalError as error:
        raise click.UsageError(str(error)) from None
    batches = simulate(
        instrument,
        units=units,
        revolutions=revolutions,
        windows=windows,
        seed=seed,
        truth=truth,
        reserved=reserved,
        effects=effects,
    )
    count = 0
    # The matrices are small, and idle BLAS threads would spin on cores that the pipe's reader needs.
    with single_threaded_blas, TableWriter(output) as writer:
        for batch in batches:
            writer.write(batch)
            count += batch.num_rows
    click.echo(f"Simulated {count:,} windows.", err=True)
