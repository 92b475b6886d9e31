"""A job of several pieces: choose what they share, survey the frames, and run them."""

from __future__ import annotations

import threading
from collections.abc import Generator, Iterator, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import astuple, dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..data.layout import Frame
from ..errors import Cancelled, InputError
from ..model.operators import OperatorCache
from ..results import Result
from ..run import Run
from ..settings import Settings
from .agreement import with_delta
from .engine import Cluster, Outcomes, Task, Threads, connection
from .events import Event, Finished, Iterated, Status
from .ledger import Ledger
from .memory import usable
from .outputs import Store
from .pieces import Outcome, Report, empty_outcome, outcome_of, solve_piece
from .plan import Resources, make_plan
from .sharing import Pilot, leaves_choices, series_of
from .survey import combined, digest_of, survey, why_empty
from .tiles import Tile

_Stage = Generator[Event, None, None]


@dataclass(eq=False)
class Campaign:
    """The work of a `Job` on several frames or tiles, on a cluster, or into an OME-Zarr.

    `here` and `there` are the resources of this process and of whoever runs the pieces.
    """

    ledger: Ledger
    tile: tuple[int, ...] | None
    here: Resources
    there: Resources
    scheduler: Any
    store: Store | None
    live: bool
    cancel: threading.Event
    operators: OperatorCache

    def __post_init__(self) -> None:
        self._dataset = self.ledger.dataset
        self._client: Any = None
        self._running: Iterated | None = None
        self._tiles: list[Tile] = []
        self._first_resources = (self.here, self.there)
        if self.store and (earlier := self.store.earlier_resources):
            self._first_resources = (Resources(*earlier[:2]), Resources(*earlier[2:]))
            self._replan([self._dataset.settings])
        if self.ledger.plan.tiled and self._dataset.settings.spectra is not None:
            raise InputError(
                "spectra describe a whole frame, which is cut into tiles here. "
                "Leave spectra out, or leave tile out and raise memory."
            )

    @property
    def image(self) -> Any:
        return self._array if self.store is None else self.store.image()

    @cached_property
    def _array(self) -> np.ndarray:
        return np.zeros(self._dataset.layout.shape, self._dataset.settings.dtype)

    def events(self) -> Iterator[Event]:
        if self.ledger.complete:
            return
        with suppress(Cancelled), ExitStack() as stack:
            if self.scheduler is not None:
                self._client = stack.enter_context(connection(self.scheduler))
            yield from self._choose()
            if self.ledger.plan.tiled or self.store:
                yield from self._survey()
            yield from self._solve()
            if self.store:
                yield Status("Writing the coarser levels")
                for _ in self.store.finish(self.ledger.settings()):
                    if self.cancel.is_set():
                        raise Cancelled
            self.ledger.complete = True

    def result(self) -> Result:
        unfinished = None
        if self._running is not None and self.store is None:
            run = self._running.run  # It was stopped half way, and shows its latest estimate.
            self._array[self._running.index], unfinished = outcome_of(run.result(), run.settings)
        return self.ledger.result(self.image, unfinished)

    def _execute(self, tasks: Sequence[Task]) -> Outcomes:
        if self._client is not None:
            return Cluster(self._dataset, self._client, self.cancel).map(tasks)
        return Threads(self._dataset, self.ledger.plan.workers, self.cancel).map(tasks)

    def _replan(self, settings: Sequence[Settings]) -> None:
        """Tiles are those of the first attempt; only as many run at once as fit today."""
        plan = partial(make_plan, self._dataset, settings, len(self.ledger.frames))
        first = plan(self.tile, self._first_resources[1])
        self.ledger.plan = plan(first.tile, self.there, first.overlap)

    def _choose(self) -> _Stage:
        ledger, plan = self.ledger, self.ledger.plan
        room = usable(self._first_resources[0].budget)
        window = plan.window if plan.tiled else None
        pilot = Pilot(self._dataset, window, room, self.here.cores, self._execute, self.cancel)
        series = series_of(self._dataset, ledger.frames)
        for frames in series:
            shares = plan.tiled or (len(frames) > 1 and leaves_choices(self._dataset.settings))
            if shares and frames[0] not in ledger.shared:
                try:
                    ledger.shared |= dict.fromkeys(frames, (yield from pilot.choose(frames)))
                finally:
                    self._running = pilot.latest
        if plan.tiled and series:
            self._replan([ledger.settings_of(frames[0]) for frames in series])
        self._tiles = ledger.plan.tiles()

    def _survey(self) -> _Stage:
        """Read everything once, for what tiles are pinned to and what a resumed run must match."""
        yield Status("Surveying the image")
        ledger, plan, count = self.ledger, self.ledger.plan, len(self._tiles)
        look = partial(survey, digest=self.store is not None)
        tasks = []
        for frame in ledger.frames:
            settings = ledger.settings_of(frame)
            tasks += [Task(look, frame, tile.core, settings) for tile in self._tiles]
        found = [summary for _, summary in sorted(self._execute(tasks))]
        if not any(summary.runs for summary in found):
            raise _nothing_valid()
        for number, frame in enumerate(ledger.frames):
            ledger.summaries[frame] = combined(found[number * count : (number + 1) * count])
        # A pilot region knows only its own brightness; but a beta found there keeps its delta.
        if plan.tiled and not isinstance(self._dataset.settings.beta, str):
            for frames in series_of(self._dataset, ledger.frames):
                self._pin_delta(frames)
        if self.store:
            depends = {
                "the input's pixels": digest_of([np.array([s.digest for s in found], "S")]),
                "its tiles": [plan.tile, plan.window],
                "its automatic choices": [s.choices for s in dict.fromkeys(ledger.shared.values())],
            }
            resources = [n for each in self._first_resources for n in astuple(each)]
            ledger.reports = self.store.begin(resources, plan.tile, depends)
            ledger.resumed = len(ledger.reports)

    def _pin_delta(self, frames: list[Frame]) -> None:
        level = combined(self.ledger.summaries[frame] for frame in frames).level
        if delta := with_delta(self._dataset.settings, level).delta:
            shared = self.ledger.shared[frames[0]]
            shared = replace(shared, choices=shared.choices | {"delta": delta})
            self.ledger.shared |= dict.fromkeys(frames, shared)

    def _solve(self) -> _Stage:
        ledger, plan = self.ledger, self.ledger.plan
        tasks: dict[int, Task] = {}
        for number, frame in enumerate(ledger.frames):
            settings = ledger.settings_of(frame).replace(threads=plan.threads)
            shared = ledger.shared_by(frame)
            for piece, tile in enumerate(self._tiles, number * len(self._tiles)):
                if piece in ledger.reports:
                    continue
                if self._dataset.layout.is_alpha(frame):
                    alpha = np.asarray(self._dataset.pixels(frame, tile.core), settings.dtype)
                    yield self._keep(piece, (alpha, Report(0, "", {}, {})))
                elif shared.finished and shared.finished[0] == frame:
                    yield self._keep(piece, shared.finished[1])
                elif plan.tiled:
                    summary = ledger.summaries[frame]
                    pins = shared.pins._replace(level=summary.level, shift=summary.shift)
                    function = partial(solve_piece, inner=tile.inner, pins=pins)
                    tasks[piece] = Task(function, frame, tile.window, settings)
                else:
                    tasks[piece] = Task(solve_piece, frame, tile.window, settings)

        if self._client is None and not plan.tiled and (self.live or len(tasks) == 1):
            for piece, task in tasks.items():
                yield from self._watch(piece, task)
        else:
            yield Status(plan.describe())
            pieces = list(tasks)
            with closing(self._execute(list(tasks.values()))) as outcomes:
                for position, outcome in outcomes:
                    yield self._keep(pieces[position], outcome)
        if not any(report.pixels for report in ledger.reports.values()):
            raise _nothing_valid()

    def _watch(self, piece: int, task: Task) -> _Stage:
        """Run a whole frame in this thread, and report each iteration."""
        cutout = self._dataset.cut(task.frame, None, task.settings.replace(threads=self.here.cores))
        image, settings = cutout.read()
        if why := why_empty(image, settings):
            yield self._keep(piece, empty_outcome(image.shape, settings, why))
            return
        run = Run(image, cutout.psf, settings, cancel=self.cancel, operators=self.operators)
        index = self._dataset.layout.index(task.frame)
        for progress in run:
            self._running = Iterated(progress, run, task.frame, index)
            yield self._running
        if self.cancel.is_set():
            raise Cancelled
        self._running = None
        yield self._keep(piece, outcome_of(run.result(), settings))

    def _keep(self, piece: int, outcome: Outcome) -> Finished:
        pixels, report = outcome
        number, tile = divmod(piece, len(self._tiles))
        frame = self.ledger.frames[number]
        index = self._dataset.layout.index(frame, self._tiles[tile].core)
        if self.store:
            self.store.write(piece, index, pixels, report)
        else:
            self._array[index] = pixels
        self.ledger.reports[piece] = report
        return Finished(pixels, frame, index, len(self.ledger.reports), self.ledger.plan.pieces)


def _nothing_valid() -> InputError:
    return InputError(
        "Nothing is left to deconvolve: every pixel is masked, saturated, not finite or outside "
        "the support. Check that mask is True only where pixels are bad, and the saturation level."
    )
