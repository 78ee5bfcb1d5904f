"""Run jobs on threads, and hand back their outcomes in the order in which they were given."""

from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait

from streamcal.live.filter import Filter, Job, Outcome
from streamcal.process import single_threaded_blas


class Workers:
    """Jobs of one unit finish in order; all else overlaps. So the thread count never shows in a result.

    A job that fails stays in line, with those that waited for it, and is tried again at the next call.
    """

    def __init__(self, threads: int) -> None:
        self._pool = ThreadPoolExecutor(threads, "streamcal") if threads > 1 else None
        self._depth = 2 * threads
        self._waiting: deque[tuple[Filter, Job]] = deque()
        self._started: deque[tuple[Filter, Job, Future[Outcome]]] = deque()

    def add(self, key: Filter, jobs: Iterable[Job]) -> None:
        self._waiting.extend((key, job) for job in jobs)

    def outcomes(self, finish: bool) -> Iterator[tuple[Filter, Outcome]]:
        """Start every job, and yield those that are done; with `finish`, wait for all."""
        while self._waiting or (self._started and (finish or self._started[0][2].done())):
            if self._pool is None:
                outcome = _run(self._waiting[0][1], None)
                yield self._waiting.popleft()[0], outcome
            elif self._waiting and len(self._started) < self._depth:
                key, job = self._waiting.popleft()
                earlier = (future for other, _, future in self._started if other.reducer is key.reducer)
                before = [None, *earlier][-1]
                self._started.append((key, job, self._pool.submit(_run, job, before)))
            else:
                yield self._collect()

    def close(self) -> None:
        if self._pool is not None:
            self._pool.shutdown(cancel_futures=True)

    def _collect(self) -> tuple[Filter, Outcome]:
        if (error := self._started[0][2].exception()) is None:
            key, _, future = self._started.popleft()
            return key, future.result()
        wait([future for _, _, future in self._started])
        failed = [(key, job) for key, job, future in self._started if future.exception()]
        self._waiting.extendleft(reversed(failed))
        self._started = deque(entry for entry in self._started if not entry[2].exception())
        raise error


def _run(job: Job, before: Future[Outcome] | None) -> Outcome:
    with single_threaded_blas:  # some libraries keep that setting for each thread
        take_in = job()
        if before is not None:
            before.result()
        return take_in()
