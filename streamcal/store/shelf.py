"""Large immutable arrays that move to disk when memory is short.

Spilling and checkpointing are the same act: an array is written once, under a name of its own. A checkpoint
is then just a list of names, and costs only what has changed since the last.
"""

import contextlib
import itertools
import mmap
import os
import secrets
import shutil
import tempfile
import threading
import weakref
from collections import OrderedDict
from pathlib import Path
from typing import Any

import numpy as np

from streamcal.arrays import Array
from streamcal.store.files import read_array, sync, write_array, writing

# Long-lived arrays among short-lived ones leave holes in the heap, which grew to two thirds of a full shelf.
# So beyond this much, each large array gets pages of its own.
_HEAP_BYTES, _LEAST_MAPPED_BYTES = 2**25, 2**16


class Item:
    """An array on a shelf. Its memory and its file go when the last reference does, unless it is pinned."""

    __slots__ = ("__weakref__", "_array", "_key", "_shelf", "crc32", "name", "pinned", "size")

    def __init__(self, shelf: "Shelf", key: int, array: Array | None) -> None:
        self._shelf, self._key, self._array = shelf, key, array
        self.name: str | None = None
        self.size = self.crc32 = 0
        self.pinned = False  # a commit on disk may refer to its file

    @property
    def in_memory(self) -> bool:
        return self._array is not None

    def load(self) -> Array:
        """The array, read-only."""
        if (array := self._array) is not None:
            return array
        assert self.name is not None
        return read_array(self._shelf.folder / self.name, self.crc32)

    def __del__(self) -> None:
        self._shelf._forget(self)


class Shelf:
    """Keeps at most `budget` bytes in memory once trimmed. Without a folder, it spills to a temporary one."""

    def __init__(self, budget: float, folder: Path | None = None) -> None:
        self.budget = budget
        self._folder = folder
        self._resident: OrderedDict[int, weakref.ref[Item]] = OrderedDict()
        self._bytes = 0
        self._keys = itertools.count()
        self._lock = threading.RLock()
        self._process = os.getpid()

    @property
    def folder(self) -> Path:
        if self._folder is None:
            self._folder = Path(tempfile.mkdtemp(prefix="streamcal-"))
            weakref.finalize(self, shutil.rmtree, self._folder, ignore_errors=True)
        return self._folder

    def put(self, array: Array) -> Item:
        """Take over an array that nobody will change. Never touches the disk, and so never fails."""
        if self._bytes > _HEAP_BYTES and array.nbytes >= _LEAST_MAPPED_BYTES:
            array = _mapped_copy(array)
        elif array.base is not None or not array.flags.c_contiguous:
            array = np.array(array, order="C")  # a view would keep the whole of its base alive, uncounted
        array.flags.writeable = False
        item = Item(self, next(self._keys), array)
        with self._lock:
            self._resident[item._key] = weakref.ref(item)
            self._bytes += array.nbytes
        return item

    def trim(self) -> None:
        """Spill the oldest arrays until the rest fit the budget."""
        while self._bytes > self.budget:
            with self._lock:
                oldest = next(iter(self._resident.values()), None)
            if oldest is None or (item := oldest()) is None:
                return
            self._write(item)
            self._evict(item)

    def pin(self, item: Item) -> dict[str, Any]:
        """Make an item durable, and return the reference that `adopt` takes."""
        if not item.pinned:
            with writing(self.folder):
                sync(self.folder / self._write(item))
            item.pinned = True
        return {"file": item.name, "bytes": item.size, "crc32": item.crc32}

    def adopt(self, reference: dict[str, Any]) -> Item:
        item = Item(self, next(self._keys), None)
        item.pinned = True
        item.name, item.size, item.crc32 = (
            Path(reference["file"]).name,
            reference["bytes"],
            reference["crc32"],
        )
        return item

    def _write(self, item: Item) -> str:
        if item.name is None:
            name = f"{secrets.token_hex(10)}.npy"
            with writing(self.folder):
                item.size, item.crc32 = write_array(self.folder / name, item.load())
            item.name = name
        return item.name

    def _evict(self, item: Item) -> None:
        with self._lock:
            if item._array is not None:
                self._bytes -= item._array.nbytes
                item._array = None
                del self._resident[item._key]

    def _forget(self, item: Item) -> None:
        self._evict(item)
        # A forked child holds copies of the items, but the files are the parent's.
        if item.name is not None and not item.pinned and os.getpid() == self._process:
            with contextlib.suppress(OSError):
                (self.folder / item.name).unlink()


def _mapped_copy(array: Array) -> Array:
    pages = mmap.mmap(-1, array.nbytes, mmap.MAP_PRIVATE | getattr(mmap, "MAP_POPULATE", 0))
    copy = np.frombuffer(pages, array.dtype).reshape(array.shape)
    copy[...] = array
    return copy
