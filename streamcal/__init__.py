"""Streaming calibration of drift-scan point spread functions.

The names below and those of `streamcal.simulate` are the public interface; no other module is.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from streamcal.archive.functions import replay
    from streamcal.bases.public import Basis
    from streamcal.diagnostics.functions import diagnose
    from streamcal.diagnostics.rho import rho_statistics
    from streamcal.errors import StreamcalError, StreamcalWarning
    from streamcal.images.extraction import Extraction, extract
    from streamcal.instrument import Instrument
    from streamcal.live.calibrator import Calibrator
    from streamcal.live.functions import run
    from streamcal.measure.functions import locate, predict
    from streamcal.measure.judging import Flags
    from streamcal.pages.report import report
    from streamcal.pipeline.functions import psf
    from streamcal.solution import Solution
    from streamcal.solving.accumulator import Accumulator
    from streamcal.store.public import Store
    from streamcal.training.functions import train

__version__ = "0.2.0"

__all__ = [
    "Accumulator",
    "Basis",
    "Calibrator",
    "Extraction",
    "Flags",
    "Instrument",
    "Solution",
    "Store",
    "StreamcalError",
    "StreamcalWarning",
    "diagnose",
    "extract",
    "locate",
    "predict",
    "psf",
    "replay",
    "report",
    "rho_statistics",
    "run",
    "train",
]

# Loaded on first use, so that `streamcal --help` need not wait for NumPy, SciPy and Arrow.
_HOMES = {
    "Accumulator": "solving.accumulator",
    "Basis": "bases.public",
    "Calibrator": "live.calibrator",
    "Extraction": "images.extraction",
    "Flags": "measure.judging",
    "Instrument": "instrument",
    "Solution": "solution",
    "Store": "store.public",
    "StreamcalError": "errors",
    "StreamcalWarning": "errors",
    "diagnose": "diagnostics.functions",
    "extract": "images.extraction",
    "locate": "measure.functions",
    "predict": "measure.functions",
    "psf": "pipeline.functions",
    "replay": "archive.functions",
    "report": "pages.report",
    "rho_statistics": "diagnostics.rho",
    "run": "live.functions",
    "train": "training.functions",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'streamcal' has no attribute {name!r}")
    return getattr(importlib.import_module(f"streamcal.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
