"""Savings at start-up that only the owner of the whole process may make."""

import atexit
import gc
import os
import sys
from collections.abc import Sequence

_LIGHT = {"-h", "--help", "--version", "instrument"}


class _NoPandas:
    def find_spec(self, name: str, *_: object) -> None:
        if name == "pandas":
            raise ModuleNotFoundError(name)


def prepare(arguments: Sequence[str]) -> None:
    if not arguments or _LIGHT.intersection(arguments):
        return
    # All our work holds BLAS to one thread, so its pool would be started for nothing.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Importing makes many objects and no garbage, and nothing needs collecting as the process ends.
    gc.disable()
    atexit.register(gc.freeze)
    sys.meta_path.insert(0, finder := _NoPandas())
    try:
        import pyarrow
        import scipy.linalg  # noqa: F401

        if arguments[0] != "status":  # which computes nothing
            import pyarrow.compute

        # pyarrow imports pandas, once, just to ask whether a value is a Series. A command never has one.
        pyarrow.scalar(0)
    finally:
        sys.meta_path.remove(finder)
        gc.freeze()
        gc.enable()
