"""Durable writes, and the errors that a store's files give."""

import contextlib
import errno
import io
import os
import shutil
import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from streamcal.arrays import Array
from streamcal.errors import StreamcalError

# What a file system answers to a call that it does not offer.
UNSUPPORTED = (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP, errno.ENOLCK)


class DamagedStoreError(StreamcalError):
    def __init__(self, path: Path, what: object) -> None:
        super().__init__(
            f"{path}: the store is damaged ({what}). Restore it from a copy, or calibrate into a new store."
        )

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return StreamcalError, (str(self),)


@contextlib.contextmanager
def writing(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cure = (
            "its file system lacks a call that commits need, such as fsync or rename. Use another"
            if error.errno in UNSUPPORTED
            else "free some space or mend the permissions, then run the same command again"
        )
        raise StreamcalError(
            f"{folder}: cannot write ({error.strerror or error}). The last commit is whole; {cure}."
        ) from None


def write_file(path: Path, *parts: bytes | memoryview, durable: bool = True) -> None:
    """Write a new file, leaving nothing behind on failure."""
    try:
        with path.open("wb") as file:
            file.writelines(parts)
            if durable:
                file.flush()
                os.fsync(file.fileno())
    except BaseException:
        path.unlink(missing_ok=True)
        raise


def link_file(source: Path, target: Path) -> None:
    """Give a file that will never change a second name or, where links cannot reach, a copy."""
    try:
        os.link(source, target)
    except OSError:
        shutil.copyfile(source, target)


def sync(path: Path) -> None:
    """Make a file, or the names in a folder, survive a power cut."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        # Some network file systems cannot sync a folder, whose changes their server keeps anyway.
        if error.errno not in UNSUPPORTED or not path.is_dir():
            raise
    finally:
        os.close(descriptor)


def write_array(path: Path, array: Array) -> tuple[int, int]:
    """Write a .npy file, and return its size and CRC-32."""
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, np.lib.format.header_data_from_array_1_0(array))
    body = array.reshape(-1).view(np.uint8).data
    write_file(path, header.getvalue(), body, durable=False)
    return header.tell() + len(body), zlib.crc32(body, zlib.crc32(header.getvalue()))


def read_array(path: Path, crc32: int) -> Array:
    try:
        content = path.read_bytes()
    except OSError as error:
        raise DamagedStoreError(path, error.strerror) from None
    if zlib.crc32(content) != crc32:
        raise DamagedStoreError(path, "wrong checksum")
    file = io.BytesIO(content)
    np.lib.format.read_magic(file)
    shape, _, dtype = np.lib.format.read_array_header_1_0(file)
    return np.frombuffer(content, dtype, offset=file.tell()).reshape(shape)
