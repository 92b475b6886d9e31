"""The Estimate buttons, and the offers to mend what a run has noticed."""

from functools import partial
from typing import Any

from magicgui.widgets import PushButton

from napari_deconvolve.explore import inspection
from napari_deconvolve.explore.run_log import RunLog
from napari_deconvolve.gui.fields import column, reported
from napari_deconvolve.gui.form.form import Form
from napari_deconvolve.gui.runner import Runner
from napari_deconvolve.notes import Remedy


class Estimates:
    def __init__(self, form: Form, runner: Runner) -> None:
        self._form, self._runner = form, runner
        self.offers = column(labels=False)
        form.settings.estimate_requested.connect(reported(self._estimate))
        form.image.changed.connect(self.offers.clear, max_args=0)
        runner.finished.connect(self._offer)
        runner.changed.connect(self._update)

    def _update(self) -> None:
        for button in self._form.settings.estimate_buttons.values():
            button.enabled = self._runner.activity != "run"

    def _estimate(self, name: str) -> None:
        inputs, workspace = self._form.inputs(), self._runner.workspace

        def fill_in(found: Any) -> str:
            # A saturation level must stay exact: pixels are compared with it.
            is_rough = name != "saturation"
            self._form.fill_in({name: float(f"{found.value:.5g}") if is_rough else found.value})
            return found.note

        self._runner.task(
            f"Estimating the {name}…",
            lambda control: inspection.estimate(inputs, name, workspace, control.cancel),
            fill_in,
        )

    def _offer(self, log: RunLog) -> None:
        self.offers.clear()
        for note in log.result.notes if log.result else ():
            if remedy := getattr(note, "remedy", None):
                self.offers.append(button := PushButton(text=remedy.label))
                button.show()
                button.clicked.connect(partial(self._accept, remedy), max_args=0)

    def _accept(self, remedy: Remedy) -> None:
        self._form.fill_in(remedy.settings)
        self._form.settings.camera.unfold()
