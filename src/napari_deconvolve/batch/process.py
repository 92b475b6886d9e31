"""One file, from its pixels to its saved result."""

from __future__ import annotations

import math
import shutil
import threading
from collections.abc import Generator
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..data.observation import Observation, transposed
from ..errors import Cancelled
from ..io.atomic import remove_unfinished
from ..io.files import inspect, loaded
from ..io.saving import result_image, writable_format, write_all
from ..results import Result
from .events import Working
from .options import BatchOptions
from .paths import plot_path
from .pictures import save_convergence
from .resume import input_digest, mismatch

if TYPE_CHECKING:
    from ..engine import Job

# Larger images are read in blocks, and their results gathered on disk.
_MOST_BYTES_IN_MEMORY = 2**28
_SHARE_OF_BUDGET = 1 / 8


class Processor:
    """Runs files one after another, reusing the PSF's transfer function between them."""

    def __init__(
        self, options: BatchOptions, digests: dict[str, str], cancel: threading.Event
    ) -> None:
        from ..engine import JobCache

        self._options, self._digests, self._cancel = options, digests, cancel
        self._cache, self._shape = JobCache(), ()

    def process(self, source: Path, target: Path) -> Generator[Working, None, tuple[str, ...]]:
        """Deconvolve every image of `source` into `target`, and return what there is to say."""
        options = self._options
        parts = options.parts(source)
        direct = writable_format(target, len(parts)) == "Zarr"
        most = min(_MOST_BYTES_IN_MEMORY, _SHARE_OF_BUDGET * (options.memory or math.inf))
        large = 4 * sum(math.prod(part.data.shape) for part in parts) > most
        record = {"psf": options.psf_name, **self._digests, "input_sha256": input_digest(source)}
        target.parent.mkdir(parents=True, exist_ok=True)
        remove_unfinished(target)
        remove_unfinished(plot_path(target))

        images, results, notes = [], {}, list[str]()
        stages = [target.with_name(f".{target.name}.{n}.zarr") for n in range(len(parts))]
        for part, stage in zip(parts, stages, strict=True):
            name, back = part.metadata["name"], tuple(np.argsort(options.order(part)).tolist())
            if not direct and stage.exists() and not mismatch(stage, source, self._digests, True):
                images.append(
                    transposed(_staged(stage, transposed(part, options.order(part))), back)
                )
                continue
            shutil.rmtree(stage, ignore_errors=True)
            store = target if direct else stage if large else None
            results[name] = result = yield from self._run(loaded(part, lazy=large), store, record)
            said = (*result.notes, result.stop_reason)
            notes += said if len(parts) == 1 else (f"{name}: {line}" for line in said)
            images.append(transposed(result_image(result, metadata=record), back))
        if large:
            self._cache.operators.clear()  # saving needs their memory
        if not direct:
            yield Working("Saving")
            write_all(target, images, overwrite=options.overwrite)
            for stage in stages:
                shutil.rmtree(stage, ignore_errors=True)
        if options.plot and results:
            save_convergence(plot_path(target), results, overwrite=options.overwrite)
        return tuple(notes)

    def _run(
        self, image: Observation, store: Path | None, record: dict[str, str]
    ) -> Generator[Working, None, Result]:
        from ..engine import Job, JobCache, ZarrOutput

        options = self._options
        if image.data.shape != self._shape:
            self._cache, self._shape = JobCache(), image.data.shape
        yield Working("Preparing the PSF")
        job = Job(
            options.plan(image, self._cancel),
            tile=options.tile,
            memory=options.memory,
            scheduler=options.scheduler,
            output=store and ZarrOutput(store, options.overwrite, attributes=record),
            cancel=self._cancel,
            cache=self._cache,
        )
        yield from follow(job)
        return job.result()


def follow(job: Job) -> Generator[Working]:
    """Run a job to its end, and say how far it is."""
    from ..engine import Finished, Iterated

    with closing(event for event in job) as events:  # on Ctrl-C, ends the job's threads
        for event in events:
            if isinstance(event, Iterated):
                solving = event.progress.phase == "solve" and not event.pilot
                stage = "Iterations" if solving else "Tuning"
                yield Working(stage, event.progress.iteration, event.progress.expected)
            elif isinstance(event, Finished):
                yield Working("Tiles and frames", event.done, event.total)
            else:
                yield Working(event.text)
    if not job.complete:
        raise Cancelled


def _staged(stage: Path, image: Observation) -> Observation:
    """A result that an interrupted run had finished, but not yet converted."""
    from ..io.zarr.reader import finest_level

    stored = inspect(stage)[0].metadata
    metadata = {key: value for key, value in stored.items() if key not in ("path", "levels")}
    metadata["name"] = image.metadata["name"]
    axes = metadata["recipe"]["settings"].get("axes") or image.axes
    return image._replace(data=finest_level(stage, axes), metadata=metadata)
