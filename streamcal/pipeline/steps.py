"""One run of `psf` on a folder."""

import contextlib
import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from streamcal.choice.fitting import Map
from streamcal.errors import StreamcalError, StreamcalWarning, UsageError
from streamcal.images.frames import Frame, Image, Served
from streamcal.images.regions import RegionFile
from streamcal.images.settings import Settings
from streamcal.images.survey import Survey
from streamcal.outputs import STORE_MANIFEST, check_outputs, unwritable
from streamcal.pipeline import finishing
from streamcal.pipeline.intake import Spool, keys_of, new_entry, with_colours, without_outputs
from streamcal.pipeline.planning import Planner, relabelled
from streamcal.pipeline.record import NAME, SOURCES, WINDOWS, Entry, Record
from streamcal.pipeline.results import summary
from streamcal.process import single_threaded_blas
from streamcal.progress import Progress, log, stage
from streamcal.store.lock import Lock

_OWN_FILES = (NAME, WINDOWS, SOURCES, "instrument.toml", "report.html")
_LEAST_COVER = 0.5  # the share of each axis that many stars should span
_MANY_STARS = 12


@dataclass(frozen=True)
class Job:
    folder: Path
    colour: str | None
    regions: str | os.PathLike[str] | None
    threads: int
    scheduler: Any
    spread: Map
    progress: Progress | None

    def run(self, images: Any, options: dict[str, Any], with_report: bool) -> Record:
        survey = Survey(without_outputs(images), **_with_all_chips(options))
        self._check_folder(survey)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*They will share one solution")  # here, they will not
            found = survey.images
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            lock = Lock(self.folder, self.folder)
        except OSError as error:
            raise unwritable(str(self.folder), error) from None
        with contextlib.ExitStack() as stack:
            stack.callback(lock.release)
            stack.enter_context(single_threaded_blas)
            record = Record.read(self.folder)
            fresh = [entry for entry in record.entries if entry.store and entry.fit is None]
            if new := self._new_images(record, survey, found):
                fresh += self._add(record, survey, new)
            self._finish(record, with_report)
        if n_old := len(record.entries) - len(fresh):
            log.info(
                f"{self.folder} had {n_old:,} image{'s' * (n_old > 1)} already; {len(fresh) or 'none'} new."
            )
        log.info(summary(fresh if any(entry.store for entry in fresh) else record.entries))
        _warn(fresh)
        return record

    def _check_folder(self, survey: Survey) -> None:
        if self.folder.exists() and not self.folder.is_dir():
            raise UsageError(f"{self.folder} is a file. Name a folder for the results.")
        if (self.folder / STORE_MANIFEST).exists():
            raise UsageError(f"{self.folder} is a store. Name another folder for the results.")
        check_outputs([self.folder / name for name in _OWN_FILES] + [self.regions], survey.paths)
        if not (self.folder / NAME).exists():
            for name in (*_OWN_FILES, "cal"):
                if os.path.lexists(self.folder / name):
                    raise UsageError(
                        f"{self.folder / name} exists, and is not from `psf`. Name another folder."
                    )

    def _new_images(
        self, record: Record, survey: Survey, images: Sequence[Image]
    ) -> list[tuple[Image, Entry]]:
        options = _described(vars(survey.settings) | {"colour": self.colour})
        differing = sorted(
            name for name in options | record.options if options.get(name) != record.options.get(name)
        )
        if differing:  # they may find stars where the others found none
            record.entries = [entry for entry in record.entries if entry.store]
        known = {entry.key for entry in record.entries}
        taken = {entry.name.casefold() for entry in record.entries}
        new = [
            (image, new_entry(image, key, taken))
            for image, key in zip(images, keys_of(images, record), strict=True)
            if key not in known
        ]
        if differing and len(new) < len(images):
            message = (
                f"{self.folder} has results for some of these images, made with another "
                f"--{differing[0].replace('_', '-')}. They stay as they are; to redo them, use a new folder."
            )
            if not new:
                raise UsageError(message)
            warnings.warn(message, StreamcalWarning, stacklevel=4)
        record.options = options
        outputs = [self.folder / name for _, entry in new for name in entry.files]
        check_outputs(outputs, survey.paths)
        return new

    def _add(self, record: Record, survey: Survey, new: list[tuple[Image, Entry]]) -> list[Entry]:
        images, entries = [image for image, _ in new], [entry for _, entry in new]
        known = {unit: Served(int(size), fwhm) for unit, (size, fwhm) in record.served.items()}
        with contextlib.closing(Spool(self.folder)) as spool, RegionFile(self.regions, len(new)) as drawn:
            advance, waiting = stage(self.progress, "Extracting images", len(new)), []
            for entry, frame in zip(
                entries, survey.frames(images, known, self.threads, self.scheduler), strict=True
            ):
                usable = with_colours(drawn.add(frame), self.colour)
                entry.doubts += _doubts(usable)
                waiting.append(spool.keep(entry, usable))
                advance(1)
            starry = [one for one in waiting if one.frame.n_stars]
            if not starry and not record.stores:
                left_out = ", ".join(
                    f"{count:,} {name}" for name, count in (+waiting[0].frame.dropped).most_common()
                )
                raise StreamcalError(
                    f"{entries[0].image}: {' '.join(entries[0].doubts)} Left out: {left_out or 'none'}."
                )
            if not (self.folder / NAME).exists():
                record.save()  # from here on, the folder's files are ours
            advance = stage(self.progress, "Choosing models for images", len(starry))
            Planner(record, self.colour, self.spread, advance).place(starry)
            record.extend(SOURCES, ((one.entry, one.sources()) for one in waiting))
            record.extend(
                WINDOWS,
                (
                    (one.entry, relabelled(one.entry, one.windows(), one.frame.image.is_sdss))
                    for one in starry
                ),
            )
        for one in starry:
            assert one.frame.served is not None
            record.served[one.frame.unit] = [one.frame.size, one.frame.served.fwhm]
        record.entries += entries
        record.save()
        return entries

    def _finish(self, record: Record, with_report: bool) -> None:
        numbers = range(1, len(record.stores) + 1)
        count = sum(entry.fit is None for entry in record.entries if entry.store)
        advance = stage(self.progress, "Calibrating images", count)
        for number in numbers:
            finishing.calibrate(record, number, self.threads, advance)
        advance = stage(self.progress, "Writing PSFs", count)
        for number in numbers:
            finishing.export(record, number, self.spread, advance)
        record.save()
        if with_report:
            for number in numbers:
                finishing.draw(record, number, self.progress)
            record.save()


def _with_all_chips(options: dict[str, Any]) -> dict[str, Any]:
    """Unless HDUs are picked, or one of them serves as the mask or the weights."""
    planes = [options.get(name) for name in ("mask", "weight")]
    if options.get("hdu") not in (None, (), []) or any(
        isinstance(one, int | str) and not Path(str(one)).is_file() for one in planes
    ):
        return options
    return options | {"hdu": "all"}


def _described(settings: dict[str, Any]) -> dict[str, str]:
    """Those that are not at their defaults. A file is known by its name alone, wherever the run starts."""
    described, defaults = {}, vars(Settings())
    for name, value in settings.items():
        if isinstance(value, int | float | str | tuple) and value == defaults.get(name):
            continue
        if isinstance(value, int | float):
            described[name] = repr(float(value))
        elif isinstance(value, str | tuple):
            described[name] = (
                Path(value).name if isinstance(value, str) and Path(value).is_file() else str(value)
            )
        elif value is not None:
            described[name] = "in memory"
    return described


def _doubts(frame: Frame) -> list[str]:
    if frame.windows is None:
        return [f"It has no usable star. {' '.join(frame.doubts)}".strip()]
    if not frame.n_stars:
        return ["All its stars are reserved. Lower --reserved."]
    doubts = list(frame.doubts)
    spans = [np.ptp(frame.windows[name].to_numpy()) for name in ("y", "x")] / np.array(frame.image.shape)
    if frame.n_stars >= _MANY_STARS and spans.min() < _LEAST_COVER:
        doubts.append("Its stars lie in one part of the field. Elsewhere, the PSF is a guess.")
    if frame.mosaic:
        doubts.append(
            f"It is a raw colour frame, whose pixels respond from {min(frame.mosaic):.2f} to "
            f"{max(frame.mosaic):.2f}. The files hold the PSF without that pattern: to fit the raw pixels, "
            "divide them by `mosaic` of instrument.toml."
        )
    return doubts


def _warn(entries: Sequence[Entry]) -> None:
    """A doubt that many images share, but for its numbers, is raised once."""
    kinds: dict[str, list[str]] = {}
    for entry in entries:
        for doubt in entry.doubts:
            kinds.setdefault("".join(filter(str.isalpha, doubt)), []).append(f"{entry.image}: {doubt}")
    for first, *others in kinds.values():
        more = f" The like holds for {len(others):,} more, which {NAME} lists." * bool(others)
        warnings.warn(first + more, StreamcalWarning, stacklevel=4)
