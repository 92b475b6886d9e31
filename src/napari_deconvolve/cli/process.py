"""One file, from its pixels to its saved result."""

from __future__ import annotations

import math
import shutil
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..data.observation import Observation, transposed
from ..io.atomic import remove_unfinished
from ..io.files import inspect, loaded
from ..io.saving import assemble, writable_format, write_all
from ..model.operators import OperatorCache
from ..results import Result
from .paths import plot_path
from .pictures import save_convergence
from .request import Request, Task
from .resume import input_digest, mismatch
from .terminal import Bars

if TYPE_CHECKING:
    from ..engine import Job

# Larger images are read in blocks, and their results gathered on disk.
_MOST_BYTES_IN_MEMORY = 2**28
_SHARE_OF_BUDGET = 1 / 8


def is_large(images: list[Observation], request: Request) -> bool:
    """Whether holding these images and their results would eat into the memory budget."""
    most = min(_MOST_BYTES_IN_MEMORY, _SHARE_OF_BUDGET * (request.memory or math.inf))
    return 4 * sum(math.prod(image.data.shape) for image in images) > most


@dataclass
class Processor:
    """Runs files one after another, reusing the PSF's transfer function between them."""

    request: Request
    fingerprints: dict[str, str]
    overwrite: bool
    plot: bool
    _operators: OperatorCache = field(default_factory=OperatorCache)
    _shape: tuple[int, ...] = ()

    def process(self, source: Path, target: Path, progress: Bars) -> list[str]:
        """Deconvolve every image of `source` into `target`, and return what there is to say."""
        parts = self.request.parts(source)
        direct = writable_format(target, len(parts)) == "Zarr"
        large = is_large(parts, self.request)
        record = {"psf": self.request.psf_name, **self.fingerprints}
        record["input_sha256"] = input_digest(source)
        target.parent.mkdir(parents=True, exist_ok=True)
        remove_unfinished(target)
        remove_unfinished(plot_path(target))

        images, results, lines = [], {}, []
        stages = [target.with_name(f".{target.name}.{n}.zarr") for n in range(len(parts))]
        for part, stage in zip(parts, stages, strict=True):
            task = self.request.task(loaded(part, lazy=large))
            label = f"{part.metadata['name']}: " if len(parts) > 1 else ""
            lines += [label + note for note in task.notes]
            if not direct and stage.exists() and not mismatch(stage, source, self.fingerprints):
                images.append(_staged(stage, task))
                continue
            shutil.rmtree(stage, ignore_errors=True)
            result = self._run(
                task, target if direct else stage if large else None, record, progress
            )
            results[part.metadata["name"]] = result
            lines += [label + line for line in (*result.notes, result.stop_reason)]
            images.append(
                assemble(result.image, task.image, settings=result.settings, metadata=record)
            )
            images[-1] = transposed(images[-1], _inverse(task.order))
        if large:
            self._operators.clear()  # saving needs their memory
        if not direct:
            progress.show("Saving")
            write_all(target, images, overwrite=self.overwrite)
            for stage in stages:
                shutil.rmtree(stage, ignore_errors=True)
        if self.plot and results:
            save_convergence(plot_path(target), results, overwrite=self.overwrite)
        return lines

    def _run(
        self, task: Task, store: Path | None, record: dict[str, str], progress: Bars
    ) -> Result:
        from ..engine import Job, ZarrOutput

        if task.image.data.shape != self._shape:
            self._operators, self._shape = OperatorCache(), task.image.data.shape
        job = Job(
            task.image.data,
            task.psf,
            task.settings,
            tile=self.request.tile,
            memory=self.request.memory,
            scheduler=self.request.scheduler,
            output=store and ZarrOutput(store, self.overwrite, task.image, record),
            operators=self._operators,
        )
        _follow(job, progress)
        return job.result()


def _follow(job: Job, progress: Bars) -> None:
    from ..engine import Finished, Iterated

    events: Any = iter(job)
    try:
        for event in events:
            if isinstance(event, Iterated):
                stage = (
                    "Iterations"
                    if event.progress.phase == "solve" and not event.pilot
                    else "Tuning"
                )
                progress.show(stage, event.progress.iteration, event.progress.expected)
            elif isinstance(event, Finished):
                progress.show("Tiles and frames", event.done, event.total)
            else:
                progress.show(event.text)
    finally:
        events.close()  # on Ctrl-C, ends the job's threads


def _staged(stage: Path, task: Task) -> Observation:
    """A result that an interrupted run had finished, but not yet converted."""
    from ..io.zarr import finest_level

    stored = inspect(stage)[0].metadata
    metadata = {key: value for key, value in stored.items() if key not in ("path", "levels")}
    metadata["name"] = task.image.metadata["name"]
    data = finest_level(stage, task.settings.axes or task.image.axes)
    return transposed(task.image._replace(data=data, metadata=metadata), _inverse(task.order))


def _inverse(order: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(np.argsort(order).tolist())
