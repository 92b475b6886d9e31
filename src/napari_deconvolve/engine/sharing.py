"""The automatic choices that tiles and time points share, made on representative regions."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..calibration.camera import calibrate, estimate_background, estimate_saturation
from ..data.layout import Frame, Region
from ..errors import Cancelled
from ..run import Run
from ..settings import Settings
from . import tiles
from .agreement import Pins, for_tiles, replays, spectra_for
from .dataset import Dataset
from .engine import Outcomes, Task
from .events import Event, Iterated, Status
from .memory import Footprint, searches
from .pieces import Outcome, choices_of, outcome_of
from .survey import Summary, survey

PILOT_PIXELS = 2**20
_MOST_PILOTS = 3
_MOST_CANDIDATES = 24
_CALIBRATION_BYTES = 32  # for each pixel of a frame


class Candidate(NamedTuple):
    """A region that may stand for the rest."""

    frame: Frame
    region: Region
    summary: Summary


@dataclass(frozen=True, eq=False)
class Shared:
    """What a pilot run chose. If that run is also a frame's result, it is in `finished`."""

    choices: dict[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    noise_matches: bool = True
    stop_reason: str | None = None
    finished: tuple[Frame, Outcome] | None = None
    pins: Pins = field(default_factory=Pins)


def leaves_choices(settings: Settings) -> bool:
    """Whether two runs with these settings could treat the same pixels differently."""
    camera = (settings.gain, settings.background, settings.saturation)
    applicable = Settings.applicable(**settings.changed())
    scaled = any(n in applicable and getattr(settings, n) is None for n in ("delta", "variance"))
    automatic = any(isinstance(value, str) for value in camera)
    return automatic or scaled or searches(settings)


def series_of(dataset: Dataset, frames: Sequence[Frame]) -> list[list[Frame]]:
    """Group the frames that share their choices. An alpha channel is in no group."""
    layout = dataset.layout
    groups: dict[Frame, list[Frame]] = {}
    for frame in frames:
        if not layout.is_alpha(frame):
            key = layout.series(frame) if dataset.settings.share_frames else frame
            groups.setdefault(key, []).append(frame)
    return list(groups.values())


def spread_out(count: int, most: int) -> list[int]:
    """At most that many of `count` positions, by the golden ratio, which follows no grid."""
    if count <= most:
        return list(range(count))
    return sorted({int((0.5 + k * 0.6180339887) % 1 * count) for k in range(most)})


def representatives(candidates: Sequence[Candidate], count: int) -> list[Candidate]:
    """Those at the quantiles of contrast, weighted by it: empty sky has no say, nor one star."""
    ranked = sorted(candidates, key=lambda c: c.summary.variance)
    weights = np.cumsum([math.sqrt(c.summary.variance) * c.summary.pixels for c in ranked])
    places = np.searchsorted(weights, (np.arange(count) + 0.5) / count * weights[-1])
    return [ranked[place] for place in dict.fromkeys(places.tolist())]


def camera_choices(
    dataset: Dataset, settings: Settings, candidates: Sequence[Candidate], whole_frame: bool
) -> Shared:
    """Find saturation where it is brightest, and a flat background where it is dark.

    With `whole_frame`, a representative frame is calibrated as its own run would do it.
    """
    choices: dict[str, Any] = {}
    notes: list[str] = []

    def read(frame: Frame, region: Region | None) -> tuple[np.ndarray, np.ndarray, Settings]:
        image, own = dataset.cut(frame, region, settings.replace(**choices)).read()
        return image, dataset.psf(frame).kernel, own

    if isinstance(settings.saturation, str):
        frame, region, _ = max(candidates, key=lambda c: c.summary.peak)
        choices["saturation"], note = estimate_saturation(
            *read(frame, None if whole_frame else region)
        )
        notes.append(note)
    if not whole_frame and isinstance(settings.background, str):
        varied = [c for c in candidates if c.summary.variance] or candidates
        ranked = sorted(varied, key=lambda c: c.summary.flux / c.summary.pixels)
        frame, region, _ = ranked[len(ranked) // 8]
        choices["background"], note = estimate_background(*read(frame, region), flat=True)
        notes.append(f"{note} A frame this large gets one level; pass an array if it varies.")
    left = settings.replace(**choices)
    if isinstance(left.gain, str) or isinstance(left.background, str):
        frame, region, _ = representatives(candidates, 1)[0]
        image, kernel, own = read(frame, None if whole_frame else region)
        calibration = calibrate(image, kernel, own)
        choices |= choices_of(own, calibration.settings)
        notes += calibration.notes
    return Shared(choices, tuple(notes))


@dataclass
class Pilot:
    """Makes the choices for one series of frames, in this process, within `room` bytes.

    `window` is the shape of a tile with its overlap, or None if frames run whole.
    """

    dataset: Dataset
    window: tuple[int, ...] | None
    room: int
    threads: int
    execute: Callable[[Sequence[Task]], Outcomes]
    cancel: threading.Event
    latest: Iterated | None = None

    @property
    def tiled(self) -> bool:
        return self.window is not None

    def choose(self, frames: Sequence[Frame]) -> Generator[Event, None, Shared]:
        given, pixels = self.dataset.settings, math.prod(self.dataset.layout.frame_shape)
        yield Status("Looking for representative regions")
        candidates = self._candidates(frames)
        if not candidates:
            return Shared()
        whole_frame = not self.tiled or pixels * _CALIBRATION_BYTES <= self.room
        camera = camera_choices(self.dataset, given, candidates, whole_frame)
        choices = camera.choices | (choices_of(given, for_tiles(given)) if self.tiled else {})
        settings = given.replace(**choices, threads=self.threads)

        count = 1
        if self.tiled and searches(settings):
            count = max(min(_MOST_PILOTS, pixels // PILOT_PIXELS // 4), 1)
        trials = []
        for candidate in representatives(candidates, count):
            trials.append((yield from self._run(candidate, settings)))
        # The median by strength of regularisation: a larger beta, or else fewer iterations.
        trials.sort(
            key=lambda t: (t.choices.get("beta") or 0, -t.choices.get("iterations", math.inf))
        )
        median = trials[len(trials) // 2]
        notes = tuple(dict.fromkeys((*camera.notes, *median.notes)))
        return replace(median, choices=choices | median.choices, notes=notes)

    def _candidates(self, frames: Sequence[Frame]) -> list[Candidate]:
        """Survey a sample of regions; all of them, if need be, for saturation or any contrast."""
        regions = self._regions()
        count = len(frames) * len(regions)
        thorough = isinstance(self.dataset.settings.saturation, str)
        found: dict[int, Candidate] = {}
        for most in (count if thorough else _MOST_CANDIDATES, count):
            numbers = [n for n in spread_out(count, most) if n not in found]
            places = [(frames[n // len(regions)], regions[n % len(regions)]) for n in numbers]
            look = partial(survey, digest=False)
            tasks = [Task(look, *place, self.dataset.settings) for place in places]
            for position, summary in self.execute(tasks):
                found[numbers[position]] = Candidate(*places[position], summary)
            if any(c.summary.variance and c.summary.runs for c in found.values()):
                break
        return [found[n] for n in sorted(found) if found[n].summary.runs]

    def _regions(self) -> list[Region]:
        """Regions of one shape that cover a frame, each small enough for a pilot run."""
        dataset, shape = self.dataset, self.dataset.layout.frame_shape
        if not self.tiled:
            return [dataset.layout.whole]
        footprint = Footprint(
            dataset.psfs, dataset.settings, np.dtype(dataset.image.dtype).itemsize
        )
        size = tiles.shrunk(shape, PILOT_PIXELS * max(len(shape) - 1, 1))
        while footprint(size) > self.room and math.prod(size) > 64**2:
            size = tiles.shrunk(size, math.prod(size) * 3 // 4)
        return [
            tiles.surround(core, shape, size, False).window for core in tiles.cores(shape, size)
        ]

    def _run(self, candidate: Candidate, settings: Settings) -> Generator[Event, None, Shared]:
        frame, region, _ = candidate
        layout, searching = self.dataset.layout, searches(settings)
        cutout = self.dataset.cut(frame, region, settings)
        image, own = cutout.read()
        if region != layout.whole:
            own = own.replace(boundary="free")
        # Some choices are made before the first iteration, and then the rest need not be run.
        brief = self.tiled and not (searching or replays(settings))
        run = Run(
            image, cutout.psf, own.replace(iterations=1) if brief else own, cancel=self.cancel
        )
        for progress in run:
            if not brief:
                self.latest = Iterated(
                    progress, run, frame, layout.index(frame, region), self.tiled
                )
                yield self.latest
        if self.cancel.is_set():
            raise Cancelled
        self.latest = None
        pixels, report = outcome_of(run.result(), own)
        choices = {k: v for k, v in report.choices.items() if searching or k != "iterations"}
        shared = Shared(choices, report.notes, report.noise_matches)
        if searching:
            shared = replace(shared, stop_reason=report.stop_reason)
        if self.window is None:
            return replace(shared, finished=(frame, (pixels, replace(report, choices={}))))
        schedule = run.alphas if replays(own) else ()
        spectra = spectra_for(run.problem, self.window) if own.method == "wiener" else None
        return replace(shared, pins=Pins(schedule=schedule, spectra=spectra))
