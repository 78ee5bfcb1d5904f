"""The images of an extraction, and what each of them gives, in order of time."""

import contextlib
import functools
from collections import deque
from collections.abc import Generator, Iterator, Mapping, Sequence
from concurrent.futures import Future
from dataclasses import replace
from pathlib import Path
from typing import Any

from streamcal.archive import pools
from streamcal.errors import UsageError
from streamcal.images.files import find_images
from streamcal.images.frames import Frame, Image, Served
from streamcal.images.headers import list_images
from streamcal.images.night import Cutting, Night
from streamcal.images.settings import Settings
from streamcal.images.task import cropped, extract_frame
from streamcal.instrument import load_instrument


class Survey:
    """Reads headers only, until it is asked for frames. Takes the options of `streamcal.extract`.

    Attributes
    ----------
    paths : list of Path
        Every file that is read, with the mask, the weights, the catalogue and the instrument.
    """

    def __init__(self, images: Any, **options: Any) -> None:
        self.settings = settings = Settings.of(**options)
        self._sources = find_images(images)
        others = settings.mask, settings.weight, settings.catalogue, settings.instrument
        self.paths = [one for one in self._sources if isinstance(one, Path)]
        self.paths += [Path(one) for one in others if isinstance(one, str) and Path(one).is_file()]
        self._instrument = None if settings.instrument is None else load_instrument(settings.instrument)

    @functools.cached_property
    def images(self) -> list[Image]:
        return list_images(self._sources, self.settings)

    @property
    def has_one_size(self) -> bool:
        """Whether it is known beforehand that all windows will be of one size."""
        return len(self.images) == 1 or self.images[0].is_sdss or self.settings.size is not None

    def frames(
        self,
        only: Sequence[Image] | None = None,
        known: Mapping[str, Served] | None = None,
        threads: int = 1,
        scheduler: Any = None,
    ) -> Iterator[Frame]:
        """One for each image, or for each of `only`. `known` holds the units of an earlier extraction."""
        if not (isinstance(threads, int) and threads >= 1):
            raise UsageError(f"threads is {threads!r}. Give a whole number from 1.")
        images = self.images if only is None else only
        night = Night(self.settings.size, self._instrument, known or {})
        settings = self._for_workers() if scheduler is not None else self.settings
        if settings.catalogue is not None:
            from streamcal.images.catalogue import Catalogue  # astropy's tables are slow to import

            settings = replace(settings, catalogue=Catalogue(settings.catalogue))
        settings = replace(settings, instrument=None)

        def task(image: Image) -> tuple[Image, Settings, Cutting]:
            if scheduler is not None and image.path:
                image = replace(image, source=image.path.absolute())
            return image, settings, night.cutting(image)

        with contextlib.closing(_in_order(map(task, images), len(images), threads, scheduler)) as results:
            for image, frame in zip(images, results, strict=True):
                frame = replace(frame, image=image)
                yield frame if frame.served is None else cropped(frame, *night.place(image, frame.served))

    def _for_workers(self) -> Settings:
        """A worker may have another current folder."""
        mask, weight = (
            str(Path(one).absolute()) if isinstance(one, str) and Path(one).is_file() else one
            for one in (self.settings.mask, self.settings.weight)
        )
        return replace(self.settings, mask=mask, weight=weight)


def _in_order(
    tasks: Iterator[tuple[Image, Settings, Cutting]], n_tasks: int, threads: int, scheduler: Any
) -> Generator[Frame, None, None]:
    if scheduler is None and (threads == 1 or n_tasks < threads):  # too few images: share out each one
        yield from (extract_frame(*task, threads) for task in tasks)
        return
    running: deque[Future[Frame]] = deque()
    with pools.threads(threads) if scheduler is None else pools.cluster(scheduler) as pool:
        for task in tasks:
            running.append(pool.executor.submit(extract_frame, *task))
            # Twice the width, so that a slow frame at the head of the line leaves no worker idle.
            while len(running) >= 2 * pool.width():
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
