"""A job of several pieces: choose what they share, survey the frames, run, and collect."""

from __future__ import annotations

import threading
from collections import defaultdict
from collections.abc import Generator, Iterator, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import astuple, dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..errors import Cancelled, InputError
from ..results import Result
from ..run import Run
from ..settings import Settings
from . import merge
from .agreement import check_tileable, tiling_notes
from .dataset import Dataset
from .engine import Cluster, Outcomes, Task, Threads, connection
from .events import Event, Finished, Iterated, Status
from .layout import Frame
from .memory import usable
from .outputs import Store
from .pieces import Outcome, Report, empty_outcome, outcome_of, solve_piece, why_empty
from .plan import Plan, Resources, make_plan
from .sharing import Pilot, Shared, leaves_choices, series_of
from .survey import Pins, Summary, combined, digest_of, survey, with_delta
from .tiles import Tile, shape_of

_Stage = Generator[Event, None, None]


@dataclass(eq=False)
class Campaign:
    """The work of a `Job` on several frames or tiles, on a cluster, or into an OME-Zarr.

    `here` and `there` are the resources of this process and of whoever runs the pieces. Piece
    number n is tile ``n % len(tiles)`` of frame ``n // len(tiles)``.
    """

    dataset: Dataset
    frames: list[Frame]
    plan: Plan
    tile: tuple[int, ...] | None
    here: Resources
    there: Resources
    scheduler: Any
    store: Store | None
    live: bool
    cancel: threading.Event
    operators: dict[Any, Any]
    complete: bool = False
    _shared: dict[Frame, Shared] = field(default_factory=dict)
    _summaries: dict[Frame, Summary] = field(default_factory=dict)
    _reports: dict[int, Report] = field(default_factory=dict)
    _tiles: list[Tile] = field(default_factory=list)
    _resumed: int = 0
    _running: Iterated | None = None
    _client: Any = None

    def __post_init__(self) -> None:
        self._planned_for = (self.here, self.there)
        if self.store and (earlier := self.store.earlier_resources):
            self._planned_for = (Resources(*earlier[:2]), Resources(*earlier[2:]))
            self._replan([self.dataset.settings])
        if self.plan.tiled:
            check_tileable(self.dataset.settings)

    @property
    def image(self) -> Any:
        return self._array if self.store is None else self.store.image()

    @cached_property
    def _array(self) -> np.ndarray:
        return np.zeros(self.dataset.layout.shape, self.dataset.settings.dtype)

    def events(self) -> Iterator[Event]:
        if self.complete:
            return
        with suppress(Cancelled), ExitStack() as stack:
            if self.scheduler is not None:
                self._client = stack.enter_context(connection(self.scheduler))
            yield from self._choose()
            yield from self._survey()
            yield from self._solve()
            if self.store:
                yield Status("Writing the coarser levels")
                for _ in self.store.finish(self._merged_settings()):
                    if self.cancel.is_set():
                        raise Cancelled
            self.complete = True

    def _execute(self, tasks: Sequence[Task]) -> Outcomes:
        if self._client is not None:
            return Cluster(self.dataset, self._client, self.cancel).map(tasks)
        return Threads(self.dataset, self.plan.workers, self.cancel).map(tasks)

    def _settings(self, frame: Frame) -> Settings:
        return self.dataset.settings.replace(**self._shared.get(frame, Shared()).choices)

    def _replan(self, settings: Sequence[Settings]) -> None:
        """Tiles are those of the first attempt; only as many run at once as fit today."""
        plan = make_plan(self.dataset, settings, len(self.frames), self.tile, self._planned_for[1])
        self.plan = make_plan(self.dataset, settings, len(self.frames), plan.tile, self.there)

    def _choose(self) -> _Stage:
        settings, tiled = self.dataset.settings, self.plan.tiled
        room = usable(self._planned_for[0].budget)
        pilot = Pilot(self.dataset, tiled, room, self.here.cores, self._execute, self.cancel)
        for frames in series_of(self.dataset, self.frames):
            if frames[0] not in self._shared and (
                tiled or (frames[1:] and leaves_choices(settings))
            ):
                try:
                    shared = yield from pilot.choose(frames)
                finally:
                    self._running = pilot.latest
                self._shared |= dict.fromkeys(frames, shared)
        if tiled and self._shared:
            distinct = {id(shared): frame for frame, shared in self._shared.items()}
            self._replan([self._settings(frame) for frame in distinct.values()])
        self._tiles = self.plan.tiles()

    def _survey(self) -> _Stage:
        """Read everything once, for what tiles are pinned to and what a resumed run must match."""
        if not (self.plan.tiled or self.store):
            return
        yield Status("Surveying the image")
        look = partial(survey, digest=self.store is not None)
        tasks = []
        for frame in self.frames:
            settings = self._settings(frame)
            tasks += [Task(look, frame, tile.core, settings) for tile in self._tiles]
        found = [summary for _, summary in sorted(self._execute(tasks))]
        count = len(self._tiles)
        for number, frame in enumerate(self.frames):
            self._summaries[frame] = combined(found[number * count : (number + 1) * count])
        if not any(summary.count for summary in found):
            raise _nothing_valid()
        if self.plan.tiled:
            self._pin_delta()
        if self.store:
            digests = np.array([summary.digest for summary in found], "S")
            depends = {
                "the input's pixels": digest_of([digests]),
                "its tiles": [self.plan.tile, self.plan.overlap if self.plan.tiled else None],
                "its automatic choices": [s.choices for s in dict.fromkeys(self._shared.values())],
            }
            resources = [n for each in self._planned_for for n in astuple(each)]
            self._reports = self.store.begin(resources, self.plan.tile, depends)
            self._resumed = len(self._reports)

    def _pin_delta(self) -> None:
        """A pilot region knows only its own brightness. A beta found there keeps its delta."""
        settings = self.dataset.settings
        if settings.delta is not None or isinstance(settings.beta, str):
            return
        for frames in series_of(self.dataset, self.frames):
            delta = with_delta(settings, combined(self._summaries[f] for f in frames)).delta
            shared = self._shared[frames[0]]
            if delta is not None:
                shared = replace(shared, choices=shared.choices | {"delta": delta})
            self._shared |= dict.fromkeys(frames, shared)

    def _solve(self) -> _Stage:
        layout, count = self.dataset.layout, len(self._tiles)
        tasks: dict[int, Task] = {}
        for number, frame in enumerate(self.frames):
            settings = self._settings(frame).replace(threads=self.plan.threads)
            summary = self._summaries.get(frame, Summary())
            ready = self._shared.get(frame, Shared()).finished
            for piece, tile in enumerate(self._tiles, number * count):
                if piece in self._reports:
                    continue
                if layout.is_alpha(frame):
                    alpha = self.dataset.pixels(frame, tile.core)
                    yield self._keep(
                        piece, (np.asarray(alpha, settings.dtype), Report(0, "", {}, {}))
                    )
                elif ready and ready[0] == frame:
                    yield self._keep(piece, ready[1])
                elif self.plan.tiled:
                    pins = Pins(summary.level, summary.shift)
                    function = partial(solve_piece, inner=tile.inner, pins=pins)
                    tasks[piece] = Task(function, frame, tile.window, settings)
                else:
                    tasks[piece] = Task(solve_piece, frame, tile.window, settings)

        if self._client is None and not self.plan.tiled and (self.live or len(tasks) == 1):
            for piece, task in tasks.items():
                yield from self._watch(piece, task)
        else:
            yield Status(self.plan.describe())
            pieces = list(tasks)
            with closing(self._execute(list(tasks.values()))) as outcomes:
                for position, outcome in outcomes:
                    yield self._keep(pieces[position], outcome)
        if not any(report.history for report in self._reports.values()):
            raise _nothing_valid()

    def _watch(self, piece: int, task: Task) -> _Stage:
        """Run a whole frame in this thread, and report each iteration."""
        cutout = self.dataset.cut(task.frame, None, task.settings.replace(threads=self.here.cores))
        image, settings = cutout.read()
        if why := why_empty(image, settings):
            yield self._keep(piece, empty_outcome(shape_of(task.window), settings, why))
            return
        run = Run(image, cutout.psf, settings, cancel=self.cancel, operators=self.operators)
        for progress in run:
            self._running = Iterated(
                progress, run, task.frame, self.dataset.layout.index(task.frame)
            )
            yield self._running
        if self.cancel.is_set():
            raise Cancelled
        self._running = None
        yield self._keep(piece, outcome_of(run.result(), settings))

    def _keep(self, piece: int, outcome: Outcome) -> Finished:
        pixels, report = outcome
        number, tile = divmod(piece, len(self._tiles))
        frame = self.frames[number]
        index = self.dataset.layout.index(frame, self._tiles[tile].core)
        if self.store:
            self.store.write(index, pixels)
            self.store.record(piece, report)
        else:
            self._array[index] = pixels
        self._reports[piece] = report
        return Finished(pixels, frame, index, len(self._reports), self.plan.pieces)

    def _reports_by_frame(self) -> dict[Frame, list[Report]]:
        reports = defaultdict(list)
        for piece, report in sorted(self._reports.items()):
            frame = self.frames[piece // len(self._tiles)]
            if not self.dataset.layout.is_alpha(frame):
                reports[frame].append(report)
        return reports

    def _merged_settings(self) -> Settings:
        choices = {}
        for frame, reports in self._reports_by_frame().items():
            if any(report.history for report in reports):
                own = {} if self.plan.tiled else reports[0].choices
                choices[frame] = self._shared.get(frame, Shared()).choices | own
        return merge.merged_settings(self.dataset.settings, self.dataset.layout, choices)

    def result(self) -> Result:
        layout, by_frame = self.dataset.layout, self._reports_by_frame()
        reports = [report for each in by_frame.values() for report in each]
        if self._running is not None and self.store is None:
            # A frame that was stopped half way still shows its latest estimate.
            run = self._running.run
            pixels, report = outcome_of(run.result(), run.settings)
            self._array[self._running.index] = pixels
            reports = reports or [report]
        if not reports:
            raise Cancelled("The run was stopped before any part of it was done.")

        reasons, notes, matches = {}, {}, all(report.noise_matches for report in reports)
        for frame, own in by_frame.items():
            shared = self._shared.get(frame, Shared())
            matches &= shared.noise_matches
            if ran := [report for report in own if report.history]:
                shortest = min(ran, key=lambda report: report.iterations)
                broke = shortest.iterations < (self._settings(frame).iterations or 0)
                reasons[frame] = [
                    shortest.stop_reason if broke else shared.stop_reason or shortest.stop_reason
                ]
            notes[frame] = [*shared.notes, *(note for report in own for note in report.notes)]
            if self.plan.tiled:
                notes[frame] = tiling_notes(
                    shared.notes, self._settings(frame), self._summaries[frame], self.plan
                )
        reason = " ".join(merge.labelled(reasons, layout))
        if not self.complete:
            reason = (
                f"Stopped on request with {len(self._reports):,} of {self.plan.pieces:,} "
                f"{'tiles' if self.plan.tiled else 'frames'} done."
            )
        return Result(
            image=self.image,
            iterations=max(report.iterations for report in reports),
            stop_reason=reason,
            history=merge.merged_history(reports),
            settings=self._merged_settings(),
            notes=(*self._notes(), *merge.labelled(notes, layout)),
            noise_matches=matches,
        )

    def _notes(self) -> Iterator[str]:
        yield from self.dataset.notes()
        if self.plan.tiled:
            yield self.plan.describe()
        if self._shared:
            sharers = "tiles" if self.plan.tiled else ""
            if len(set(self._shared.values())) < len(self._shared):
                sharers = f"{sharers} and " * bool(sharers) + "time points or planes"
            if leaves_choices(self.dataset.settings):
                yield f"All {sharers} of a channel share the automatic choices of a representative part."
        if self._resumed:
            yield f"{self._resumed:,} of {self.plan.pieces:,} parts were kept from an interrupted run."


def _nothing_valid() -> InputError:
    return InputError(
        "Nothing is left to deconvolve: every pixel is masked, saturated, not finite or outside "
        "the support. Check that mask is True only where pixels are bad, and the saturation level."
    )
