"""The folder through which a replay's tasks talk, and from which an interrupted replay resumes.

spool/              what came through a pipe
DIGEST/             of the inputs and the settings
  attempt-TOKEN/    unfinished outputs; each is renamed into its place below once it is whole
  runs/N/           the windows of one share of the input, by unit
  work/UNIT/        a unit's windows in time order, and their partials
  solved/UNIT/      a unit's solutions
"""

import contextlib
import errno
import functools
import hashlib
import json
import secrets
import shutil
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from streamcal.archive.patience import patiently, refresh
from streamcal.archive.settings import BASIS_FILE, SETTINGS_FILE, Settings
from streamcal.arrays import Floats
from streamcal.bases import basis_bytes
from streamcal.errors import StreamcalError
from streamcal.store.files import sync
from streamcal.store.partials import unit_key

# Raise it when the layout or the meaning of a scratch file changes, so that old ones are not resumed from.
_FORMAT = b"2"
# The underscore makes a search for input pass over it.
_NAME = "_replay"

_T = TypeVar("_T")


@dataclass(frozen=True)
class Workspace:
    """One attempt's view of the scratch folder. It is all that a task needs, and small enough to send."""

    folder: Path
    attempt: Path
    patience_seconds: float

    @property
    def settings(self) -> Settings:
        return _settings(self.attempt)

    def runs(self, number: int) -> Path:
        return self.folder / "runs" / str(number)

    def work(self, unit: str) -> Path:
        return self.folder / "work" / unit_key(unit)

    def solved(self, unit: str) -> Path:
        return self.folder / "solved" / unit_key(unit)

    def check(self) -> None:
        """Raise if the attempt is over. This is how a task, on whatever machine, learns to stop."""
        if self.attempt.is_dir():
            return
        refresh(self.attempt)
        if not self.attempt.is_dir():
            raise StreamcalError(
                f"A worker cannot find {self.attempt}. The scratch folder must stay in place, and every "
                "worker must see it under this path: give --scratch a folder on a shared file system."
            )

    def patiently(self, read: Callable[..., _T], *arguments: Any) -> _T:
        """Call a function that reads what tasks have made, and again if that is not yet visible here."""
        return patiently(lambda: read(*arguments), self.patience_seconds, self.check)

    def temporary(self) -> Path:
        return self.attempt / secrets.token_hex(8)

    @contextlib.contextmanager
    def building(self, target: Path) -> Iterator[Path]:
        """Yields an empty folder that becomes `target`, whole, when the block ends."""
        (folder := self.temporary()).mkdir()
        yield folder
        for path in [*folder.iterdir(), folder]:
            sync(path)
        try:
            folder.rename(target)
        except OSError as error:
            # A cluster may run a task twice. Both results are the same, so the first stands.
            if error.errno not in (errno.ENOTEMPTY, errno.EEXIST):
                raise

    def write(self, target: Path, content: bytes) -> None:
        (path := self.temporary()).write_bytes(content)
        sync(path)
        path.replace(target)

    def discard(self, folder: Path) -> None:
        with contextlib.suppress(FileNotFoundError):
            shutil.rmtree(folder.rename(self.temporary()), ignore_errors=True)


@functools.lru_cache(maxsize=2)
def _settings(attempt: Path) -> Settings:
    return Settings.load(attempt)


class Scratch:
    """A store's scratch folder. The store's lock keeps a second replay out of it."""

    def __init__(self, store: Path, parent: Path | None) -> None:
        self.root = store.absolute() / _NAME
        if parent is not None:
            _remove(self.root)
            # A folder of our own, since the user's may hold other things, and other stores' scratch.
            self.root = (
                parent.absolute() / f"{_NAME}-{hashlib.sha256(bytes(store.resolve())).hexdigest()[:12]}"
            )
        self.spool = self.root / "spool"
        self.resumed = False
        with using(self.root):
            _remove(self.spool)
            self.spool.mkdir(parents=True)

    def begin(self, settings: Settings, stamps: Iterable[object], patience_seconds: float) -> Workspace:
        """Keep what an earlier attempt with these settings and inputs finished, and remove all else."""
        digest = hashlib.sha256(_FORMAT + (encoded := settings.encode()))
        for stamp in stamps:
            digest.update(ascii(stamp).encode())
        folder = self.root / digest.hexdigest()[:20]
        space = Workspace(folder, folder / f"attempt-{secrets.token_hex(8)}", patience_seconds)
        with using(self.root):
            self.resumed = any(folder.glob("runs/*")) or any(folder.glob("solved/*"))
            for stale in [*self.root.iterdir(), *folder.glob("attempt-*")]:
                if stale not in (folder, self.spool):
                    _remove(stale)
            for needed in (space.attempt, folder / "runs", folder / "work", folder / "solved"):
                needed.mkdir(parents=True, exist_ok=True)
            (space.attempt / SETTINGS_FILE).write_bytes(encoded)
            (space.attempt / BASIS_FILE).write_bytes(basis_bytes(settings.telescope.basis))
        return space

    def end(self) -> None:
        """Stop the tasks that are under way, and keep only what they finished."""
        for folder in [self.spool, *self.root.glob("*/attempt-*")]:
            _remove(folder)
        with contextlib.suppress(OSError):
            self.root.rmdir()

    def remove(self) -> None:
        for folder in list(self.root.iterdir()):
            _remove(folder)
        self.end()


def _remove(folder: Path) -> None:
    # Renamed first: a folder that a crash left half removed must not pass for finished work.
    with contextlib.suppress(OSError):
        shutil.rmtree(
            folder.rename(folder.with_name(f"{folder.name}.{secrets.token_hex(4)}")), ignore_errors=True
        )


@contextlib.contextmanager
def using(folder: Path) -> Iterator[None]:
    try:
        yield
    except BrokenPipeError:
        raise  # of the output, not of the scratch folder
    except OSError as error:
        raise StreamcalError(
            f"{error.filename or folder}: the replay's scratch failed ({error.strerror or error}). Free some "
            f"space or mend the permissions and run the same command to resume; or remove {folder}, or give "
            "another --scratch, to start again."
        ) from None


def read_json(path: Path) -> Any:
    try:
        return json.loads(path.read_bytes())
    except ValueError:
        raise OSError(None, "it is damaged", path) from None


def read_rows(path: Path, width: int, first: int, count: int) -> Floats:
    """(count, width) from a file of bare float64, starting at its number `first`."""
    values = np.fromfile(path, np.float64, count * width, offset=8 * first)
    if len(values) != count * width:
        raise OSError(None, "it is cut short", path)
    return values.reshape(count, width)
