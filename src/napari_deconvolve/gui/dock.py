"""The Deconvolve dock: it lays out the parts, and connects them."""

from contextlib import suppress
from typing import Any

from magicgui.widgets import Container
from napari.layers import Image
from qtpy.QtWidgets import QFrame

from napari_deconvolve.explore.run_log import RunLog
from napari_deconvolve.gui.checks import Checks
from napari_deconvolve.gui.controls import RunControls
from napari_deconvolve.gui.estimates import Estimates
from napari_deconvolve.gui.export import Export
from napari_deconvolve.gui.fields import Fold, Message, on_click
from napari_deconvolve.gui.form.form import Form, looks_like_psf
from napari_deconvolve.gui.layers import plain
from napari_deconvolve.gui.plots.host import PlotHost
from napari_deconvolve.gui.preview import PreviewControls
from napari_deconvolve.gui.revisit import Revisit
from napari_deconvolve.gui.runner import Runner
from napari_deconvolve.gui.worker import Worker

WIDTH = 336


def open_dock(viewer: Any, kind: Any, title: str) -> Any:
    """Show one of our docks, under the name by which napari's Plugins menu will find it."""
    docks = viewer.window.dock_widgets
    dock = next((dock for dock in docks.values() if isinstance(dock, kind)), None)
    if dock is None:
        dock = kind(viewer)
        viewer.window.add_dock_widget(dock, name=f"{title} (Deconvolve)", area="right", tabify=True)
    _bring_forward(dock)
    return dock


def _bring_forward(dock: Any) -> None:
    frame = getattr(dock, "native", dock).parent()
    if frame is not None:
        frame.show()
        frame.raise_()


class DeconvolveDock(Container):
    """Two layers and Run; everything else is folded away until it is wanted."""

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(labels=False, scrollable=True)
        self._viewer = viewer = plain(napari_viewer)
        self._awaits_psf = False
        self.form = form = Form(viewer)
        self.image, self.psf, self.method = form.image, form.psf, form.settings.editors["method"]
        self.plots = PlotHost(viewer)
        self.runner = runner = Runner(viewer, Worker(self.native), self.plots)
        self.revisit = Revisit(viewer, runner)
        self.preview = PreviewControls(viewer, form, runner)
        self.controls = controls = RunControls(runner, self.revisit)
        self.checks = Checks(viewer, runner, self.preview, self.revisit)
        self.estimates = Estimates(form, runner)
        self.export = Export(viewer, form, runner)
        self.notes = Message()
        self._notes_fold = Fold("Notes", self.notes, visible=False)
        self._lay_out()

        on_click(controls.run, self.run)
        on_click(controls.go_on, self._continue)
        on_click(form.make_psf, self._open_psf_dock)
        form.image.changed.connect(self._image_changed)
        runner.started.connect(self._started)
        runner.finished.connect(self._finished)
        runner.worker.orphaned.connect(self._closed)
        viewer.layers.events.removing.connect(self._make_canvas_current)
        viewer.layers.events.removed.connect(self._layer_removed)
        viewer.layers.events.inserted.connect(self._layer_added)

    @property
    def native(self) -> Any:
        """The scroll area: napari docks this, and magicgui would give the content alone."""
        return self.root_native_widget

    def run(self) -> None:
        """Do what the Run button does."""
        inputs = self.form.inputs()
        self.preview.switch.value = False
        self.runner.run(inputs)

    def _lay_out(self) -> None:
        form, controls = self.form, self.controls
        # What changes in size during a run comes after the sliders, which must not move.
        self.extend(
            [
                form.first_view,
                controls.buttons,
                self.preview.widget,
                form.settings.options,
                controls.widget,
                self.checks.result_row,
                self.estimates.offers,
                self.export.restore,
                self._notes_fold,
                form.settings.camera,
                form.axes.fold,
                form.arrays.fold,
                form.settings.more,
                form.large,
                self.checks.fold,
                self.export.fold,
            ]
        )
        self.margins = (6, 4, 6, 4)
        layout = self.native.widget().layout()
        layout.setSpacing(4)
        layout.addStretch()
        self.native.setFrameShape(QFrame.Shape.NoFrame)
        self.native.setMinimumWidth(WIDTH)

    def _continue(self) -> None:
        self.revisit.go_on(self.form.inputs(), self.controls.more.number)

    def _open_psf_dock(self) -> None:
        from napari_deconvolve.gui.psf import PsfDock

        dock = open_dock(self._viewer, PsfDock, "Make a PSF")
        self._awaits_psf = True
        if self.image.layer is not None:
            dock.select_image(self.image.layer)

    def _started(self) -> None:
        self.revisit.leave()
        self.checks.clear()
        self.plots.clear_assessment()
        self._notes_fold.visible = False

    def _image_changed(self) -> None:
        """What was said of the last image must not seem to describe this one."""
        self.plots.clear_assessment()
        self._notes_fold.visible = False
        if self.runner.activity == "idle":
            self.runner.rest("")

    def _finished(self, log: RunLog) -> None:
        notes = log.result.notes if log.result else ()
        self.notes.value = "\n\n".join(notes)
        self._notes_fold.retitle(f"Notes on this run ({len(notes)})")
        self._notes_fold.visible = bool(notes)
        if log.chosen_beta:
            self.form.settings.editors["beta"].suggest(log.chosen_beta)

    def _layer_added(self, event: Any) -> None:
        if self._awaits_psf and isinstance(event.value, Image) and looks_like_psf(event.value):
            self.psf.reset_choices()
            if event.value in self.psf.choices:
                self.psf.value = event.value
                _bring_forward(self)  # the next step is Run

    def _make_canvas_current(self, event: Any) -> None:
        """Avert a crash at the next paint: napari 0.9 frees a layer in any current GL context.

        After a plot or a label has been painted that is Qt's own, not the canvas's.
        """
        with suppress(AttributeError, RuntimeError):  # napari has no public way to its canvas
            self._viewer.window._qt_viewer.canvas.native.makeCurrent()

    def _layer_removed(self, event: Any) -> None:
        for part in (self.preview, self.revisit, self.runner):
            part.layer_removed(event.value)

    def _closed(self) -> None:
        """Leave nothing behind but the results."""
        self._viewer.layers.events.removed.disconnect(self._layer_removed)
        self._viewer.layers.events.inserted.disconnect(self._layer_added)
        self.image.changed.disconnect(self._image_changed)
        self.preview.switch.value = False
        self._started()
        self.runner.abandon()
        self.runner.forget()
        self.runner.outputs.clear()
        self.runner.workspace.clear()
        for part in (self.form, self.preview, self.export):
            part.release()
        self.plots.close()
        self._viewer.layers.events.removing.disconnect(self._make_canvas_current)
