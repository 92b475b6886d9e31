"""What is known of a job of several pieces so far, and the one result that it comes to."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from ..data.layout import Frame
from ..errors import Cancelled
from ..results import Result
from ..settings import Settings
from . import merge
from .agreement import PARTIAL_NOTES, disagreement, is_local
from .dataset import Dataset
from .memory import LEAST_FIRM_BUDGET, format_memory
from .pieces import Report
from .plan import Plan
from .sharing import Shared, leaves_choices
from .survey import Summary


@dataclass(eq=False)
class Ledger:
    """Pieces are numbered frame by frame, and tile by tile within a frame."""

    dataset: Dataset
    frames: list[Frame]
    plan: Plan
    shared: dict[Frame, Shared] = field(default_factory=dict)
    summaries: dict[Frame, Summary] = field(default_factory=dict)
    reports: dict[int, Report] = field(default_factory=dict)
    resumed: int = 0
    complete: bool = False

    def shared_by(self, frame: Frame) -> Shared:
        return self.shared.get(frame) or Shared()

    def settings_of(self, frame: Frame) -> Settings:
        return self.dataset.settings.replace(**self.shared_by(frame).choices)

    def settings(self) -> Settings:
        """The settings that repeat the whole job."""
        choices = {}
        for frame, reports in self._by_frame().items():
            if any(report.iterations for report in reports):
                own = {} if self.plan.tiled else reports[0].choices
                choices[frame] = self.shared_by(frame).choices | own
        return merge.merged_settings(self.dataset.settings, self.dataset.layout, choices)

    def result(self, image: Any, unfinished: Report | None = None) -> Result:
        """`unfinished` is a run that was stopped half way; it counts if nothing else is done."""
        by_frame, layout = self._by_frame(), self.dataset.layout
        reports = [report for each in by_frame.values() for report in each]
        reports = reports or ([unfinished] if unfinished else [])
        if not reports:
            raise Cancelled("The run was stopped before any part of it was done.")
        if self.complete:
            reasons = {frame: self._reasons(frame, own) for frame, own in by_frame.items()}
            reason = " ".join(merge.labelled({f: r for f, r in reasons.items() if r}, layout))
        else:
            done = f"{len(self.reports):,} of {self.plan.pieces:,} {self._pieces}"
            reason = f"Stopped on request with {done} done; the rest is unfinished or zero."
        notes = {frame: list(self._frame_notes(frame, own)) for frame, own in by_frame.items()}
        return Result(
            image=image,
            iterations=max(report.iterations for report in reports),
            stop_reason=reason,
            history=merge.merged_history(reports),
            settings=self.settings(),
            notes=(*self._notes(), *merge.labelled(notes, layout)),
            noise_matches=all(report.noise_matches for report in reports)
            and all(shared.noise_matches for shared in self.shared.values()),
        )

    @property
    def _pieces(self) -> str:
        return "tiles" if self.plan.tiled else "frames"

    def _by_frame(self) -> dict[Frame, list[Report]]:
        reports = defaultdict(list)
        for piece, report in sorted(self.reports.items()):
            frame = self.frames[piece // (self.plan.pieces // self.plan.frames)]
            if not self.dataset.layout.is_alpha(frame):
                reports[frame].append(report)
        return reports

    def _reasons(self, frame: Frame, reports: list[Report]) -> list[str]:
        """Why the pilot chose its count; unless a piece broke down before it."""
        ran = [report for report in reports if report.pixels]
        if not ran:
            return []
        shortest = min(ran, key=lambda report: report.iterations)
        shared = self.shared_by(frame)
        wanted = shared.choices.get("iterations") or self.dataset.settings.iterations or 0
        if shortest.iterations < wanted and self.plan.tiled:
            return [f"In at least one tile: {shortest.stop_reason}"]
        return [(shortest.iterations >= wanted and shared.stop_reason) or shortest.stop_reason]

    def _notes(self) -> Iterator[str]:
        yield from self.dataset.notes()
        if self.plan.tiled:
            yield self.plan.describe()
        if self.plan.tiled and self.plan.budget < LEAST_FIRM_BUDGET:
            yield (
                "A budget this small bounds the arrays alone; with Python itself, the process may "
                f"exceed it. From {format_memory(LEAST_FIRM_BUDGET)} on it covers both."
            )
        if self.plan.tiled and self.plan.overlap != self.plan.full_overlap:
            yield (
                f"Seams may show: to fit the budget, the overlap is less than the "
                f"{max(self.plan.full_overlap)} pixels that this PSF calls for. Raise memory."
            )
        if self.shared and leaves_choices(self.dataset.settings):
            across = len(set(self.shared.values())) < len(self.shared)
            yield (
                "The automatic choices were made on a representative part, and hold for "
                f"{'all frames of a channel' if across else 'the whole frame'}."
            )
        if self.resumed:
            done = f"{self.resumed:,} of {self.plan.pieces:,} {self._pieces}"
            yield f"{done} were kept from an interrupted run."

    def _frame_notes(self, frame: Frame, reports: list[Report]) -> Iterator[str]:
        shared = self.shared_by(frame)
        yield from (note for note in shared.notes if not note.startswith(PARTIAL_NOTES))
        if not self.plan.tiled:
            yield from reports[0].notes
            return
        summary, size = self.summaries[frame], math.prod(self.plan.shape)
        if summary.pixels < size:
            yield (
                f"Ignored {size - summary.pixels:,} of {size:,} pixels that are masked, saturated "
                "or not finite."
            )
        if summary.shift:
            yield (
                f"The data goes below zero, so {summary.shift:.4g} was added to both it and the "
                "background for the run. The result is not shifted."
            )
        settings = self.settings_of(frame)
        if not is_local(settings, scheduled=True):
            yield f"Seams may show. {disagreement(settings, 'tiles')}"
        elif shared.pins.schedule:
            yield "All tiles take the extrapolation factors of one pilot run, to leave no seams."
