"""The dock that runs Gerchberg–Saxton magnitude or phase retrieval live."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from magicgui.widgets import ComboBox, PushButton
from napari.layers import Image, Labels
from napari.utils.theme import get_theme
from qtpy.QtCore import QSize
from qtpy.QtWidgets import QVBoxLayout, QWidget

from .. import retrieval
from ..errors import InputError
from .fields import Message, NumberField, column, row
from .layers import LayerChoice, LiveLayer, full_data, narrow, plain
from .plots.canvas import COLOURS, Canvas, Plot, pen
from .worker import Control, Worker, report

_ACCELERATIONS = {
    "second order": "biggs-andrews-2",
    "first order": "biggs-andrews",
    "Nesterov": "nesterov",
    "none": None,
}


class RetrievalDock(QWidget):
    """Retrieves an image from half of its Fourier transform, into a live layer."""

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__()
        self._viewer = plain(napari_viewer)
        self.data = LayerChoice(
            self._viewer, lambda layer: isinstance(layer, Image) and not layer.rgb, label="Layer"
        )
        self.unknown = ComboBox(
            label="Retrieve",
            tooltip="The half of the Fourier transform that is unknown.",
            choices=[
                ("the magnitude", "magnitude"),
                ("the phase", "phase"),
            ],
        )
        self.simulated = ComboBox(
            label="Layer holds",
            choices=[("a trial image", True), ("Fourier data", False)],
            tooltip="An image is padded with zeros and transformed, and half of that is hidden. "
            "Fourier data has its zero frequency first, and phases in radians.",
        )
        self.support = LayerChoice(
            self._viewer,
            lambda layer: isinstance(layer, Image | Labels),
            label="Support",
            tooltip="Positive where the image may be non-zero.",
        )
        self.acceleration = ComboBox(
            label="Acceleration",
            choices=list(_ACCELERATIONS.items()),
            tooltip="Biggs and Andrews' extrapolation, of either order, or Nesterov's.",
        )
        self.iterations = NumberField(100, integer=True, label="Iterations")
        self.run_button = PushButton(text="Run")
        self.stop_button = PushButton(text="Stop", enabled=False)
        self.message = Message()
        self.plot = Plot("", log_y=True)
        self._canvas = Canvas(residual=self.plot)
        self._worker = Worker(self)

        choices = (self.data, self.simulated, self.support, self.unknown, self.acceleration)
        for box in choices:
            narrow(box)
        self._form = column(*choices, self.iterations)
        self._buttons = row(self.run_button, self.stop_button)
        layout = QVBoxLayout(self)
        for widget in (self._form, self._buttons, self.message):
            layout.addWidget(widget.native)
        self._canvas.setFixedHeight(190)
        layout.addWidget(self._canvas)
        layout.addStretch()
        self.plot.addLegend(offset=(-1, -1), labelTextSize="8pt", verSpacing=-6)

        self.run_button.clicked.connect(self._run)
        self.stop_button.clicked.connect(self._worker.stop)
        for widget in (self.data, self.simulated, self.unknown):
            widget.changed.connect(self._new_problem)
        self._viewer.events.theme.connect(self._paint)
        self._new_problem()
        self._paint()

    def sizeHint(self) -> QSize:
        return QSize(310, 420)

    def _paint(self, *_: Any) -> None:
        theme = get_theme(self._viewer.theme)
        self._canvas.paint_in(theme.background.as_hex(), theme.text.as_hex())

    def _new_problem(self) -> None:
        """Curves stay for comparison only while they are of the same problem."""
        self._worker.abandon()
        self._finish()
        self.plot.keep_only([])
        self.support.visible = not self.simulated.value
        self.plot.describe("Error" if self.simulated.value else "Residual", "iteration")

    def _run(self) -> None:
        source, simulated = self.data.layer, self.simulated.value
        try:
            iterations = retrieval.checked_iterations(self.iterations.number)
            if source is None or not (simulated or self.support.layer is not None):
                raise InputError("Open a grey image first, such as File > Open Sample.")
        except InputError as error:
            report(error)
            return
        data = full_data(source)
        support = None if simulated else full_data(self.support.layer)
        unknown, acceleration = self.unknown.value, self.acceleration.value
        label, colour = self.acceleration.current_choice, self.acceleration.native.currentIndex()
        live = LiveLayer(
            self._viewer, f"{source.name} {unknown} retrieved", like=source if simulated else None
        )

        def job(control: Control) -> Iterator[Any]:
            if support is None:
                steps = retrieval.trial_steps(data, unknown, acceleration)
            else:
                steps = retrieval.STEPS[unknown](data, support, acceleration)
            curve = []
            for image, metrics in itertools.islice(steps, iterations):
                curve.append(metrics.get("error", metrics["residual"]))
                last = control.cancel.is_set() or len(curve) == iterations
                wanted = last or control.wants_frame
                yield (image.astype(np.float32), np.array(curve)) if wanted else None
                if last:
                    return

        def draw(frame: tuple[np.ndarray, np.ndarray]) -> None:
            image, curve = frame
            live.show(image)
            fresh = label not in self.plot.lines
            self.plot.draw(label, np.arange(1, curve.size + 1), curve, pen(COLOURS[colour], 2))
            if fresh:
                self.plot.legend.addItem(self.plot.lines[label], label)
            figure = "error" if simulated else "residual"
            self.message.say(f"Iteration {curve.size} of {iterations}: {figure} {curve[-1]:.2%}.")

        self.stop_button.enabled = True
        self._worker.start(job, on_frame=draw, on_done=self._finish, on_error=self._fail)

    def _finish(self, _: Any = None) -> None:
        self.stop_button.enabled = False

    def _fail(self, error: Exception) -> None:
        self._finish()
        report(error)
