"""The `streamcal` command. One module a command, loaded when it is called, so that help is instant."""

import importlib
import os
import sys
import warnings
from typing import Any

import click

from streamcal import __version__
from streamcal.cli import console, start
from streamcal.errors import StreamcalError, StreamcalWarning, UsageError

_COMMANDS = {
    "psf": "From images to their PSFs, with nothing to configure.",
    "demo": "Simulate, train, calibrate, locate and report, in one go.",
    "simulate": "Draw windows from simulated optics.",
    "extract": "Cut star windows out of FITS images.",
    "run": "Calibrate a stream of windows.",
    "replay": "Recalibrate past intervals, looking both ways in time.",
    "predict": "Add the calibrated profile to each window.",
    "locate": "Fit each window's location and flux.",
    "status": "Show what a store holds.",
    "report": "Draw a store as one HTML page.",
    "export": "Write a solution as a FITS image or a table.",
    "basis": "Build or train a basis.",
    "instrument": "Print a built-in instrument, to copy and edit.",
    "pixel-scale": "Calibrate the along-scan pixel scale.",
    "native-rate": "Calibrate the native across-scan rate.",
}


class _Commands(click.Group):
    def __call__(self, *arguments: Any, **options: Any) -> Any:
        if not arguments and options.keys() <= {"prog_name"}:  # as the program, and not from within another
            start.prepare(sys.argv[1:])
        return super().__call__(*arguments, **options)

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        command: click.Command = importlib.import_module(f"{__name__}.{cmd_name.replace('-', '_')}").command
        return command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(list(_COMMANDS.items()))

    def invoke(self, ctx: click.Context) -> Any:
        with warnings.catch_warnings(), console.notes():
            warnings.simplefilter("always", StreamcalWarning)
            warnings.showwarning = _show_warning
            try:
                return super().invoke(ctx)
            except UsageError as error:
                raise click.UsageError(str(error)) from None
            except StreamcalError as error:
                raise click.ClickException(str(error)) from None
            except BrokenPipeError:
                # Python flushes standard output once more on leaving, which would fail again.
                os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
                raise click.ClickException(
                    "The reader of the output closed the pipe before the end."
                ) from None
            except OSError as error:
                place = f"{error.filename}: " if error.filename else ""
                raise click.ClickException(
                    f"{place}{error.strerror or error}. Check the path, its permissions and the free space."
                ) from None
            except MemoryError:
                raise click.ClickException("Out of memory. Lower --memory or --threads.") from None


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    console.say(f"Warning: {message}")


@click.group(
    cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100}
)
@click.version_option(__version__, prog_name="streamcal")
def main() -> None:
    """Calibrate the point spread function of a drift-scan telescope from a stream of star windows.

    \b
    Example:
      streamcal simulate --revolutions 4400:4404 -o - | streamcal run - --store cal
    """
