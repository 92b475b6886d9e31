"""Going back to an earlier iteration or another β, keeping it, and continuing."""

from functools import partial
from typing import Any

import numpy as np
from psygnal import Signal

from napari_deconvolve.errors import InputError
from napari_deconvolve.explore.record import Record
from napari_deconvolve.explore.request import Request
from napari_deconvolve.explore.session import Outcome, Picture, Session, framed
from napari_deconvolve.explore.snapshots import Snapshots
from napari_deconvolve.gui.outputs import Output
from napari_deconvolve.gui.runner import Runner
from napari_deconvolve.gui.worker import Control

_OTHER_IMAGE = "The image or its axes have changed since that run. Press Run."


class Revisit:
    """Shows an earlier estimate in a passing layer, so that the result stays as it is.

    Attributes
    ----------
    shown
        The record of the estimate on show, once that is exactly the one asked for.
    """

    changed = Signal()

    def __init__(self, viewer: Any, runner: Runner) -> None:
        self._viewer, self._runner = viewer, runner
        self.output: Output | None = None
        self.shown: Record | None = None
        self._asked: tuple[Record, float] | None = None
        self._replay: Session | None = None
        self._replayed: Record | None = None
        runner.plots.iteration_picked.connect(self.to_iteration)
        runner.plots.beta_picked.connect(self.to_beta)

    def to_iteration(self, record: Record, iteration: int) -> None:
        if not self._may_go(record, iteration, partial(self.to_iteration, record, iteration)):
            return
        short = record.up_to(iteration)
        self._runner.plots.dock.mark(record, iteration, None)
        if self._replayed is not record:
            self._replay = None
        kept = record.snapshots.nearest(iteration)
        if kept is not None:
            self._draw(record, framed(record, kept[1]))
            # Snapshots lack the final smoothing.
            if kept[0] == iteration and short.request.settings.smooth is None:
                self._runner.abandon(self._arrived(short))
                return
        # Dragging forwards goes on from the last replay; anything else starts anew.
        replay = self._replay
        if replay is None:
            replay = Session(Record(short.name, short.request), self._runner.previews)
            replay.record.snapshots.budget = 0
        self._replay, self._replayed = replay, record
        self._compute(record, replay, f"iteration {iteration:,}", iteration, short)

    def to_beta(self, record: Record, beta: float) -> None:
        if not self._may_go(record, beta, partial(self.to_beta, record, beta)):
            return
        self._runner.plots.dock.mark(record, None, beta)
        replay = Session(record.at_beta(beta), self._runner.previews)
        replay.record.snapshots.budget = 0
        self._replay, self._replayed = replay, None
        self._compute(record, replay, f"β = {beta:.3g}", None, replay.record)

    def keep(self) -> None:
        """Leave the estimate on show as a result layer, with its recipe and its curves."""
        output, shown = self.output, self.shown
        if output is None or shown is None or output.layer is None:
            return
        self.output = None
        output.keep(shown, shown.moment)
        self._runner.outputs.append(output)
        self.leave()
        self._runner.plots.show(shown)

    def leave(self) -> None:
        """Take the earlier estimate away."""
        output, had_asked = self.output, self._asked is not None
        self.output = self.shown = self._asked = self._replay = self._replayed = None
        if output is not None:
            output.remove()
        if had_asked:
            if self._runner.plots.dock is not None:
                self._runner.plots.dock.mark(None, None, None)
            self._runner.abandon()
            self.changed.emit()

    def go_on(self, request: Request, more: int | None) -> None:
        """Continue the estimate on show, or else the latest run, by ``more`` iterations.

        While the form is as it was, the solver goes on exactly where it stood. Otherwise the
        estimate becomes the start of a run with the new settings.
        """
        runner = self._runner
        if more is not None and more < 1:
            raise InputError("Give at least one more iteration to continue by.")
        if self.shown is not None and self.output is not None and self._asked is not None:
            asked, output = self._asked[0].asked, self.output
        elif runner.session is not None and runner.output is not None:
            asked, output = runner.session.record.asked, runner.output
        else:
            return
        if request.image is not asked.image or request.layout != asked.layout:
            raise InputError(_OTHER_IMAGE)
        request = request.replace(position=asked.position, region=asked.region)
        if asked.region is None and not asked.same_as(request, but=("iterations",)):
            self._start_from(output, asked, request, more)
        elif output is self.output:
            self._continue_earlier(more)
        else:
            assert runner.session is not None and runner.session.record.result is not None
            # A rule may have looked further than the iteration that it chose.
            done = min(runner.session.iteration, runner.session.record.result.iterations)
            count = request.settings.iterations
            until = done + more if done and more else None  # a search first goes on to its end
            if until is None and count != asked.settings.iterations:
                until = count
            runner.adopt(runner.session, output, until=until, hidden_until=done if until else 0)

    def layer_removed(self, layer: Any) -> None:
        if self.output is not None and self.output.depends_on(layer):
            self.output = None
            self.leave()

    def _continue_earlier(self, more: int | None) -> None:
        if more is None:
            raise InputError("Give the number of iterations to continue by.")
        runner, shown, replay = self._runner, self.shown, self._replay
        assert shown is not None and shown.result is not None
        start = shown.result.iterations
        if replay is None:
            request = shown.request.resolved(shown.result.settings)
            replay = Session(Record(shown.name, request), runner.previews)
        assert self._asked is not None
        replay.record.asked = self._asked[0].asked
        replay.record.snapshots = Snapshots()
        replay.record.name = f"{shown.name}, continued"
        is_preview = shown.request.region is not None and runner.output is not None
        output = runner.output if is_preview else Output(self._viewer, shown.request, "deconvolved")
        assert output is not None
        self.leave()
        runner.adopt(replay, output, until=start + more, hidden_until=start)

    def _start_from(
        self, output: Output, asked: Request, request: Request, more: int | None
    ) -> None:
        if output.layer is None or request.shape != asked.shape:
            raise InputError(_OTHER_IMAGE)
        settings = request.settings.replace(initial=np.asarray(output.layer.data))
        if more is not None:
            settings = settings.replace(iterations=more, stop=None)
        note = "The settings had changed, so this run started from the estimate that was shown."
        self.leave()
        self._runner.run(request.replace(settings=settings, notes=(*request.notes, note)))
        assert self._runner.session is not None
        self._runner.session.record.asked = request

    def _may_go(self, record: Record, place: float, again: Any) -> bool:
        runner = self._runner
        if runner.activity == "run" and runner.worker.paused:
            runner.after_stopping(again)
            return False
        if runner.activity in ("run", "preview") or self._asked == (record, place):
            return False
        if record.result is None or not record.replayable:
            runner.rest("Only a finished run without tiles can be revisited. Try the preview.")
            return False
        if self._asked is not None and self._asked[0] is not record:
            self.leave()
        self._asked, self.shown = (record, place), None
        self.changed.emit()
        return True

    def _compute(
        self, record: Record, replay: Session, what: str, until: int | None, shown: Record
    ) -> None:
        def job(control: Control) -> Any:
            return replay.pictures(
                control.cancel, lambda: control.wants_frame, until=until, hidden_until=until or 0
            )

        def draw(picture: Picture) -> None:
            self._draw(record, picture)
            self._runner.fraction = replay.fraction
            self._runner.changed.emit()

        def done(outcome: Outcome) -> str:
            if outcome.stopped:
                self.leave()
                return "Stopped."
            self._draw(record, outcome.picture)
            return self._arrived(shown)

        self._runner.task(f"Computing {what} again…", job, done, draw)

    def _arrived(self, shown: Record) -> str:
        assert self.output is not None
        self.shown = self.output.record = shown
        self.changed.emit()
        return f"Showing the estimate {shown.moment}."

    def _draw(self, record: Record, picture: Picture) -> None:
        if self.output is None:
            self.output = Output(self._viewer, record.request, "earlier", scratch=True)
        # At the result's contrast, or a change of brightness would hide that of the image.
        results = [one for one in self._runner.outputs if one.record is record]
        self.output.draw(record.request, picture, results[0].limits() if results else None)
