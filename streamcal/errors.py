"""The one exception and the one warning that users are meant to see."""

import importlib
from types import ModuleType


class StreamcalError(ValueError):
    """Bad input or a failed run. The message says where, what, and what to do."""


class UsageError(StreamcalError):
    """Arguments that clash, found before any work. A command leaves with status 2."""


class StreamcalWarning(UserWarning):
    """The work went on, but the result may not be what was wanted."""


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise StreamcalError(
            f"This needs {module.partition('.')[0]}, which comes with the extra `{extra}`.\n"
            f"In the streamcal checkout, run: pip install '.[{extra}]'   "
            f"(from a package index: pip install 'streamcal-psf[{extra}]')"
        ) from error
