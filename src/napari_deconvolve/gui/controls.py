"""Run, Pause, Stop and Continue, with the progress and the outcome in words."""

from magicgui.widgets import Label, ProgressBar, PushButton

from napari_deconvolve.explore.run_log import RunLog
from napari_deconvolve.gui.fields import Message, NumberField, column, row
from napari_deconvolve.gui.revisit import Revisit
from napari_deconvolve.gui.runner import Runner

BAR_STEPS = 1000
LEAST_MORE = 10
_FILLED = "QProgressBar::chunk {width: -1px; background: #2aa1e0}"
_PULSES = [
    "QProgressBar::chunk {width: -1px; background: qlineargradient(x1: 0, x2: 1, "
    f"stop: {(at - 2) / 16} transparent, stop: {at / 16} #2aa1e0, "
    f"stop: {(at + 2) / 16} transparent)}}"
    for at in (*range(2, 14), *range(14, 2, -1))
]


class RunControls:
    """Shows the state of a `Runner`. A control appears only while it can do something."""

    def __init__(self, runner: Runner, revisit: Revisit) -> None:
        self._runner, self._revisit = runner, revisit
        self.run = PushButton(text="Run", name="run", tooltip="Deconvolve into a new layer.")
        self.run.native.setStyleSheet("QPushButton {font-weight: bold}")
        self.pause = PushButton(text="Pause", name="pause", tooltip="Hold the run where it is.")
        self.stop = PushButton(text="Stop", name="stop", tooltip="End the run; keep the estimate.")
        self.go_on = PushButton(
            text="Continue",
            name="continue",
            tooltip="Go on from the estimate on show, with the settings as they are now.",
        )
        self.more = NumberField(
            integer=True,
            label="More iterations",
            placeholder="to the end",
            tooltip="How many more iterations to run.",
        )
        self.keep = PushButton(text="Keep as a layer", tooltip="Keep this estimate as a result.")
        self.back = PushButton(text="Back to the result")
        self.bar = ProgressBar(min=0, max=BAR_STEPS)
        self.bar.native.setTextVisible(False)
        self.bar.max_height = 8
        self._pulse = 0
        self._suggested: int | None = None
        self.status = Message()
        self._more_row = row(self.go_on, self.more, Label(value="more iterations"))
        self._more_row.native.layout().setStretch(1, 1)
        self._earlier_row = row(self.keep, self.back)
        self.buttons = row(self.run, self.pause, self.stop)
        self.widget = column(self.bar, self.status, self._earlier_row, self._more_row, labels=False)
        self.pause.clicked.connect(runner.pause)
        self.stop.clicked.connect(runner.worker.stop)
        self.keep.clicked.connect(revisit.keep)
        self.back.clicked.connect(revisit.leave)
        runner.changed.connect(self.update)
        runner.finished.connect(self._suggest_more)
        revisit.changed.connect(self._revisited)
        self.update()

    def update(self) -> None:
        runner, revisit = self._runner, self._revisit
        busy = runner.activity != "idle"
        paused = runner.activity == "run" and runner.worker.paused
        self.pause.visible = runner.activity == "run"
        self.pause.text = "Resume" if paused else "Pause"
        self.stop.visible = self.bar.visible = busy
        self._show_fraction(runner.fraction)
        self.status.say(f"Paused. {runner.status}" if paused else runner.status)
        self._earlier_row.visible = revisit.output is not None
        self.keep.enabled = revisit.shown is not None
        earlier = revisit.output is not None
        self._more_row.visible = revisit.shown is not None if earlier else runner.can_continue

    def _show_fraction(self, fraction: float | None) -> None:
        """Where the end is not known, a block moves along with each frame.

        Qt's own busy bar would redraw the window sixty times a second, at the solver's cost.
        """
        self._pulse = (self._pulse + 1) % len(_PULSES)
        bar = self.bar.native
        bar.setUpdatesEnabled(False)  # or a new value repaints the whole window at once
        bar.setStyleSheet(_PULSES[self._pulse] if fraction is None else _FILLED)
        self.bar.value = BAR_STEPS if fraction is None else round(BAR_STEPS * fraction)
        bar.setUpdatesEnabled(True)

    def _revisited(self) -> None:
        if self._revisit.shown is not None and self.more.value is None:
            self.more.value = self._suggested = LEAST_MORE
        self.update()

    def _suggest_more(self, log: RunLog) -> None:
        """Offer to finish a stopped run, or else to double it; a number that was typed stays."""
        assert log.result is not None
        if self._runner.stopped or self.more.value in (None, self._suggested):
            again = max(log.result.iterations, LEAST_MORE)
            self.more.value = self._suggested = None if self._runner.stopped else again
