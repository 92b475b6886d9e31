"""Compare and check: before and after, what to trust, and a race between methods."""

from typing import Any

from magicgui.widgets import CheckBox, PushButton

from napari_deconvolve.errors import InputError
from napari_deconvolve.explore import comparison, inspection
from napari_deconvolve.explore.run_log import RunLog
from napari_deconvolve.gui.fields import Fold, NumberField, column, on_click, row
from napari_deconvolve.gui.layers import LiveLayer
from napari_deconvolve.gui.outputs import Output, match_contrast, show_before, show_residuals
from napari_deconvolve.gui.preview import PreviewControls
from napari_deconvolve.gui.revisit import Revisit
from napari_deconvolve.gui.runner import Runner

_TICKED = (
    {"method": "rl", "acceleration": "biggs-andrews"},
    {"method": "rl", "acceleration": "nesterov"},
    {"method": "sgp"},
)


class Checks:
    def __init__(
        self, viewer: Any, runner: Runner, preview: PreviewControls, revisit: Revisit
    ) -> None:
        self._viewer, self._runner = viewer, runner
        self._preview, self._revisit = preview, revisit
        self.flip = PushButton(text="Show before", tooltip="Flip at the same contrast.")
        self.check = PushButton(
            text="Check the result", tooltip="Show the residuals, the filter and the flux."
        )
        self.result_row = row(self.flip, self.check)
        self._contestants = comparison.contestants()
        self.methods = {
            label: CheckBox(text=label, value=options in _TICKED)
            for label, options in self._contestants.items()
        }
        self.plain_iterations = NumberField(
            300,
            integer=True,
            label="Plain RL iterations",
            tooltip="Each method runs until it fits the data as well as this many.",
        )
        self.compare = PushButton(
            text="Compare",
            tooltip="Race the ticked methods on the preview region, with no penalty.",
        )
        body = column(*self.methods.values(), self.plain_iterations, self.compare)
        self.fold = Fold("Compare methods", body)
        self.before: LiveLayer | None = None
        self.residuals: LiveLayer | None = None
        self._raced: list[RunLog] = []
        on_click(self.flip, self._flip)
        on_click(self.check, self._check)
        on_click(self.compare, self._compare)
        runner.changed.connect(self._update)
        self._update()

    def clear(self) -> None:
        """Take away the layers that would cover a new estimate."""
        layers, self.before, self.residuals = (self.before, self.residuals), None, None
        for layer in filter(None, layers):
            layer.remove()
        self.flip.text = "Show before"

    def _update(self) -> None:
        self.compare.enabled = self._runner.activity != "run"
        self.result_row.visible = self._runner.activity != "run" and self._on_show() is not None

    def _on_show(self) -> Output | None:
        """Return the estimate that the user is looking at: the selected one, else the newest."""
        outputs = [*self._runner.outputs, self._revisit.output]
        ready = [one for one in outputs if one and one.layer is not None and one.log]
        active = self._viewer.layers.selection.active
        if self._revisit.output is None and self._preview.output is None:
            ready += [one for one in ready if one.layer is active]
        return ready[-1] if ready else None

    def _flip(self) -> None:
        after, layers = self._on_show(), self._viewer.layers
        if after is None:
            return
        before = None if self.before is None else self.before.layer
        if before is not None and before.visible:
            before.visible = False
        else:
            if before is None or before.data is not after.source.data or before is not layers[-1]:
                self.clear()
                self.before = show_before(self._viewer, after)
                before = self.before.layer
            match_contrast(before, after)
            before.visible = True
        self.flip.text = "Show after" if before.visible else "Show before"

    def _check(self) -> None:
        output = self._on_show()
        log = None if output is None else output.log
        if output is None or log is None or log.result is None:
            raise InputError("There is no finished result to check. Press Run first.")
        image, position = output.image, log.inputs.layers.position(self._viewer)

        def show(found: tuple[Any, Any]) -> str:
            assessment, inputs = found
            is_all = inputs.part == log.inputs.part
            self.clear()
            self.residuals = show_residuals(self._viewer, inputs, assessment.residuals)
            part = "" if is_all else "For the frame in view.\n"
            self._runner.plots.show().show_assessment(assessment, part + assessment.summary())
            return "The residuals should look like noise: any pattern is something not explained."

        self._runner.task(
            "Checking the result…",
            lambda control: inspection.check(log, image, position, control.cancel),
            show,
        )

    def _compare(self) -> None:
        chosen = [self._contestants[label] for label, box in self.methods.items() if box.value]
        iterations = self.plain_iterations.number
        if not chosen or not iterations:
            raise InputError("Tick at least one method, and give plain RL's number of iterations.")
        inputs, plots, workspace = (
            self._preview.inputs(),
            self._runner.plots,
            self._runner.workspace,
        )
        for log in self._raced:
            plots.remove(log)
        self._raced = []

        # Nothing is drawn until the end, because drawing would distort the seconds.
        def show(speed_ups: list[comparison.SpeedUp]) -> str:
            self._raced = [one.log for one in speed_ups]
            for log in self._raced:
                plots.show(log)
            rows = [
                [one.log.name, f"{one.iterations:,}", *(f"{gain:.3g}×" for gain in one[2:])]
                for one in speed_ups
            ]
            plots.show().show_comparison(rows)
            return "Each method ran until it fitted the data as well as plain RL."

        self._runner.task(
            "Comparing methods on the preview region…",
            lambda control: comparison.compare(
                inputs, chosen, iterations, workspace, control.cancel
            ),
            show,
        )
