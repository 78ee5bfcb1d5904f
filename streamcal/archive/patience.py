"""Read what another machine has just written.

NFS remembers for up to a minute that a name did not exist, and what a folder held. So a replay never takes a
file's absence, or a listing, for proof that there is nothing to read: it goes by what the tasks report, and
waits for the files.
"""

import contextlib
import errno
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

CLUSTER_SECONDS = 70.0
LOCAL_SECONDS = 2.0
_MOST_FILES = 256

_T = TypeVar("_T")


def patiently(read: Callable[[], _T], seconds: float, check: Callable[[], None]) -> _T:
    """Call `read` again while a file is missing, but at most so long for each. `check` may raise to stop."""
    awaited: set[Path] = set()
    while True:
        try:
            return read()
        except Exception as error:
            if (missing := _missing_file(error)) is None:
                raise
            if missing not in awaited and len(awaited) < _MOST_FILES:
                awaited.add(missing)
                deadline, pause = time.monotonic() + seconds, 0.005
            elif time.monotonic() > deadline:
                raise
        check()
        time.sleep(pause)
        pause = min(2 * pause, 1)
        refresh(missing)


def refresh(path: Path) -> None:
    """Opening a folder makes NFS ask the server whether it has changed, and if so drop what it remembers."""
    for folder in reversed(path.parents):
        with contextlib.suppress(OSError), os.scandir(folder) as entries:
            next(entries, None)


def names_in(folder: Path) -> set[str]:
    """To learn what is done. Unlike asking for each name, it leaves no memory of those that are missing."""
    return {entry.name for entry in folder.iterdir()}


def _missing_file(error: BaseException | None) -> Path | None:
    while error is not None:
        if isinstance(error, OSError) and error.errno in (errno.ENOENT, errno.ESTALE):
            return Path(error.filename or ".")
        error = error.__context__
    return None
