"""The Estimate buttons, and the offers to mend what a run has noticed."""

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
        self.saturation_offer = PushButton(
            tooltip="Clipped pixels make stars flat and ringed. Masked, they are filled in.",
            visible=False,
        )
        self.pedestal_offer = PushButton(
            text="Allow for the background",
            tooltip="The image rests on a level that leaves dark rings. Set background to auto.",
            visible=False,
        )
        self.saturation_offer.clicked.connect(lambda: self._accept("saturation", self._level))
        self.pedestal_offer.clicked.connect(lambda: self._accept("background", "auto"))
        form.image.changed.connect(self.pedestal_offer.hide)
        form.settings.editors["background"].changed.connect(self.pedestal_offer.hide)
        runner.finished.connect(self._look_for_pedestal)
        form.settings.estimate_requested.connect(reported(self._estimate))
        form.image.changed.connect(self.saturation_offer.hide)
        form.settings.editors["saturation"].changed.connect(self.saturation_offer.hide)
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
            self._form.fill_in(name, value)
            return found.note

        self._runner.task(
            f"Estimating the {name}…", lambda control: inspection.estimate(request, name), fill_in
        )

    def _look_for_pedestal(self, record: Record) -> None:
        notes = record.result.notes if record.result else ()
        self.pedestal_offer.visible = any("background to 'auto'" in note for note in notes)

    def _look_for_saturation(self, record: Record) -> None:
        """The run has looked already, and notes what it saw; only then is the level needed."""
        request, result = record.request, record.result
        noticed = result is not None and any("saturat" in note for note in result.notes)
        if (
            noticed
            and request.settings.saturation is None
            and self.saturation_offer.native.isHidden()
        ):
            self._runner.worker.start(
                lambda control: inspection.estimate(request, "saturation"), on_done=self._offer
            )

    def _offer(self, found: Any) -> None:
        if found is not None and found.value is not None:
            self._level = found.value
            self.saturation_offer.text = f"Mask saturated pixels (≥ {found.value:.6g})"
            self.saturation_offer.show()

    def _accept(self, name: str, value: Any) -> None:
        self._form.fill_in(name, value)
        self._form.settings.camera.unfold()
        if self._runner.activity == "idle":
            self._runner.rest(f"The {name} is set. Press Run.")
