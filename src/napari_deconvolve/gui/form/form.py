"""All the inputs of the main dock, read as one `Inputs`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from magicgui.widgets import FileEdit, LineEdit, PushButton
from psygnal import Signal

from napari_deconvolve.data.layout import SPATIAL, Layout
from napari_deconvolve.errors import InputError
from napari_deconvolve.explore.inputs import Inputs
from napari_deconvolve.gui.fields import Fold, NumberField, column, row
from napari_deconvolve.gui.form.arrays import ArraysForm
from napari_deconvolve.gui.form.axes import AxesForm
from napari_deconvolve.gui.form.editors import PerAxisEditor
from napari_deconvolve.gui.form.settings import DEFAULTS, SettingsForm
from napari_deconvolve.gui.layer_image import LayerImage
from napari_deconvolve.gui.layers import UNFINISHED, LayerChoice
from napari_deconvolve.psf.catalogue import model
from napari_deconvolve.settings import Settings

GAUSSIAN = "gaussian"


def _is_ours(layer: Any) -> bool:
    return "recipe" in layer.metadata or UNFINISHED in layer.metadata


def looks_like_psf(layer: Any) -> bool:
    name = layer.name.lower()
    return "psf" in name and "preview" not in name and not _is_ours(layer)


def _looks_like_image(layer: Any) -> bool:
    return not ("psf" in layer.name.lower() or "truth" in layer.name.lower() or _is_ours(layer))


def _psf_of(layer: Any) -> Any:
    image = LayerImage.of(layer)
    return image.observation(image.guess_axes(psf_ndim=3))


def _axes_of_psf(layer: Any) -> int:
    data, axes, *_ = _psf_of(layer)
    return max(sum(a in SPATIAL and n > 1 for a, n in zip(axes, data.shape, strict=True)), 2)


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
        self._measured: dict[str, float] = {}
        self._watched: Any = None

        self.image.changed.connect(self._image_changed)
        self.psf.changed.connect(self._guess_axes)
        for part in (self.psf, self.fwhm, self.settings, self.axes, self.arrays):
            part.changed.connect(self._edited)
        self._image_changed()

    def inputs(self) -> Inputs:
        """Read the form; raises `InputError` if it does not describe a run."""
        layer = self.image.layer
        if layer is None:
            raise InputError("There is no image. Open one, or try File > Open Sample > Deconvolve.")
        layers = LayerImage.of(layer)
        image, blurred = layers.observation(self.axes.letters), self._blurred()
        chosen = tuple(own or self.psf.layer for own in self.axes.own_psfs())
        if layer in chosen:
            raise InputError("Image and PSF are the same layer. Choose another, or a Gaussian.")
        psfs = [self._gaussian(blurred) if one is None else _psf_of(one) for one in chosen]
        if any(chosen):
            psfs = [p if one else p.arrays(image)[0] for p, one in zip(psfs, chosen, strict=True)]
        inputs = Inputs(
            image=image,
            psf=psfs if len(psfs) > 1 else psfs[0],
            settings=Settings(**self._fields(layers), axes=self._edited_axes()),
            layout=Layout.of(image.data.shape, blurred, image.axes),
            position=layers.position(self._viewer),
            part=tuple(slice(0, length) for length in image.data.shape),
            masks=self.arrays.masks(layers),
            planes=self.axes.blur.value == 2,
            options=self._job_options(),
            layers=layers,
            psf_layers=chosen,
        )
        return inputs.in_view() if self.axes.frames.value else inputs

    def recipe(self) -> Settings:
        """Return the settings without what is read from these layers, to suit other images."""
        layers = self.image.layer and LayerImage.of(self.image.layer)
        fields = self._fields(layers)
        if "min-error" not in (fields.get("stop"), fields.get("beta")):
            fields.pop("truth", None)
        if layers is not None:
            fields |= {name: make() for name, make in self.arrays.masks(layers).items()}
        return Settings(**fields, axes=self._edited_axes())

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
            if self.image.layer is not None and settings.psf_spacing is None:
                own = LayerImage.of(self.image.layer).observation(self.axes.letters).spacing
                numbers = {k: v for k, v in numbers.items() if (k, v) != ("spacing", own)}
            if settings.penalty is None:
                numbers.pop("beta", None)
            self.settings.write(numbers, clear=DEFAULTS)
        self.changed.emit()
        return notes

    def fill_in(self, values: Mapping[str, Any]) -> None:
        """Set values that were found on this image, and that go when another is chosen."""
        self._measured |= {k: v for k, v in values.items() if k in self.settings.editors}
        if "axes" in values:
            self.axes.write(values["axes"])
        self.settings.write(values)

    def release(self) -> None:
        """Stop listening to layers."""
        self._watch(None)
        self.arrays.unwatch()

    def _fields(self, layers: LayerImage | None) -> dict[str, Any]:
        return self.settings.read() | self.arrays.maps(self.settings.applicable(), layers)

    def _edited_axes(self) -> str | None:
        return self.axes.letters if self.axes.edited else None

    def _psf_axes(self) -> int | None:
        layers = [layer or self.psf.layer for layer in self.axes.own_psfs()]
        return min((_axes_of_psf(layer) for layer in layers if layer is not None), default=None)

    def _blurred(self) -> int:
        return self.axes.blurred_axes(self._psf_axes())

    def _gaussian(self, blurred: int) -> Any:
        widths = self.fwhm.number
        if widths is None or len(widths) not in (1, blurred):
            raise InputError(f"FWHM: give one width in pixels, or {blurred}, one for each axis.")
        return model("gaussian", fwhm=widths * (blurred // len(widths)), as_released=True)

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
        with self.changed.blocked():
            name = "" if layer is None else f"{layer.name} psf".lower()
            for other in self._viewer.layers:
                if other.name.lower() == name and other in self.psf.choices:
                    self.psf.value = other
            editors, measured, self._measured = self.settings.editors, self._measured, {}
            self.settings.write({}, clear=[n for n in measured if editors[n].value == measured[n]])
            self.settings.show_known(LayerImage.of(layer).observation().camera if layer else {})
        self._data_changed()

    def _data_changed(self, *_: Any) -> None:
        with self.changed.blocked():
            self._guess_axes()
            self.arrays.image_changed()
        self._edited()

    def _guess_axes(self) -> None:
        layer, psf = self.image.layer, self.psf.layer
        if layer is None:
            self.axes.guess((), "")
            return
        image = LayerImage.of(layer)
        self.axes.guess(tuple(image.data.shape), image.guess_axes(psf and _axes_of_psf(psf)))

    def _edited(self) -> None:
        self.fwhm.visible = self.psf.layer is None
        self.axes.describe(self._psf_axes())
        self.arrays.show_only(self.settings.applicable())
        self.settings.yield_to(self.arrays.maps(self.settings.applicable(), None))
        self.changed.emit()
