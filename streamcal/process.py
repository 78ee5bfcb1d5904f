"""Borrow settings of the whole process, and give them back."""

import contextlib
import functools
import itertools
import signal
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class _Blas:
    get_threads: Callable[[], int]
    set_threads: Callable[[int], object]
    per_thread: bool  # or else its setting is the whole process's


def _control(library: Any) -> _Blas:
    if library.internal_api == "openblas" and library.threading_layer != "openmp":
        # Its own function, since threadpoolctl from 3.8 obeys only the thread that made the first change,
        # and the last of our users to leave may be another.
        for prefix, suffix in itertools.product(("", "scipy_"), ("", "64_", "_64")):
            if function := getattr(library.dynlib, f"{prefix}openblas_set_num_threads{suffix}", None):
                return _Blas(library.get_num_threads, function, per_thread=False)
    # With MKL and OpenMP it depends on the version of threadpoolctl, so try it.
    before = library.get_num_threads()
    other = threading.Thread(target=library.set_num_threads, args=(1 if before > 1 else 2,))
    other.start()
    other.join()
    per_thread = library.get_num_threads() == before
    library.set_num_threads(before)
    return _Blas(library.get_num_threads, library.set_num_threads, per_thread)


class _Scope:
    """Limits some libraries from the first `enter` to the last `leave`."""

    def __init__(self) -> None:
        self._users = 0
        self._saved: list[tuple[_Blas, int]] = []

    def enter(self, libraries: list[_Blas]) -> None:
        if not self._users:
            self._saved = [(library, library.get_threads()) for library in libraries]
            for library in libraries:
                library.set_threads(1)
        self._users += 1

    def leave(self) -> None:
        self._users -= 1
        for library, count in () if self._users else self._saved:
            library.set_threads(count)


class _ThreadScope(_Scope, threading.local):
    pass


class _BlasLimit:
    """BLAS threads would fight ours for the cores. The last user to leave restores the host's setting."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._process, self._thread = _Scope(), _ThreadScope()

    @functools.cached_property
    def _libraries(self) -> list[_Blas]:
        import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be found)
        import threadpoolctl

        found = threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers
        return [_control(library) for library in found if library.get_num_threads()]

    def __enter__(self) -> None:
        with self._lock:
            self._process.enter([library for library in self._libraries if not library.per_thread])
            self._thread.enter([library for library in self._libraries if library.per_thread])

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._thread.leave()
            self._process.leave()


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
