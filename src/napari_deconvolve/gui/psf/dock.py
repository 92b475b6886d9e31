"""The PSF dock: a form, a preview that follows it, and a button that adds the layer."""

import dataclasses
from typing import Any

import numpy as np
from magicgui.widgets import PushButton
from napari.layers import Image, Points
from qtpy.QtCore import QSize, Qt, QTimer
from qtpy.QtWidgets import QScrollArea, QVBoxLayout, QWidget

from ...errors import InputError
from ..fields import Message
from ..layers import LayerChoice, plain
from ..worker import Worker, report
from .form import PsfForm
from .making import Made, make
from .preview import Preview
from .target import Target, psf_layer

_TYPING_MILLISECONDS = 300


class PsfDock(QWidget):
    """Makes a PSF from a model, or measures one, and adds it as a layer."""

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__()
        self._viewer = plain(napari_viewer)
        self.image = LayerChoice(
            self._viewer,
            extras=[("none", None)],
            label="Image",
            tooltip="The image that the PSF is for, or that holds the beads or stars.",
        )
        self.points = LayerChoice(
            self._viewer,
            lambda layer: isinstance(layer, Points),
            extras=[("find them", None)],
            label="Sources",
            tooltip="A Points layer that marks the beads or stars to use.",
        )
        self.form = PsfForm(self.image, self.points)
        self.preview = Preview()
        self.message = Message()
        self.add_button = PushButton(text="Add PSF layer", enabled=False)
        self.scale_button = PushButton(
            text="Give the image this pixel size",
            tooltip="Sets the scale and units of its layer, so that a saved result has them too.",
            visible=False,
        )
        self.made: Made | None = None
        self._target: Target | None = None
        self._frame: tuple[int | slice, ...] = ()
        self._sources: tuple[Any, np.ndarray] | None = None
        self._offered: Any = None
        self._postponed = False
        self._watched: list[Any] = []
        self._worker = Worker(self)
        self._timer = QTimer(self, singleShot=True, interval=_TYPING_MILLISECONDS)
        self._lay_out()

        self._timer.timeout.connect(self._start)
        self.add_button.clicked.connect(self._add_layer)
        self.scale_button.clicked.connect(self._scale_image)
        self.image.changed.connect(self._follow_layers)
        self.points.changed.connect(self._follow_layers)
        for widget in self.form.inputs:
            widget.changed.connect(self._outdate)
        self._viewer.layers.events.inserted.connect(self._offer)
        self._follow_layers()
        self._offer()

    def select_image(self, layer: Any) -> None:
        """Make the PSF for this layer."""
        self.image.value = plain(layer)

    def sizeHint(self) -> QSize:
        return QSize(310, 520)

    def paintEvent(self, event: Any) -> None:
        if self._postponed:
            self._postponed = False
            self._timer.start()

    def _lay_out(self) -> None:
        content = QWidget()
        inner = QVBoxLayout(content)
        inner.setContentsMargins(0, 0, 0, 0)
        for widget in (self.form.native, self.preview, self.message.native):
            inner.addWidget(widget)
        inner.addStretch()
        scroll = QScrollArea(widgetResizable=True)
        scroll.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        scroll.setWidget(content)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(6, 4, 6, 4)
        layout.addWidget(scroll, stretch=1)
        layout.addWidget(self.scale_button.native)
        layout.addWidget(self.add_button.native)
        self.setMinimumWidth(290)

    def _offer(self, *_: Any) -> None:
        """Find an image while there is none, or only a PSF or a truth was to be had."""
        chosen = self.image.layer
        if chosen is not None and (chosen is not self._offered or not _is_auxiliary(chosen)):
            return
        layers = self._viewer.layers
        images = [
            layer
            for layer in (layers.selection.active, *reversed(layers))
            if isinstance(layer, Image) and layer in self.image.choices
            if not layer.name.startswith("PSF ")
        ]
        if images:
            self._offered = self.image.value = min(images, key=_is_auxiliary)

    def _follow_layers(self, *_: Any) -> None:
        layer, points = self.image.layer, self.points.layer
        watched = [] if layer is None else [layer.events.scale, layer.events.units]
        watched += [] if points is None else [points.events.data]
        for event in set(self._watched) - set(watched):
            event.disconnect(self._follow_layers)
        for event in set(watched) - set(self._watched):
            event.connect(self._follow_layers)
        self._watched = watched
        self._offered = layer if layer is self._offered else None
        self._target = None if layer is None else Target(layer)
        self.form.follow(self._target)
        self._outdate()

    def _outdate(self) -> None:
        self._worker.abandon()
        self.made = None
        self.add_button.enabled = self.scale_button.visible = False
        self._timer.start()

    def _start(self) -> None:
        if self.parent() is None and not self.isVisible():  # The dock has been removed.
            return
        # Behind another tab, a measurement would ring an image that nobody asked about.
        self._postponed = self.form.chosen.reads_image and self.visibleRegion().isEmpty()
        if self._postponed:
            return
        try:
            request = self.form.request()
            if self.form.chosen.reads_image:
                if self._target is None:
                    raise InputError("Choose the image that holds the beads or stars.")
                channel = self.form.channel.value or 0
                self._frame = self._target.frame(self._viewer, channel, request.ndim)
                marked = self.points.layer if request.kind == "measured" else None
                points = None if marked is None else self._target.points(marked, self._frame)
                data = self._target.data(self._frame)
                request = dataclasses.replace(request, data=data, points=points)
        except InputError as error:
            self._fail(error)
            return
        self.message.say("Working…")
        self._worker.start(
            lambda control: make(request, control.cancel), on_done=self._show, on_error=self._fail
        )

    def _fail(self, error: Exception) -> None:
        self.preview.display(None)
        self._remove_sources()
        self.message.say(str(error))
        if not isinstance(error, InputError):
            report(error)

    def _show(self, made: Made | None) -> None:
        if made is None:
            return
        self._remove_sources()
        if made.measurement is not None and self._target is not None:
            keywords = self._target.sources_layer(made, self._frame)
            layer = self._keeping_selection(self._viewer.add_points, keywords)
            self._sources = (layer, layer.data.copy())
        self.made = made
        self.preview.display(made)
        self.message.say("\n".join(made.notes))
        self.add_button.enabled = True
        spacing, unit = made.request.spacing, made.request.unit
        if self._target is not None and spacing is not None:
            self.scale_button.visible = not self._target.has_spacing(spacing, unit)

    def _scale_image(self) -> None:
        if self._target is not None and self.made is not None and self.made.request.spacing:
            self._remove_sources()
            layer, dims = self._target.layer, self._viewer.dims
            pixel = layer.world_to_data(dims.point)
            self._target.set_spacing(self.made.request.spacing, self.made.request.unit)
            # The sliders keep their world position, which is now that of another plane.
            dims.set_point(range(dims.ndim - layer.ndim, dims.ndim), layer.data_to_world(pixel))
            self._viewer.reset_view()

    def _remove_sources(self) -> None:
        """Take the last marks away, unless the user has edited or chosen them."""
        if self._sources is not None:
            (layer, positions), self._sources = self._sources, None
            untouched = np.array_equal(layer.data, positions) and layer is not self.points.layer
            if untouched and layer in self._viewer.layers:
                self._viewer.layers.remove(layer)

    def _add_layer(self) -> None:
        if self.made is None:
            return
        made = dataclasses.replace(self.made, psf=self.made.psf.copy())
        keywords = psf_layer(made, self._target, self.form.channel.value or 0)
        if self._sources is not None and self._sources[0] is not self.points.layer:
            self._sources[0].visible = False  # The rings would cover the run that follows.
        layer = self._keeping_selection(self._viewer.add_image, keywords)
        self.message.say("\n".join([*made.notes, f"Added the layer “{layer.name}”."]))

    def _keeping_selection(self, add: Any, keywords: dict[str, Any]) -> Any:
        selection = self._viewer.layers.selection
        active = selection.active
        layer = add(**keywords)
        if active is not None:
            selection.active = active
        return layer


def _is_auxiliary(layer: Any) -> bool:
    return any(word in layer.name.lower() for word in ("psf", "truth"))
