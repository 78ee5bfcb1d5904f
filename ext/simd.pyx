"""Chooses the vector instructions for this processor, and allocates memory that suits them."""

import math

import numpy as np

cdef extern from "simd_dispatch.h":
    int usable_kernels(const Kernels** out)

cdef const Kernels* usable[3]
cdef int n_usable = usable_kernels(usable)
cdef const Kernels* chosen = usable[n_usable - 1]


cdef const Kernels* kernels() noexcept nogil:
    return chosen


def instruction_sets():
    """The sets that this processor can run, slowest first. The last is the default."""
    return [usable[index].name.decode() for index in range(n_usable)]


def use_instruction_set(name):
    """For tests and benchmarks."""
    global chosen
    chosen = usable[<int>instruction_sets().index(name)]


cpdef zeros(shape):
    """A float64 array that starts on a cache line."""
    return aligned(np.zeros(math.prod(shape) + LANES), shape)


cdef empty(shape):
    """The same, not cleared."""
    return aligned(np.empty(math.prod(shape) + LANES), shape)


cdef aligned(memory, shape):
    start = -memory.__array_interface__["data"][0] // memory.itemsize % LANES
    return memory[start:start + memory.size - LANES].reshape(shape)


cdef int require(bint condition, str what) except -1:
    """Guards the unchecked loops against a caller's wrong shapes."""
    if not condition:
        raise ValueError(f"inconsistent arguments: {what}")
    return 0
