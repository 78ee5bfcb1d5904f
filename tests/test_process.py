import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest
import threadpoolctl

import streamcal
from streamcal import process
from tests.helpers import LSF, calibrate, simulated


def overlap(call, look):
    """`call` on two threads, of which the first to enter is the first to leave. What each then sees."""
    inside, leave = ([threading.Event(), threading.Event()] for _ in range(2))

    def pause(turn):
        inside[turn].set()
        assert leave[turn].wait(60)

    with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
        calls = []
        for turn, pool in enumerate((first, second)):
            calls.append(pool.submit(call, lambda turn=turn: pause(turn)))
            assert inside[turn].wait(60)
        for turn in range(2):
            leave[turn].set()
            calls[turn].result()
        return [first.submit(look).result(), second.submit(look).result()]


def test_overlapping_predicts_give_the_host_its_blas_threads_back(tmp_path):
    calibrate(table := simulated(LSF, 20, (4400, 4401)), store=tmp_path)
    libraries = threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers
    before, during = [library.get_num_threads() for library in libraries], []

    def counts():
        return {library.get_num_threads() for library in libraries}

    def set_from_a_passing_thread(numbers):
        with ThreadPoolExecutor(1) as pool:
            pool.submit(lambda: [one.set_num_threads(n) for one, n in zip(libraries, numbers, strict=True)])

    def windows(pause):
        pause()
        during.append(counts())
        yield table

    set_from_a_passing_thread([2] * len(libraries))
    try:
        assert overlap(lambda pause: streamcal.predict(windows(pause), tmp_path), counts) == [{2}, {2}]
        assert during == [{1}, {1}]
    finally:
        set_from_a_passing_thread(before)


@pytest.mark.parametrize("setting", [threading.local, SimpleNamespace])
def test_so_does_a_blas_of_another_kind_whatever_the_scope_of_its_setting(setting):
    state, limit, during = setting(), process._BlasLimit(), []
    library = SimpleNamespace(
        internal_api="mkl",
        get_num_threads=lambda: getattr(state, "count", 8),
        set_num_threads=lambda count: setattr(state, "count", count),
    )
    limit._libraries = [process._control(library)]

    def call(pause):
        with limit:
            pause()
            during.append(library.get_num_threads())

    assert overlap(call, library.get_num_threads) == [8, 8] and during == [1, 1]
