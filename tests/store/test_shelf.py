import mmap

import numpy as np

from streamcal.store import shelf


def test_a_full_shelf_keeps_large_arrays_out_of_the_heap_and_spills_them_whole(monkeypatch, tmp_path):
    monkeypatch.setattr(shelf, "_HEAP_BYTES", 100_000)
    own = shelf.Shelf(500_000, tmp_path)
    arrays = [np.random.default_rng(seed).normal(size=(200, 200))[:, ::2] for seed in range(6)]
    items = [own.put(array) for array in arrays]
    assert items[0].load().base is None
    assert isinstance(items[-1].load().base.base.obj, mmap.mmap)
    own.trim()
    assert [item.in_memory for item in items] == [False] * 3 + [True] * 3
    for item, array in zip(items, arrays, strict=True):
        assert np.array_equal(item.load(), array) and not item.load().flags.writeable
