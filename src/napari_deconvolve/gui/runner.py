"""Runs requests on the dock's one worker, and shows them in a layer and in the plots."""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal

from napari.utils.notifications import show_info
from psygnal import Signal

from napari_deconvolve.choices import METHODS
from napari_deconvolve.errors import InputError
from napari_deconvolve.explore.inputs import Inputs, Workspace, run_name
from napari_deconvolve.explore.run_log import RunLog
from napari_deconvolve.explore.session import Outcome, Picture, Session
from napari_deconvolve.gui.outputs import Output
from napari_deconvolve.gui.plots.host import PlotHost
from napari_deconvolve.gui.worker import Control, Worker, report

Activity = Literal["idle", "run", "preview", "task"]


class Runner:
    """One thing happens at a time: a run, a preview, or a task such as a comparison.

    Attributes
    ----------
    session, output
        The latest run or preview, and where it is shown.
    stopped
        Whether the user ended it before its settings did.
    """

    changed = Signal()
    started = Signal()
    finished = Signal(object)

    def __init__(self, viewer: Any, worker: Worker, plots: PlotHost) -> None:
        self._viewer, self.worker, self.plots = viewer, worker, plots
        self.workspace = Workspace()
        self.activity: Activity = "idle"
        self.status = ""
        self.fraction: float | None = None
        self.session: Session | None = None
        self.output: Output | None = None
        self.outputs: list[Output] = []
        self.stopped = False
        self._runs = 0
        self._afterwards: Callable[[], None] | None = None

    @property
    def can_continue(self) -> bool:
        session = self.session
        if session is None or session.log.result is None or self.activity == "run":
            return False
        return session.can_continue and METHODS[session.log.result.settings.method].iterative

    def run(self, inputs: Inputs) -> None:
        """Start anew. The last layer is used again only if that loses nothing."""
        last = self.session
        if last is not None and not last.log.inputs.is_preview and self.output is not None:
            superseded = self.activity == "run" or last.log.result is None
            same_layer = self.output.source is inputs.layers.layer
            if same_layer and (superseded or last.log.inputs.same_as(inputs)):
                self.plots.remove(last.log)
                self.adopt(Session(self.new_log(inputs), self.workspace), self.output)
                return
        output = Output(self._viewer, inputs, "deconvolved")
        self.adopt(Session(self.new_log(inputs), self.workspace), output)

    def preview(self, inputs: Inputs, output: Output) -> None:
        if self.session is not None and self.session.log.inputs.is_preview:
            self.plots.remove(self.session.log)
        self.adopt(Session(RunLog("Preview", inputs), self.workspace), output)

    def new_log(self, inputs: Inputs) -> RunLog:
        self._runs += 1
        return RunLog(f"{self._runs}. {run_name(inputs.settings)}", inputs)

    def adopt(self, session: Session, output: Output, **stretch: Any) -> None:
        """Make this the latest run, and let it work; see `Session.pictures` for ``stretch``."""
        self.started.emit()
        if self.session is not None and self.session is not session:
            self.session.log.snapshots.clear()  # the budget is for the latest run alone
        self.session, self.output = session, output
        self.outputs = [one for one in self.outputs if one.layer is not None and one is not output]
        self.outputs.append(output)
        session.log.result = None
        self.worker.start(
            partial(_pictures, session, stretch),
            on_frame=self._draw,
            on_done=self._done,
            on_error=self._failed,
        )
        output.begin()
        self.plots.show(session.log)
        self._begin("preview" if session.log.inputs.is_preview else "run", "Preparing…")

    def task(
        self,
        status: str,
        job: Callable[[Control], Any],
        on_done: Callable[[Any], str],
        on_frame: Callable[[Any], None] | None = None,
    ) -> None:
        """Do something other than a run; ``on_done`` returns what to say of it."""

        def done(value: Any) -> None:
            self.rest("Stopped.")
            if value is not None and (status := on_done(value)) and self.activity == "idle":
                self.rest(status)

        self._begin("task", status)
        self.worker.start(job, on_frame=on_frame, on_done=done, on_error=self._failed)

    def after_stopping(self, action: Callable[[], None]) -> None:
        """Do ``action`` now, or once the run has stopped and kept its estimate."""
        if self.activity == "run":
            self._afterwards = action
            self.worker.stop()
        else:
            action()

    def pause(self) -> None:
        self.worker.pause(not self.worker.paused)
        self.changed.emit()

    def rest(self, status: str) -> None:
        self.activity, self.status, self.fraction = "idle", status, None
        self.changed.emit()

    def abandon(self, status: str = "") -> None:
        self.worker.abandon()
        self._afterwards = None
        self.rest(status)

    def forget(self) -> None:
        """Let go of the latest run and of the memory that it holds."""
        if self.session is not None:
            self.session.log.snapshots.clear()
        self.session = self.output = None

    def layer_removed(self, layer: Any) -> None:
        """End what has lost its source or its layer, and let go of a deleted image's runs."""
        if self.output is not None and self.output.depends_on(layer):
            if self.activity != "idle":
                self.abandon("Stopped, because a layer of this run was deleted.")
            self.forget()
        for log in self.plots.logs():
            if log.inputs.layers.layer is layer:
                self.plots.remove(log)
                self.workspace.clear()
        self.outputs = [one for one in self.outputs if not one.depends_on(layer)]
        self.changed.emit()

    def _begin(self, activity: Activity, status: str) -> None:
        self.activity, self.status, self.fraction = activity, status, None
        self._afterwards = None
        self.changed.emit()

    def _draw(self, picture: Picture) -> None:
        session, output = self.session, self.output
        assert session is not None and output is not None
        output.draw(session.log.inputs, picture)
        self.status, self.fraction = session.status, session.fraction
        self.plots.refresh()
        self.changed.emit()

    def _done(self, outcome: Outcome | None) -> None:
        session, output, afterwards = self.session, self.output, self._afterwards
        assert session is not None and output is not None
        self._afterwards = None
        if outcome is None:
            self.plots.remove(session.log)
            self.rest("Stopped before the first estimate.")
        else:
            self.stopped, result = outcome.stopped, outcome.result
            output.finish(session.log, outcome.picture)
            self.plots.refresh()
            if result.notes and self.activity == "run":
                show_info("\n".join(result.notes))
            self.rest(result.stop_reason)
            self.finished.emit(session.log)
        if afterwards is not None:
            afterwards()

    def _failed(self, error: Exception) -> None:
        # A half-typed setting is no reason for a pop-up.
        if not (self.activity == "preview" and isinstance(error, InputError)):
            report(error)
        if self.activity != "task" and self.session is not None:
            if not self.session.log.history():
                self.plots.remove(self.session.log)
            if self.activity == "preview" and self.output is not None:
                self.output.remove()
        self.rest(str(error) or "The run failed.")


def _pictures(session: Session, stretch: dict[str, Any], control: Control) -> Any:
    return session.pictures(control.cancel, lambda: control.wants_frame, **stretch)
