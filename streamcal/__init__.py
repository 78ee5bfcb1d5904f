"""Streaming calibration of drift-scan point spread functions.

The names below and those of `streamcal.simulate` are the public interface; no other module is.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from streamcal.errors import StreamcalError, StreamcalWarning
    from streamcal.live.calibrator import Calibrator
    from streamcal.measure.functions import locate, predict
    from streamcal.measure.locating import Flags
    from streamcal.solution import Solution
    from streamcal.solving.accumulator import Accumulator
    from streamcal.store.public import Store

__version__ = "0.1.0"

__all__ = [
    "Accumulator",
    "Calibrator",
    "Flags",
    "Solution",
    "Store",
    "StreamcalError",
    "StreamcalWarning",
    "locate",
    "predict",
]

# Loaded on first use, so that `streamcal --help` need not wait for NumPy, SciPy and Arrow.
_HOMES = {
    "Accumulator": "solving.accumulator",
    "Calibrator": "live.calibrator",
    "Flags": "measure.locating",
    "Solution": "solution",
    "Store": "store.public",
    "StreamcalError": "errors",
    "StreamcalWarning": "errors",
    "locate": "measure.functions",
    "predict": "measure.functions",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'streamcal' has no attribute {name!r}")
    return getattr(importlib.import_module(f"streamcal.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
