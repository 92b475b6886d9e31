"""All the inputs of the main dock, read as one `Request`."""

import functools
from pathlib import Path
from typing import Any

from magicgui.widgets import FileEdit, LineEdit, PushButton
from psygnal import Signal

from napari_deconvolve.data.layout import Layout, guess_axes
from napari_deconvolve.data.observation import camera_settings
from napari_deconvolve.errors import InputError
from napari_deconvolve.explore.request import Request
from napari_deconvolve.gui.fields import Fold, Message, NumberField, column, row
from napari_deconvolve.gui.form.arrays import ArraysForm
from napari_deconvolve.gui.form.axes import AxesForm
from napari_deconvolve.gui.form.editors import PerAxisEditor
from napari_deconvolve.gui.form.origin import Origin, axes_of_psf
from napari_deconvolve.gui.form.settings import DEFAULTS, SettingsForm
from napari_deconvolve.gui.layers import UNFINISHED, LayerChoice, full_data, pixel_in_view
from napari_deconvolve.settings import Settings

GAUSSIAN = "gaussian"


def _is_ours(layer: Any) -> bool:
    return "recipe" in layer.metadata or UNFINISHED in layer.metadata


def looks_like_psf(layer: Any) -> bool:
    name = layer.name.lower()
    return "psf" in name and "preview" not in name and not _is_ours(layer)


def _looks_like_image(layer: Any) -> bool:
    return not ("psf" in layer.name.lower() or "truth" in layer.name.lower() or _is_ours(layer))


class Form:
    """Image, PSF, settings, axes and masks. It emits `changed` whenever any of them changes."""

    changed = Signal()

    def __init__(self, viewer: Any) -> None:
        self._viewer = viewer
        self.image = LayerChoice(
            viewer,
            prefers=_looks_like_image,
            name="image",
            label="Image",
            tooltip="What to deblur.",
        )
        self.psf = LayerChoice(
            viewer,
            extras=[("Gaussian", GAUSSIAN)],
            prefers=looks_like_psf,
            name="psf",
            label="PSF",
            tooltip="The point spread function: the image of a single point.",
        )
        self.make_psf = PushButton(
            text="Make…", tooltip="Compute a PSF from optics, or measure one."
        )
        self.fwhm = PerAxisEditor(
            "3",
            name="fwhm",
            label="FWHM (px)",
            tooltip="The Gaussian's full width at half maximum: one, or one for each axis (8 3 3).",
        )
        self.settings = SettingsForm()
        self.axes = AxesForm(viewer)
        self.arrays = ArraysForm(viewer, self.image)
        self.tile = NumberField(integer=True, label="Tile (px)", placeholder="only if needed")
        self.memory = LineEdit(
            label="Memory", tooltip="Such as 4GB. Past it the run goes in tiles."
        )
        self.memory.native.setPlaceholderText("a share of what is free")
        self.output = FileEdit(mode="w", filter="*.zarr", label="Write to")
        self.output.tooltip = "An OME-Zarr for a result that is too large for memory."
        self.output.choose_btn.text = "…"
        self.large = Fold("Large images", column(self.tile, self.memory, self.output))
        method = self.settings.editors["method"]
        psf_row = row(self.psf, self.make_psf, label="PSF", tooltip=self.psf.tooltip)
        psf_row.native.layout().setStretch(0, 1)
        self.first_view = column(self.image, psf_row, self.fwhm, method)
        self._from_file_text = Message()
        self.settings.camera.body.native.layout().addWidget(self._from_file_text.native)
        self._from_image: dict[str, float] = {}
        self._kernels: tuple[Any, list[Any], Any] = (None, [], None)
        self._watched: Any = None

        self.image.changed.connect(self._image_changed)
        self.psf.changed.connect(self._guess_axes)
        for part in (self.psf, self.fwhm, self.settings, self.axes, self.arrays):
            part.changed.connect(self._edited)
        self._image_changed()

    def request(self) -> Request:
        """Read the form; raises `InputError` if it does not describe a run."""
        layer = self.image.layer
        if layer is None:
            raise InputError("There is no image. Open one, or try File > Open Sample > Deconvolve.")
        origin = self._origin(layer)
        data = full_data(layer)
        layout = Layout.of(data.shape, origin.blurred, self.axes.letters)
        fields = self._fields()
        derived: dict[str, Any] = origin.spacings(layout)
        if "spacing" in fields:  # typed sizes stand alone: the layers' may be in other units
            derived = {}
        elif "psf_spacing" in fields:
            derived.setdefault("spacing", (1.0,) * origin.blurred)
        return Request(
            image=data,
            psf=self._kernels_of(origin),
            settings=Settings(**(derived | fields), axes=layout.axes),
            layout=layout,
            position=pixel_in_view(self._viewer, layer),
            masks=self.arrays.masks(),
            only_current=bool(self.axes.frames.value),
            options=self._job_options(),
            origin=origin,
            notes=origin.notes(),
        )

    def recipe(self) -> Settings:
        """Return the settings without what is read from these layers, to suit other images."""
        fields = self._fields()
        if "min-error" not in (fields.get("stop"), fields.get("beta")):
            fields.pop("truth", None)
        if self.image.layer is not None:
            fields |= {name: make() for name, make in self.arrays.masks().items()}
            if "psf_spacing" in fields:
                fields["spacing"] = self.request().settings.spacing
        return Settings(**fields, axes=self.axes.letters if self.axes.edited else None)

    def restore(self, settings: Settings) -> list[str]:
        """Show these settings, and return a sentence for each that could not be taken."""
        values, notes = settings.changed(), []
        with self.changed.blocked():
            if not self.axes.write(values.pop("axes", None)):
                notes.append(f"The recipe's axes, {settings.axes}, do not fit this image's.")
            arrays = {k: v for k, v in values.items() if hasattr(v, "shape") or k == "spectra"}
            self.arrays.clear(but={"truth", *arrays})
            self.arrays.carry(arrays)
            numbers = {name: value for name, value in values.items() if name not in arrays}
            if self._layers_give(settings):
                numbers = {k: v for k, v in numbers.items() if k not in ("spacing", "psf_spacing")}
            if settings.penalty is None:
                numbers.pop("beta", None)
            self.settings.write(numbers, clear=DEFAULTS)
            self._from_file_text.say("")
        self.changed.emit()
        return notes

    def fill_in(self, name: str, value: Any) -> None:
        """Set a value that was measured on this image, and that goes when another is chosen."""
        self._from_image[name] = value
        self.settings.write({name: value})

    def release(self) -> None:
        """Stop listening to layers."""
        self._watch(None)
        self.arrays.unwatch()

    def _fields(self) -> dict[str, Any]:
        return self.settings.read() | self.arrays.maps(self.settings.applicable())

    def _psf_axes(self) -> int | None:
        layers = [layer or self.psf.layer for layer in self.axes.own_psfs()]
        return min((axes_of_psf(layer) for layer in layers if layer is not None), default=None)

    def _origin(self, layer: Any) -> Origin:
        blurred = self.axes.blurred_axes(self._psf_axes())
        psfs = [own or self.psf.layer or self._widths(blurred) for own in self.axes.own_psfs()]
        if any(psf is layer for psf in psfs):
            raise InputError("Image and PSF are the same layer. Choose another, or a Gaussian.")
        return Origin(layer, tuple(psfs), blurred)

    def _widths(self, blurred: int) -> tuple[float, ...]:
        widths = self.fwhm.number
        if widths is None or len(widths) not in (1, blurred):
            raise InputError(f"FWHM: give one width in pixels, or {blurred}, one for each axis.")
        return widths * (blurred // len(widths))

    def _kernels_of(self, origin: Origin) -> Any:
        """Return the same function for the same PSFs, by which later runs recognise them."""
        data = [psf.data for psf in origin.psfs if not isinstance(psf, tuple)]
        known, known_data, _ = self._kernels
        if origin != known or any(a is not b for a, b in zip(data, known_data, strict=True)):
            self._kernels = (origin, data, functools.cache(origin.kernels()))
        return self._kernels[2]

    def _layers_give(self, settings: Settings) -> bool:
        try:
            origin = self._origin(self.image.layer)
            shape = full_data(origin.image).shape if origin.image is not None else ()
            derived = origin.spacings(Layout.of(shape, origin.blurred, self.axes.letters))
        except InputError:
            return False
        return all(derived.get(k) == getattr(settings, k) for k in ("spacing", "psf_spacing"))

    def _job_options(self) -> dict[str, Any]:
        path = self.output.line_edit.value.strip()
        options = {"tile": self.tile.number, "memory": self.memory.value.strip() or None}
        options["output"] = Path(path).expanduser() if path else None
        return {name: value for name, value in options.items() if value is not None}

    def _watch(self, layer: Any) -> None:
        if self._watched is not None:
            self._watched.events.data.disconnect(self._data_changed)
        self._watched = layer
        if layer is not None:
            layer.events.data.connect(self._data_changed)

    def _image_changed(self) -> None:
        layer = self.image.layer
        self._watch(layer)
        self._kernels = (None, [], None)
        with self.changed.blocked():
            name = "" if layer is None else f"{layer.name} psf".lower()
            for other in self._viewer.layers:
                if other.name.lower() == name and other in self.psf.choices:
                    self.psf.value = other
            self._fill_in_camera({} if layer is None else camera_settings(layer.metadata))
        self._data_changed()

    def _data_changed(self, *_: Any) -> None:
        with self.changed.blocked():
            self._guess_axes()
            self.arrays.image_changed()
        self._edited()

    def _fill_in_camera(self, known: dict[str, float]) -> None:
        """Take what the file says, and drop what came from the last image unless it was edited."""
        editors = self.settings.editors
        stale = [name for name, value in self._from_image.items() if editors[name].value == value]
        self._from_image = known
        self.settings.write(known, clear=stale)
        names = ", ".join(name.replace("_", " ") for name in known)
        self._from_file_text.say(f"From the file: {names}." if known else "")

    def _guess_axes(self) -> None:
        layer, psf = self.image.layer, self.psf.layer
        if layer is None:
            self.axes.guess((), "")
            return
        shape, labels = tuple(full_data(layer).shape), layer.metadata.get("axes")
        if not (isinstance(labels, str) and len(labels) == len(shape)):
            labels = layer.axis_labels
        psf_axes = None if psf is None else min(axes_of_psf(psf), 3)
        self.axes.guess(shape, guess_axes(shape, psf_axes, labels=labels, rgb=layer.rgb))

    def _edited(self) -> None:
        self.fwhm.visible = self.psf.layer is None
        self.axes.describe(self._psf_axes())
        self.arrays.show_only(self.settings.applicable())
        self.settings.yield_to(self.arrays.maps(self.settings.applicable()))
        self.changed.emit()
