"""The Estimate buttons, and the offer to mask saturated pixels."""

from typing import Any

from magicgui.widgets import PushButton

from napari_deconvolve.explore import inspection
from napari_deconvolve.explore.record import Record
from napari_deconvolve.gui.fields import reported
from napari_deconvolve.gui.form.form import Form
from napari_deconvolve.gui.runner import Runner


class Estimates:
    def __init__(self, form: Form, runner: Runner) -> None:
        self._form, self._runner = form, runner
        self._level: float | None = None
        self.offer = PushButton(
            tooltip="Clipped pixels make stars flat and ringed. Masked, they are filled in.",
            visible=False,
        )
        self.offer.clicked.connect(self._accept)
        form.settings.estimate_requested.connect(reported(self._estimate))
        form.image.changed.connect(self.offer.hide)
        form.settings.editors["saturation"].changed.connect(self.offer.hide)
        runner.finished.connect(self._look_for_saturation)
        runner.changed.connect(self._update)

    def _update(self) -> None:
        for button in self._form.settings.estimate_buttons.values():
            button.enabled = self._runner.activity != "run"

    def _estimate(self, name: str) -> None:
        request = self._form.request()

        def fill_in(found: Any) -> str:
            # A saturation level must stay exact: pixels are compared with it.
            is_rough = name != "saturation"
            value = float(f"{found.value:.5g}") if is_rough else found.value
            self._form.settings.write({name: value})
            return found.note

        self._runner.task(
            f"Estimating the {name}…", lambda control: inspection.estimate(request, name), fill_in
        )

    def _look_for_saturation(self, record: Record) -> None:
        """The run has looked already, and notes what it saw; only then is the level needed."""
        request, result = record.request, record.result
        noticed = result is not None and any("saturat" in note for note in result.notes)
        if noticed and request.settings.saturation is None and self.offer.native.isHidden():
            self._runner.worker.start(
                lambda control: inspection.estimate(request, "saturation"), on_done=self._offer
            )

    def _offer(self, found: Any) -> None:
        if found is not None and found.value is not None:
            self._level = found.value
            self.offer.text = f"Mask saturated pixels (≥ {found.value:.6g})"
            self.offer.show()

    def _accept(self) -> None:
        self._form.settings.write({"saturation": self._level})
        self._form.settings.camera.unfold()
        if self._runner.activity == "idle":
            self._runner.rest("Saturated pixels will be ignored. Press Run.")
