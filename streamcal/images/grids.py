"""Tiles of an image, and smooth surfaces over it, so that few arrays need be as large as it is."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamcal.arrays import Array, Floats

_FILLED_CELLS = 8
Box = tuple[slice, slice]
Mapper = Callable[..., Iterator[Any]]  # `map`, or that of a pool of threads


def edges(length: int, step: int) -> Array:
    """Of equal parts, none longer than `step`."""
    return np.linspace(0, length, math.ceil(length / step) + 1).round().astype(int)


def tiles(shape: tuple[int, ...], side: int, margin: int) -> Iterator[tuple[Box, Box]]:
    """Each tile with its margin, and the tile's own part of that."""
    spans = (
        [
            (
                slice(first := max(low - margin, 0), min(high + margin, length)),
                slice(low - first, high - first),
            )
            for low, high in itertools.pairwise(edges(length, side).tolist())
        ]
        for length in shape
    )
    for (rows, own_rows), (columns, own_columns) in itertools.product(*spans):
        yield (rows, columns), (own_rows, own_columns)


def grown(mask: Array, steps: int = 1) -> Array:
    """Dilated along its last two axes, by a square of 2 × steps + 1. It wraps round at their ends."""
    flat = mask.ravel()
    for stride in (1, mask.shape[-1]) * steps:
        before, flat = flat, flat.copy()
        flat[stride:] |= before[:-stride]
        flat[:-stride] |= before[stride:]
    return flat.reshape(mask.shape)


@dataclass(frozen=True)
class Surface:
    """`values` belong to equal cells that cover `shape`. Between their centres it is a cubic."""

    values: Floats
    shape: tuple[int, ...]

    @classmethod
    def through(
        cls, values: Floats, usable: Array, shape: tuple[int, ...], may_stand_out: bool = False
    ) -> "Surface":
        """Fills the cells that are not `usable` from their neighbours, and takes out those that stand out."""
        values, known = np.where(usable, values, 0.0), usable
        for step in itertools.count():
            if known.all() or not known.any():
                break
            if step == _FILLED_CELLS:  # deep in a hole any value will do, and a step costs a whole pass
                values = np.where(known, values, np.median(values[known]))
                break
            total, count = _neighbourhoods(np.pad([values, known], ((0,), (1,), (1,)))).sum(axis=0)
            values, known = np.where(known, values, total / np.maximum(count, 1)), count > 0
        if min(values.shape) >= 3 and not may_stand_out:
            # A median alone would flatten the top of a vignetted sky.
            around = _neighbourhoods(_extended(values, 1))
            bends = np.abs(around[[1, 3]] + around[[7, 5]] - 2 * values)[:, 1:-1, 1:-1].ravel()
            median, typical = np.sort(around, axis=0)[4], np.sort(bends)[len(bends) // 2]
            values = np.where(np.abs(values - median) > 3 * typical, median, values)
        return cls(values, shape)

    def over(self, box: Box) -> Array:
        (rows, row_span), (columns, column_span) = (
            _matrix(length, n_cells, *part.indices(length)[:2])
            for length, n_cells, part in zip(self.shape, self.values.shape, box, strict=True)
        )
        return np.asarray(rows @ (_extended(self.values, 2)[row_span, column_span].astype("f4") @ columns.T))

    def at(self, rows: Array, columns: Array) -> Floats:
        first_row, down = _taps(self.shape[0], len(self.values), rows)
        first_column, across = _taps(self.shape[1], self.values.shape[1], columns)
        blocks = np.lib.stride_tricks.sliding_window_view(_extended(self.values, 2), (4, 4))
        return np.asarray(np.einsum("ni,nij,nj->n", down, blocks[first_row, first_column], across))

    def nearest(self, rows: Array, columns: Array) -> Floats:
        """The values of the cells that these pixels lie in."""
        n_rows, n_columns = self.values.shape
        return np.asarray(self.values[rows * n_rows // self.shape[0], columns * n_columns // self.shape[1]])


def _taps(length: int, n_cells: int, pixels: Array) -> tuple[Array, Floats]:
    """The first of four cells, as extended by two, and their Catmull-Rom weights."""
    first, t = np.divmod((np.clip(pixels, 0, length - 1) + 0.5) * n_cells / length + 0.5, 1)
    weights = [((2 - t) * t - 1) * t, (3 * t - 5) * t * t + 2, ((4 - 3 * t) * t + 1) * t, (t - 1) * t * t]
    return first.astype(int), np.column_stack(weights) / 2


@functools.lru_cache(maxsize=64)
def _matrix(length: int, n_cells: int, start: int, stop: int) -> tuple[Array, slice]:
    """From some of the extended cells to the pixels from `start` to `stop`."""
    first, weights = _taps(length, n_cells, np.arange(start, stop))
    matrix = np.zeros((stop - start, first[-1] - first[0] + 4), np.float32)
    np.put_along_axis(matrix, (first - first[0])[:, None] + np.arange(4), weights, axis=1)
    return matrix, slice(first[0], first[-1] + 4)


def _extended(values: Floats, count: int) -> Floats:
    """By as many cells on each side, going on with the slope."""
    for _ in range(2):
        steps = np.arange(1, count + 1)[:, None]
        low, high = values[0] - values[min(1, len(values) - 1)], values[-1] - values[-min(2, len(values))]
        values = np.concatenate([values[0] + steps[::-1] * low, values, values[-1] + steps * high]).T
    return values


def _neighbourhoods(padded: Floats) -> Floats:
    n_rows, n_columns = padded.shape[-2:]
    return np.array(
        [padded[..., i : n_rows - 2 + i, j : n_columns - 2 + j] for i in range(3) for j in range(3)]
    )
