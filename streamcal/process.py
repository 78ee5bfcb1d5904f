"""Borrow settings of the whole process, and give them back."""

import contextlib
import functools
import signal
import threading
from collections.abc import Iterator
from typing import Any


class _BlasLimit:
    """BLAS threads would fight ours for the cores. The last user to leave restores the host's setting."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0

    @functools.cached_property
    def _controller(self) -> Any:
        import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be found)
        import threadpoolctl

        return threadpoolctl.ThreadpoolController().select(user_api="blas")

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limits = self._controller.limit(limits=1)
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limits.restore_original_limits()


single_threaded_blas = _BlasLimit()


@contextlib.contextmanager
def held_signals(*numbers: int) -> Iterator[list[int]]:
    """Note these signals in a list, in place of acting on them. Off the main thread none arrives anyway."""
    caught: list[int] = []
    if threading.current_thread() is not threading.main_thread():
        yield caught
        return
    handlers = {number: signal.getsignal(number) for number in numbers}
    # None is a handler that was not set from Python, and could not be put back.
    handlers = {number: handler for number, handler in handlers.items() if handler is not None}
    for number in handlers:
        signal.signal(number, lambda number, _: caught.append(number))
    try:
        yield caught
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)


@contextlib.contextmanager
def uninterrupted() -> Iterator[None]:
    """Put Ctrl-C off until the end of the block, so that it cannot land between two halves of a change."""
    caught: list[int] = []
    try:
        with held_signals(signal.SIGINT) as caught:
            yield
    finally:
        if caught:
            signal.raise_signal(signal.SIGINT)
