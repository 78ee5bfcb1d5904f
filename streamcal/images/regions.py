"""Every source with its verdict, as a region file for DS9."""

import os
import re
from types import TracebackType
from typing import Self

from streamcal.errors import StreamcalError
from streamcal.images.frames import Frame
from streamcal.outputs import save

_COLOURS = {
    "star": "green",
    "faint": "blue",
    "cosmic ray": "magenta",
    "hot pixel": "magenta",
    "saturated": "red",
}


class RegionFile:
    """A context manager. It also writes the file when no star was found, which is when it is most wanted."""

    def __init__(self, path: str | os.PathLike[str] | None, n_images: int) -> None:
        self._path, self._has_tags = path, n_images > 1
        self._parts: list[bytes] = []

    def add(self, frame: Frame) -> Frame:
        if self._path is not None:
            # Braces and line ends would let a file's name end its tag.
            name = re.sub(r"[{};\x00-\x1f]", "_", frame.image.name)
            tag = f" tag={{{name}}}" if self._has_tags else ""
            columns = (frame.sources[key].to_pylist() for key in ("x", "y", "fwhm", "verdict"))
            lines = (
                f"circle({x + 1:.2f},{y + 1:.2f},{1.5 * fwhm if fwhm > 2 else 3:.1f}) "
                f"# color={_COLOURS.get(verdict, 'yellow')} text={{{verdict}}} tag={{{verdict}}}{tag}\n"
                for x, y, fwhm, verdict in zip(*columns, strict=True)
            )
            self._parts.append("".join(lines).encode(errors="replace"))
        return frame

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        if self._path is not None and self._parts and (error is None or isinstance(error, StreamcalError)):
            save(self._path, b"".join([b"# Region file format: DS9 version 4.1\nimage\n", *self._parts]))
