"""Run tasks on this machine's threads or on a Dask cluster."""

import contextlib
import functools
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, CancelledError, Executor, Future, ThreadPoolExecutor, wait
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from streamcal.archive.scratch import Workspace, using
from streamcal.errors import StreamcalError, import_extra
from streamcal.process import single_threaded_blas
from streamcal.progress import log

_POLL_SECONDS = 0.1
_CONNECT_SECONDS = 10
_CENSUS_SECONDS = 5
# Enough waiting tasks that an adaptive cluster sees a reason to grow.
_LEAST_CLUSTER_WIDTH = 16


@dataclass(frozen=True)
class Task:
    """`function(space, *arguments)` makes `output` and returns an amount of progress, never any data."""

    function: Callable[..., int]
    arguments: tuple[Any, ...]
    output: Path


# Stages of tasks. The next stage is asked for when all of the last one is done.
Chain = Iterator[list[Task]]


@dataclass
class _Active:
    chain: Chain
    ready: deque[Task] = field(default_factory=deque)
    n_running: int = 0


@dataclass(frozen=True)
class Pool:
    """`width` gives the number of tasks to keep under way."""

    executor: Executor
    width: Callable[[], int]

    def run(self, space: Workspace, chains: Iterable[Chain]) -> Iterator[int]:
        """Yields the progress of each task, and a zero whenever there has been none for a while.

        A chain is begun only when the earlier ones cannot fill the pool. So the partials in scratch, and the
        tasks that a scheduler holds, are those of a few units and not of the whole focal plane.
        """
        waiting, active = iter(chains), list[_Active]()
        running: dict[Future[int], _Active] = {}
        while True:
            while len(running) < self.width() and (entry := _next_ready(active, waiting)):
                running[self.executor.submit(_perform, space, entry.ready.popleft())] = entry
                entry.n_running += 1
            if not running:
                return
            done, _ = wait(running, _POLL_SECONDS, FIRST_COMPLETED)
            for future in done:
                running.pop(future).n_running -= 1
            yield sum(future.result() for future in done)


def _next_ready(active: list[_Active], waiting: Iterator[Chain]) -> _Active | None:
    place = 0
    while True:
        if place == len(active):
            if (chain := next(waiting, None)) is None:
                return None
            active.append(_Active(chain))
        entry = active[place]
        if entry.ready:
            return entry
        if entry.n_running:
            place += 1
        elif (stage := next(entry.chain, None)) is None:
            del active[place]
        else:
            entry.ready.extend(stage)


def _perform(space: Workspace, task: Task) -> int:
    space.check()
    with using(space.folder), single_threaded_blas:
        # A worker may have died between finishing this and saying so.
        return 0 if task.output.exists() else space.patiently(task.function, space, *task.arguments)


@contextlib.contextmanager
def threads(count: int) -> Iterator[Pool]:
    executor = ThreadPoolExecutor(count, "streamcal")
    try:
        yield Pool(executor, lambda: count)
    finally:
        executor.shutdown(cancel_futures=True)


@contextlib.contextmanager
def cluster(given: Any, resume: str = "Then run the same command again.") -> Iterator[Pool]:
    """From a Dask client, which is left open, or from a scheduler's address or a cluster.

    `resume` is the last sentence of an error: what becomes of the work so far.
    """
    distributed = import_extra("distributed", "dask")
    if is_borrowed := isinstance(given, distributed.Client):
        if given.status != "running":
            raise StreamcalError(f"The Dask client is {given.status}. Give one that is connected.")
        address = given.scheduler.address
    else:
        address = getattr(given, "scheduler_address", given)
    try:
        client = (
            given
            if is_borrowed
            else distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        )
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise StreamcalError(
            f"--scheduler {address}: no Dask scheduler answers ({error}). Give the address that the "
            "scheduler prints, such as tcp://10.0.0.5:8786, or leave the option out to work on this machine."
        ) from None

    @functools.lru_cache(maxsize=1)
    def census(period: float) -> int:
        return max(2 * int(sum(client.nthreads().values())), _LEAST_CLUSTER_WIDTH)

    try:
        if not client.nthreads():
            log.info(f"The scheduler at {address} has no workers yet. Waiting for some.")
        yield Pool(client.get_executor(pure=False), lambda: census(time.monotonic() // _CENSUS_SECONDS))
    except distributed.KilledWorker:
        raise StreamcalError(
            f"--scheduler {address}: one task has killed several workers. Give each about 400 MB, and 150 MB "
            f"more a thread, and check in their logs that streamcal is installed. {resume}"
        ) from None
    except ImportError as error:
        raise StreamcalError(
            f"--scheduler {address}: a worker cannot load its task ({error}). Install the same streamcal for "
            f"the scheduler and every worker. {resume}"
        ) from None
    except Exception as error:
        if isinstance(error, StreamcalError) or (
            client.status == "running" and not isinstance(error, CancelledError)
        ):
            raise
        raise StreamcalError(
            f"--scheduler {address}: the scheduler was lost, or cancelled the work. Start it again. {resume}"
        ) from None
    finally:
        if not is_borrowed:
            client.close()
