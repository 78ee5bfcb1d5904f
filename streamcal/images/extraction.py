"""The public `extract`, and what it returns."""

import contextlib
import math
import os
import tempfile
import threading
import tomllib
import warnings
import weakref
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from streamcal.errors import StreamcalError, StreamcalWarning, UsageError, import_extra
from streamcal.instrument import Instrument
from streamcal.outputs import check_outputs, save
from streamcal.progress import Progress, stage
from streamcal.windows import TableWriter

if TYPE_CHECKING:
    from streamcal.images.frames import Frame
    from streamcal.images.survey import Survey

_Path = str | os.PathLike[str]
# The starter instrument is tried on the windows of a few frames of each unit.
_SAMPLE_FRAMES, _SAMPLE_BYTES = 3, 200 << 20


class Extraction:
    """The windows that `extract` cut, in order of time: an Arrow stream that can be read again and again.

    They wait in a temporary file, so that a night needs no more memory than a frame. `len` counts them.

    Attributes
    ----------
    counts : Counter
        Every source by its verdict. Those under `star` became windows.
    sizes : dict
        The side of each unit's windows.
    fwhm : (float, float)
        The range of the stars' FWHM, in pixels.
    """

    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self.sizes: dict[str, int] = {}
        self.fwhm = (math.inf, 0.0)
        self._frames: list[Frame] = []
        self._n_images, self._sampled, self._sample_bytes = 0, Counter[str](), 0
        self._instrument: Instrument | None = None
        self._file = tempfile.TemporaryFile(prefix="streamcal-")  # noqa: SIM115  (closed with this object)
        weakref.finalize(self, self._file.close)
        self._lock, self._lengths = threading.Lock(), list[int]()
        self._schema: pa.Schema | None = None

    @property
    def instrument(self) -> Instrument:
        """An instrument that suits these images, for `run`, `train` or a `Calibrator`."""
        if self._instrument is None:
            self._instrument = Instrument(tomllib.loads(self._instrument_text("camera")))
        return self._instrument

    def __len__(self) -> int:
        return self.counts["star"]

    def __arrow_c_stream__(self, requested_schema: object = None) -> Any:
        if self._schema is None:
            raise StreamcalError("These windows went to a pipe, and were not kept. Extract them to a file.")
        reader = pa.RecordBatchReader.from_batches(self._final_schema(), self._batches())
        return reader.__arrow_c_stream__(requested_schema)

    def __repr__(self) -> str:
        units, sizes = sorted(self.sizes), sorted(set(self.sizes.values()))
        return (
            f"{len(self):,} windows of {' and '.join(f'{size} × {size}' for size in sizes)} from "
            f"{len(self._frames):,} of {self._n_images:,} images, "
            f"FWHM {self.fwhm[0]:.1f} to {self.fwhm[1]:.1f} pixels\n"
            f"Units: {', '.join(units[:8])}{f' and {len(units) - 8:,} more' if len(units) > 8 else ''}\n"
            f"Sources left out: {_account(self.counts)}"
        )

    def _note(self, frame: "Frame") -> None:
        self._n_images += 1
        self.counts.update(frame.dropped)
        if frame.windows is not None:
            self.counts["star"] += frame.windows.num_rows
            self.sizes[frame.unit] = frame.size
            self.fwhm = min(self.fwhm[0], frame.fwhm[0]), max(self.fwhm[1], frame.fwhm[1])
            self._sampled[frame.unit] += 1
            is_kept = self._sampled[frame.unit] <= (
                _SAMPLE_FRAMES if self._sample_bytes < _SAMPLE_BYTES else 1
            )
            self._sample_bytes += frame.windows.nbytes * is_kept
            windows = frame.windows if is_kept else None
            self._frames.append(replace(frame, sources=frame.sources.schema.empty_table(), windows=windows))

    def _keep(self, batch: pa.RecordBatch) -> None:
        self._schema = batch.schema
        self._lengths.append(self._file.write(batch.serialize()))

    def _final_schema(self) -> pa.Schema:
        sizes = set(self.sizes.values())
        return _with_lists(self._schema, sizes.pop() ** 2 if len(sizes) == 1 else -1)

    def _batches(self) -> Iterator[pa.RecordBatch]:
        start, schema = 0, self._final_schema()
        for length in self._lengths:
            with self._lock:
                self._file.seek(start)
                data = self._file.read(length)
            start += length
            yield pa.ipc.read_record_batch(pa.py_buffer(data), self._schema).cast(schema)

    def _instrument_text(self, name: str) -> str:
        from streamcal.images.starter import instrument_text

        return instrument_text(name, self._frames)


def extract(
    images: Any,
    *,
    output: _Path | None = None,
    write_instrument: _Path | None = None,
    regions: _Path | None = None,
    instrument: _Path | Instrument | None = None,
    size: int | None = None,
    hdu: int | str | Sequence[int | str] = (),
    mask: Any = None,
    weight: Any = None,
    gain: float | None = None,
    read_noise: float | None = None,
    saturation: float | None = None,
    fwhm: float | None = None,
    min_snr: float | None = None,
    scan: str | None = None,
    line_seconds: float | None = None,
    time_key: str | None = None,
    unit: str | None = None,
    catalogue: Any = None,
    keep_positions: bool = False,
    reserved: float = 0.0,
    seed: int = 0,
    threads: int = 1,
    scheduler: str | None = None,
    client: Any = None,
    progress: Progress | None = None,
) -> Extraction:
    """Cut windows around the stars of images. The options are those of `streamcal extract`.

    Parameters
    ----------
    images : path, array, HDU, HDUList or CCDData, or a list of these
        A folder stands for the FITS files below it. Masks and uncertainties come with their images.
    output, write_instrument, regions : path, optional
        Also write the windows, the starter instrument, and every source with its verdict for DS9.
    mask, weight : path, HDU name or number, or array, optional
        Not zero at bad pixels; and inverse variances, up to a factor.
    catalogue : path or table, optional
    scheduler, client : optional
        A Dask scheduler's address, or a `dask.distributed.Client`, in place of threads.
    progress : callable, optional
        Called with the stage's name, the images done, and their total.
    """
    import_extra("astropy", "fits")
    from streamcal.images.regions import RegionFile
    from streamcal.images.survey import Survey

    survey = Survey(
        images, instrument=instrument, size=size, hdu=hdu, mask=mask, weight=weight, gain=gain,
        read_noise=read_noise, saturation=saturation, fwhm=fwhm, min_snr=min_snr, scan=scan,
        line_seconds=line_seconds, time_key=time_key, unit=unit, catalogue=catalogue,
        keep_positions=keep_positions, reserved=reserved, seed=seed,
    )  # fmt: skip
    check_outputs([output, write_instrument, regions], survey.paths)
    if write_instrument is not None:
        _check_new(Path(write_instrument))
    result, is_piped = Extraction(), output is not None and _is_pipe(os.fspath(output))
    with contextlib.nullcontext() if output is None else TableWriter(output) as writer:
        with RegionFile(regions, len(survey.images)) as drawn:
            frames = _noted(
                survey.frames(threads=threads, scheduler=scheduler or client), survey, result, progress
            )
            for batch in _in_time_order(map(drawn.add, frames), survey):
                if writer and is_piped:
                    one_size = max(result.sizes.values()) ** 2 if survey.has_one_size else -1
                    writer.write(batch.cast(_with_lists(batch.schema, one_size)))
                else:
                    result._keep(batch)
        if writer and not is_piped:
            for batch in result._batches():
                writer.write(batch)
    if write_instrument is not None:
        save(write_instrument, result._instrument_text(Path(write_instrument).stem).encode())
    return result


def _check_new(path: Path) -> None:
    if not path.parent.is_dir():
        raise UsageError(f"--write-instrument: {path.parent} is no folder.")
    if path.exists():
        raise UsageError(f"{path} exists, and may hold your edits. Remove it, or use it as --instrument.")


def _is_pipe(name: str) -> bool:
    return name == "-" or name.startswith("/dev/") or Path(name).is_fifo()


def _noted(
    frames: Iterable["Frame"], survey: "Survey", result: Extraction, progress: Progress | None
) -> Iterator["Frame"]:
    """Count and warn. A doubt that many frames share, but for its numbers, is raised once."""
    advance = stage(progress, "Extracting images", len(survey.images))
    said: set[str] = set()
    waiting: list[Frame] = []  # until some frame has stars, the first without may be the error
    for frame in frames:
        result._note(frame)
        if frame.windows is not None or len(result) or not waiting:
            waiting.append(frame)
        while len(result) and waiting:
            one = waiting.pop(0)
            doubts = one.doubts if one.windows else [f"It has no usable star. {' '.join(one.doubts)}"]
            for doubt in doubts:
                if (kind := "".join(filter(str.isalpha, doubt))) not in said:
                    said.add(kind)
                    others = " Other such images pass without a warning." * (len(survey.images) > 1)
                    warnings.warn(f"{one.image.name}: {doubt}{others}", StreamcalWarning, stacklevel=4)
        advance(1)
        yield frame
    if not len(result):
        raise StreamcalError(
            f"{waiting[0].image.name}: no usable star. {' '.join(waiting[0].doubts)} "
            f"Sources left out: {_account(result.counts)}."
        )


def _in_time_order(frames: Iterable["Frame"], survey: "Survey") -> Iterator[pa.RecordBatch]:
    """Holds the windows of images that overlap in time."""
    waiting: list[pa.RecordBatch] = []
    following = [image.start for image in survey.images[1:]] + [math.inf]
    for frame, horizon in zip(frames, following, strict=True):
        if frame.windows is not None:
            waiting.append(frame.windows.cast(_with_lists(frame.windows.schema, -1)))
        if waiting and not frame.image.scan:
            yield waiting.pop()
        elif waiting and horizon > frame.image.start:
            table = pa.Table.from_batches(waiting).sort_by("time").combine_chunks()
            ready = int(np.searchsorted(table["time"].to_numpy(), horizon, side="right"))
            yield from (batch for batch in table.slice(0, ready).to_batches() if batch.num_rows)
            waiting = [rest for rest in table.slice(ready).to_batches() if rest.num_rows]


def _with_lists(schema: pa.Schema, length: int) -> pa.Schema:
    """With windows of this length, or of any if it is -1."""
    kind = pa.list_(pa.float32(), length)
    return pa.schema([one.with_type(kind) if one.name in ("samples", "variance") else one for one in schema])


def _account(counts: Counter[str]) -> str:
    return ", ".join(f"{n:,} {reason}" for reason, n in (+counts).most_common() if reason != "star") or "none"
