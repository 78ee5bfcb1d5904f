"""Options that several commands take, and their translation."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

import click

if TYPE_CHECKING:
    from streamcal.windows.reading import Reading

Values = dict[str, Any]
_Command = TypeVar("_Command", bound=Callable[..., Any])


def _together(*options: Callable[[Any], Any]) -> Callable[[_Command], _Command]:
    def decorate(command: _Command) -> _Command:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def _pairs(context: click.Context, parameter: click.Parameter, values: tuple[str, ...]) -> dict[str, str]:
    pairs = [value.partition("=") for value in values]
    for (ours, _, theirs), value in zip(pairs, values, strict=True):
        if not (ours.strip() and theirs):
            raise click.BadParameter(f"{value!r} is not of the form ours=theirs, such as time=obmt.")
    return {ours.strip(): theirs for ours, _, theirs in pairs}


def _size(context: click.Context, parameter: click.Parameter, value: str) -> float:
    from streamcal.errors import StreamcalError
    from streamcal.live.options import parse_size

    try:
        return parse_size(value)
    except StreamcalError as error:
        raise click.BadParameter(str(error)) from None


inputs = click.argument("inputs", metavar="INPUT...", nargs=-1, required=True)
output = click.option(
    "-o", "--output", metavar="OUT", required=True, help="Parquet or Arrow file; - for an Arrow stream."
)
table_output = click.option(
    "-o", "--output", metavar="OUT", required=True, help="A .csv or .parquet file; - for CSV."
)
column_option = click.option(
    "--column",
    "columns",
    metavar="OURS=THEIRS",
    multiple=True,
    callback=_pairs,
    help="Read a column under another name.",
)
reading_options = _together(
    column_option,
    click.option(
        "--pixel-scale", metavar="FILE", help="From `streamcal pixel-scale`, for input with eta_dot."
    ),
    click.option(
        "--native-rate", metavar="FILE", help="From `streamcal native-rate`, for input with zeta_dot."
    ),
)
instrument_option = click.option(
    "--instrument", metavar="NAME|FILE", default="gaia", show_default=True, help="A built-in, or a TOML file."
)
telescope_options = _together(
    click.option(
        "--instrument",
        metavar="NAME|FILE",
        help="gaia, sdss, … or a TOML file.  [default: the store's, or gaia]",
    ),
    click.option(
        "--basis", metavar="FILE", help="From `streamcal basis`.  [default: the store's, or the instrument's]"
    ),
)
threads_option = click.option(
    "--threads",
    type=click.IntRange(1, 1024),
    metavar="N",
    default=1,
    show_default=True,
    help="Results do not depend on it.",
)
memory_option = click.option(
    "--memory",
    metavar="SIZE",
    default="2GB",
    show_default=True,
    callback=_size,
    help="Spill to disk beyond this.",
)
fit_options = _together(
    click.option(
        "--plain-fit/--no-plain-fit",
        default=None,
        help="Take locations, fluxes and backgrounds as exact, as the paper does.  [default: off]",
    ),
    click.option(
        "--fit",
        type=click.Choice(["background", "none"]),
        help="Fit each window's background, for samples that still hold it.  [default: none]",
    ),
)
calibration_options = _together(
    click.option("--store", metavar="DIR", required=True, help="The folder for solutions and state."),
    telescope_options,
    threads_option,
    memory_option,
    click.option(
        "--fold",
        type=click.Choice(["householder", "condensed"]),
        default="householder",
        show_default=True,
        help="Condensed is faster, and falls back where it could lose digits.",
    ),
    click.option(
        "--keep-partials", is_flag=True, help="Keep each partial, for replays that need no windows."
    ),
    click.option(
        "--keep-covariance",
        type=click.IntRange(0),
        metavar="N",
        default=4,
        show_default=True,
        help="Keep the covariance of each unit's newest N solutions.",
    ),
    click.option(
        "--allow-overlap", is_flag=True, help="Take rows that come again and cannot be skipped, so twice."
    ),
    click.option("--rejects", metavar="OUT", help="Write the rejected rows, with a `reason` column."),
    click.option(
        "-o", "--output", metavar="OUT", help="Also write the solutions here; - for an Arrow stream."
    ),
    click.option(
        "--screening/--no-screening",
        default=None,
        help="Mask bad samples and reject bad windows.  [default: on]",
    ),
    click.option(
        "--error-floor",
        type=click.FloatRange(0, 1),
        metavar="SHARE",
        help="Add this share of a sample to its error.",
    ),
    click.option(
        "--cell-cap",
        type=click.IntRange(0),
        metavar="N",
        help="Thin to N windows a cell of the dependences and interval.",
    ),
    fit_options,
    click.option("--resets", metavar="FILE", help="A CSV table of further resets."),
    click.option(
        "--resets-matching",
        metavar="WORDS",
        default="",
        help="Only its rows that describe one of these, comma-separated.",
    ),
    click.option(
        "--reset-on-change/--no-reset-on-change",
        default=None,
        help="Reset a unit by itself when it flags a change.",
    ),
    click.option(
        "--trend/--no-trend", default=None, help="Fit a slope in time too, so as not to lag a drift."
    ),
    reading_options,
)


def reading(values: Values) -> "Reading":
    from streamcal.windows.reading import Reading

    return Reading(values["columns"], values["pixel_scale"], values["native_rate"])
