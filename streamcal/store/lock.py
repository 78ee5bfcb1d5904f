"""One writer at a time."""

import contextlib
import fcntl
import os
import secrets
import socket
from pathlib import Path
from urllib.parse import quote

from streamcal.errors import StreamcalError
from streamcal.store.files import UNSUPPORTED

NAME = "lock"


class Lock:
    """By `flock`, which the kernel drops when its holder dies, so that it is never stale.

    Where the file system has none, a writer leaves a claim, `lock.PID.TOKEN.HOST`, and then looks for those
    of others. Of two that come together at least one sees the other, so they cannot both go on.
    """

    def __init__(self, folder: Path, name: Path) -> None:
        self._file = (folder / NAME).open("ab")
        self._claim: Path | None = None
        try:
            self._acquire(folder, name)
        except BaseException:
            self.release()
            raise

    def release(self) -> None:
        self._file.close()
        if self._claim is not None:
            with contextlib.suppress(OSError):
                self._claim.unlink()

    def _acquire(self, folder: Path, name: Path) -> None:
        here = quote(socket.gethostname(), safe="")
        try:
            fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise StreamcalError(
                f"{name} is locked: another run is writing to it. Wait, or use another store."
            ) from None
        except OSError as error:
            if error.errno not in UNSUPPORTED:
                raise
            self._claim = folder / f"{NAME}.{os.getpid()}.{secrets.token_hex(4)}.{here}"
            self._claim.touch(exist_ok=False)
        for claim in set(folder.glob(f"{NAME}.[0-9]*.*.*")) - {self._claim}:
            _, process, _, host = claim.name.split(".", 3)
            if host != here or not process.isdecimal() or _is_alive(int(process)):
                raise StreamcalError(
                    f"{name} is locked by process {process} on {host}. Its file system has no `flock` "
                    "(Lustre needs the mount option of that name), so a killed run leaves its claim behind. "
                    f"Wait, or if that process is gone, remove {name / claim.name}."
                )
            claim.unlink(missing_ok=True)


def _is_alive(process: int) -> bool:
    try:
        os.kill(process, 0)
    except (ProcessLookupError, OverflowError):
        return False
    except PermissionError:
        pass
    return True
