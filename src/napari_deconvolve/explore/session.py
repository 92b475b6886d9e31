"""A run under way: its job, its log, and the pictures to show."""

import threading
import time
from collections.abc import Callable, Generator
from typing import Any, NamedTuple

import numpy as np

from ..engine import Finished, Iterated, Status
from ..results import Result
from .contrast import Limits, value_range
from .inputs import Inputs, Workspace
from .run_log import RunLog


class Picture(NamedTuple):
    """Something to draw. Without `image`, only the curves and the progress have moved."""

    image: Any = None
    limits: Limits | None = None


class Outcome(NamedTuple):
    result: Result
    picture: Picture
    stopped: bool


class _Relay:
    """Stands for whichever event is current, so that one job can outlive several workers."""

    target = threading.Event()

    def __getattr__(self, name: str) -> Any:
        return getattr(self.target, name)

    def clear(self) -> None:
        """Each worker brings a new event, and a stop that it has asked for must hold."""


class Session:
    """Runs a log's inputs in as many stretches as the user likes.

    Attributes
    ----------
    status, fraction
        How far it is, in words and from 0 to 1 (None if that is not known).
    iteration
        The last iteration of the solve that gives the result.
    """

    def __init__(self, log: RunLog, workspace: Workspace) -> None:
        self.log, self._workspace = log, workspace
        self.status = "Preparing…"
        self.fraction: float | None = None
        self.iteration = 0
        self.job: Any = None
        self._cancel = _Relay()
        self._repeating: Inputs | None = None  # with the automatic choices filled in
        self._limits: Limits | None = None
        self._pieces = (0, 1)
        self._seconds = 0.0  # of work, without pauses
        self._first_piece_at: float | None = None

    @property
    def can_continue(self) -> bool:
        return self.job is not None and self.job.can_extend

    def pictures(
        self,
        cancel: threading.Event,
        wanted: Callable[[], bool],
        *,
        until: int | None = None,
        hidden_until: int = 0,
    ) -> Generator[Picture | None, None, Outcome]:
        """Do the work, and yield a picture whenever one is ``wanted``.

        Called again it goes on: to iteration ``until`` if that is given, else to the end that
        the settings say. If it is past ``until`` it starts anew.
        Iterations before ``hidden_until`` give no image.
        """
        self._cancel.target = cancel
        if until is not None:
            inputs = self._repeating or self.log.inputs
            settings = inputs.settings.replace(iterations=until, stop=None)
            self.log.inputs = inputs.replace(settings=settings)
            if not (self.can_continue and 0 < self.iteration <= until):
                self.job, self.iteration, self._limits = None, 0, None
        if self.job is None:
            self.job = self._workspace.job(self.log.inputs, self._cancel)
            self._pieces = (0, self.job.tiling.pieces)
        elif until is not None:
            self.job.extend(until - self.iteration)
        since = time.perf_counter()
        for event in self.job if until != self.iteration else ():
            self._seconds += time.perf_counter() - since
            kept = self._note(event)
            if not wanted():
                yield None
            elif isinstance(event, Iterated) and event.progress.iteration < hidden_until:
                yield Picture()
            else:
                yield self._picture(event, kept)
            since = time.perf_counter()
        result = self.job.result()
        self.log.finish(result, single=self.job.single)
        if self.iteration:
            self._repeating = self.log.inputs.repeating(result)
        if self.job.tiling.tiled:
            self.log.replayable, self.log.tile = False, self.job.tiling.tile
        limits = self._limits
        if limits is None:
            limits = (
                value_range(result.image) if isinstance(result.image, np.ndarray) else (0, 1, 1)
            )
        return Outcome(result, Picture(result.image, limits), cancel.is_set())

    def _note(self, event: Any) -> np.ndarray | None:
        """Bring log and status up to date; return the estimate if it was kept."""
        if isinstance(event, Status):
            self.status, self.fraction = f"{event.text.rstrip('.')}…", None
            self._first_piece_at = self._seconds
            return None
        if isinstance(event, Finished):
            if not self.job.single:
                self._pieces = (event.done, event.total)
                if not self.log.inputs.layout.is_alpha(event.frame) and np.ptp(event.image):
                    self._limits = _union(self._limits, value_range(event.image))
                self._describe(None)
            return None
        progress, log = event.progress, self.log
        log.note(progress.iteration, progress.metrics)
        log.searching = progress.phase == "search"
        log.trials, log.noise_matches = event.run.trials, event.run.noise_matches
        self._describe(event)
        if progress.phase != "solve" or not self.job.single:
            return None
        self.iteration = progress.iteration
        if not log.snapshots.wants(progress.iteration):
            return None
        image = event.image()
        log.snapshots.add(progress.iteration, image)
        return image

    def _picture(self, event: Any, kept: np.ndarray | None) -> Picture:
        if isinstance(event, Status) or getattr(event, "pilot", False):
            return Picture()
        if self.job.single:
            image = event.image if isinstance(event, Finished) else kept
            return framed(self.log, event.image() if image is None else image)
        output = self.job.image
        if output is None:
            return Picture()
        if isinstance(event, Iterated):
            if not isinstance(output, np.ndarray):
                return Picture()
            output[event.index] = image = event.image()
            return Picture(output, _union(self._limits, value_range(image)))
        return Picture(output, self._limits or value_range(event.image))

    def _describe(self, event: Iterated | None) -> None:
        done, total = self._pieces
        words, within, left = [], None, None
        if total > 1 and not (event and event.pilot):
            words.append(f"{done:,} of {total:,} parts done")
        if event is not None:
            progress = event.progress
            if event.pilot or progress.phase == "search":
                trying = "" if progress.beta is None else f" at β = {progress.beta:.3g}"
                words.append(f"searching{trying}")
            words.append(f"iteration {progress.iteration:,}")
            if progress.expected and progress.phase == "solve":
                words[-1] += f" of {progress.expected:,}"
                within = progress.iteration / progress.expected
                left = progress.metrics["seconds"] * (1 - within) / within
        self.fraction = within
        if event is not None and event.pilot:
            self.fraction, left, self._first_piece_at = None, None, self._seconds
        elif total > 1:
            self.fraction = share = min((done + (within or 0)) / total, 1)
            spent = self._seconds - (self._first_piece_at or 0)
            left = spent * (1 - share) / share if share else None
        words.append(
            f"{duration(self._seconds)} so far" if left is None else f"{duration(left)} left"
        )
        sentence = ", ".join(words)
        self.status = f"{sentence[0].upper()}{sentence[1:]}."


def framed(log: RunLog, image: np.ndarray) -> Picture:
    """Return one frame's estimate with all the axes of the log's image."""
    return Picture(image.reshape(log.inputs.shape), value_range(image))


def duration(seconds: float) -> str:
    if seconds < 90:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"


def _union(first: Limits | None, second: Limits) -> Limits:
    if first is None:
        return second
    return min(first[0], second[0]), max(first[1], second[1]), max(first[2], second[2])
