"""One deconvolution of an array of any size: the engine of the library, window and command."""

from __future__ import annotations

import math
import os
import threading
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import Cancelled, InputError
from ..model.operators import OperatorCache
from ..model.slabs import core_count
from ..results import Result
from ..run import Run
from ..settings import Settings
from .campaign import Campaign
from .dataset import Dataset
from .engine import worker_budget
from .events import Event, Finished, Iterated
from .ledger import Ledger
from .memory import default_budget, format_memory, free_memory, parse_memory
from .outputs import Store, ZarrOutput
from .pieces import choices_of
from .plan import MAX_PIECES, Plan, Resources, checked_tile, make_plan


class Job:
    """Deconvolves every frame of an array. Iterating over it does the work, and yields events.

    Construction checks the input and makes the plan, but reads no pixel of the image.

    Parameters
    ----------
    image, psf, tile, memory, scheduler
        As for `deconvolve`.
    output
        None for an array in memory, or an OME-Zarr to write.
    live
        Run whole frames one after another in the iterating thread, and report each iteration.
    frames
        Only these frames, each given by its indices on the axes that are not blurred.
    cancel
        Ends the iteration when set.
    operators
        Kept by a caller who wants jobs to share their transfer function.
    """

    def __init__(
        self,
        image: Any,
        psf: Any,
        settings: Settings,
        *,
        tile: int | Sequence[int] | None = None,
        memory: int | float | str | None = None,
        scheduler: Any = None,
        output: str | os.PathLike[str] | ZarrOutput | None = None,
        live: bool = False,
        frames: Sequence[Sequence[int]] | None = None,
        cancel: threading.Event | None = None,
        operators: OperatorCache | None = None,
    ) -> None:
        self._dataset = dataset = Dataset(image, psf, settings)
        self.layout = layout = dataset.layout
        self._cancel = cancel or threading.Event()
        self._operators = operators or OperatorCache()
        self.run: Run | None = None
        self._given: Settings | None = None
        self._ended = False

        if frames is None and layout.frame_count > MAX_PIECES:
            raise InputError(
                f"The image of shape {layout.shape} has {layout.frame_count:,} frames, and the "
                f"limit is {MAX_PIECES:,}. Check its axes, or run it in parts."
            )
        chosen = layout.frames if frames is None else sorted({layout.checked(f) for f in frames})
        if not chosen:
            raise InputError("frames is empty. Name at least one frame, or leave it out.")
        edges = checked_tile(tile, layout.frame_shape)
        result_bytes = 0 if output is not None else _result_bytes(dataset)
        budget = default_budget(result_bytes) if memory is None else parse_memory(memory)
        here = there = Resources(budget, settings.threads or core_count())
        if scheduler is not None:
            each = budget if memory is not None else worker_budget(scheduler) or budget
            there = Resources(each, 1)

        store = None
        if output is not None:
            if not isinstance(output, ZarrOutput | str | os.PathLike):
                raise InputError("output is not a path. Give one such as 'result.ome.zarr'.")
            output = output if isinstance(output, ZarrOutput) else ZarrOutput(output)
            store = Store(output, dataset, {"tile": edges, "frames": frames and chosen})
        self._plan = make_plan(dataset, [settings], len(chosen), edges, there)
        alone = layout.frame_count == 1 and not self._plan.tiled
        self._campaign = None
        if not alone or store is not None or scheduler is not None:
            ledger = Ledger(dataset, chosen, self._plan)
            self._campaign = Campaign(
                ledger, edges, here, there, scheduler, store, live, self._cancel, self._operators
            )

    @property
    def single(self) -> bool:
        """Whether this is one whole frame, into memory; it then is a plain `run`."""
        return self._campaign is None

    @property
    def plan(self) -> Plan:
        return self._plan if self._campaign is None else self._campaign.ledger.plan

    @property
    def complete(self) -> bool:
        """Whether all the work is done."""
        return self._ended if self._campaign is None else self._campaign.ledger.complete

    @property
    def can_extend(self) -> bool:
        return self.run is not None

    @property
    def image(self) -> Any:
        """The output so far: zero where it is unfinished, and lazy for an OME-Zarr."""
        if self._campaign is not None:
            return self._campaign.image
        with suppress(Cancelled):
            return self.result().image
        return np.zeros(self.layout.shape, self._dataset.settings.dtype)

    def __iter__(self) -> Iterator[Event]:
        return self._run_alone() if self._campaign is None else self._campaign.events()

    def cancel(self) -> None:
        """Stop soon; may be called from any thread."""
        self._cancel.set()

    def extend(self, iterations: int) -> None:
        """Let the next iteration over a single frame take this many more steps."""
        if self.run is None:
            raise InputError("Only one whole frame can be continued. Run with more iterations.")
        self._cancel.clear()
        self.run.extend(iterations)

    def finish(self) -> Result:
        """Run to the end, and return the result."""
        if self._campaign is None:
            for _ in self._start():
                pass
            self._ended = not self._cancel.is_set()
        else:
            for _ in self:
                pass
        return self.result()

    def result(self) -> Result:
        """Return the result so far; raise `Cancelled` if there is none."""
        if self._campaign is not None:
            return self._campaign.result()
        if self.run is None or self._given is None:
            raise Cancelled("The run was stopped before its first iteration.")
        result = self.run.result()
        return replace(
            result,
            image=result.image.reshape(self.layout.shape),
            settings=self._dataset.settings.replace(**choices_of(self._given, result.settings)),
            notes=(*self._dataset.notes(), *result.notes),
        )

    def _start(self) -> Run:
        if self.run is None:
            cutout = self._dataset.cut(self.layout.frames[0])
            image, self._given = cutout.read()
            self.run = Run(
                image, cutout.psf, self._given, cancel=self._cancel, operators=self._operators
            )
        return self.run

    def _run_alone(self) -> Iterator[Event]:
        self._ended = False
        run, frame = self._start(), self.layout.frames[0]
        index = self.layout.index(frame)
        for progress in run:
            yield Iterated(progress, run, frame, index)
        if not self._cancel.is_set():
            self._ended = True
            yield Finished(run.result().image, frame, index, 1, 1)


def _result_bytes(dataset: Dataset) -> int:
    size = math.prod(dataset.layout.shape) * np.dtype(dataset.settings.dtype).itemsize
    if size > (free := free_memory()):
        raise InputError(
            f"The result, of shape {dataset.layout.shape}, would take {format_memory(size)}, and "
            f"{format_memory(free)} is free. Write it to disk with output='result.ome.zarr'."
        )
    return size
