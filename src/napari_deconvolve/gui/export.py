"""Taking a run away: as a recipe, as code, as a table or as a picture."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from magicgui.widgets import PushButton
from napari.utils.notifications import show_info, show_warning
from qtpy.QtWidgets import QApplication, QFileDialog

from napari_deconvolve.errors import InputError
from napari_deconvolve.gui.fields import Fold, column, on_click, row
from napari_deconvolve.gui.form.form import Form
from napari_deconvolve.gui.layer_image import LayerImage
from napari_deconvolve.gui.runner import Runner
from napari_deconvolve.io.atomic import atomic_path
from napari_deconvolve.io.recipe import load_recipe, save_recipe, settings_of
from napari_deconvolve.io.snippets import Source, as_command, as_python
from napari_deconvolve.io.tables import history_csv
from napari_deconvolve.settings import ARRAY_FIELDS, Settings


def _source(layer: Any, index: tuple[slice, ...] = ()) -> Source:
    code = f"viewer.layers[{layer.name!r}].data{'[0]' * layer.multiscale}"
    order = np.argsort(LayerImage.of(layer).order).tolist()
    code += "" if order == sorted(order) else f".transpose({order})"
    path, part = layer.metadata.get("path"), layer.metadata.get("part") or None
    return Source(path=path, part=part, layer=layer.name, code=code, index=index)


def _gaussian(psf: Any) -> Source:
    widths = psf.parameters["fwhm"]
    flags = ("--psf-model", "gaussian", "--fwhm", ",".join(map(repr, widths)))
    return Source(code=f"nd.psf.gaussian(fwhm={widths!r})", flags=flags)


class Export:
    def __init__(self, viewer: Any, form: Form, runner: Runner) -> None:
        self._viewer, self._form, self._runner = viewer, form, runner
        self.buttons: dict[str, PushButton] = {}
        actions: dict[str, tuple[Callable[[], None], str]] = {
            "Save recipe…": (self._save_recipe, "Save the settings above, for other images."),
            "Load recipe…": (self._load_recipe, "Take the settings of a recipe or a saved result."),
            "Copy as Python": (self._copy_python, "Copy code that repeats the selected run."),
            "Copy as command": (
                self._copy_command,
                "Copy a command that repeats the selected run.",
            ),
            "Save curves…": (self._save_curves, "Save the curves on show as CSV."),
            "Save plot…": (self._save_plot, "Save the plot dock as a picture."),
        }
        for text, (action, tooltip) in actions.items():
            self.buttons[text] = PushButton(text=text, tooltip=tooltip)
            on_click(self.buttons[text], action)
        buttons = list(self.buttons.values())
        rows = [row(*buttons[start : start + 2]) for start in range(0, len(buttons), 2)]
        self.fold = Fold("Recipe and export", column(*rows, labels=False))
        self.restore = PushButton(
            text="Use the selected result's settings",
            tooltip="Fill in the settings that repeat the selected layer.",
            visible=False,
        )
        on_click(self.restore, self._restore)
        runner.changed.connect(self._offer)
        viewer.layers.selection.events.active.connect(self._selected)

    def release(self) -> None:
        self._viewer.layers.selection.events.active.disconnect(self._selected)

    def _active_recipe(self) -> dict[str, Any] | None:
        layer = self._viewer.layers.selection.active
        recipe = None if layer is None else layer.metadata.get("recipe")
        return recipe if isinstance(recipe, dict) and "settings" in recipe else None

    def _offer(self) -> None:
        self.restore.visible = self._active_recipe() is not None

    def _selected(self, event: Any) -> None:
        self._offer()
        for output in self._runner.outputs:
            if output.layer is event.value and output.log in self._runner.plots.logs():
                self._runner.plots.dock.select(output.log)

    def _restore(self) -> None:
        self._take(settings_of(self._active_recipe()))

    def _take(self, settings: Settings) -> None:
        for note in self._form.restore(settings):
            show_warning(note)

    def _ask(self, title: str, name: str, kinds: str) -> Path | None:
        """Qt's dialog asks before a file is replaced, so the name must stay as it was given."""
        path, _ = QFileDialog.getSaveFileName(self.fold.native, title, name, kinds)
        return Path(path) if path else None

    def _save_recipe(self) -> None:
        settings = self._form.recipe()
        if path := self._ask("Save the recipe", "recipe.json", "Recipe (*.json)"):
            save_recipe(path, settings, overwrite=True)

    def _load_recipe(self) -> None:
        kinds = "Recipe or result (*.json *.fits *.tif *.tiff);;All files (*)"
        path, _ = QFileDialog.getOpenFileName(self.fold.native, "Load a recipe", "", kinds)
        if path:
            self._take(load_recipe(path))

    def _save_curves(self) -> None:
        runs: dict[str, Any] = {}
        for log in self._plots().shown_logs():
            name = log.name
            while name in runs:
                name += "'"
            runs[name] = log.history()
        if path := self._ask("Save the curves", "curves.csv", "Table (*.csv)"):
            with atomic_path(path, overwrite=True) as temporary:
                temporary.write_text(history_csv(runs), encoding="utf-8")

    def _save_plot(self) -> None:
        picture = self._plots().grab()
        if path := self._ask("Save the plot", "plot.png", "Picture (*.png *.jpg)"):
            kind = "JPG" if path.suffix.lower() in (".jpg", ".jpeg") else "PNG"
            with atomic_path(path, overwrite=True) as temporary:
                if not picture.save(str(temporary), kind):
                    raise InputError(f"{path} could not be written. Save it elsewhere.")

    def _plots(self) -> Any:
        if not self._runner.plots.logs():
            raise InputError("There are no curves yet. Press Run first.")
        return self._runner.plots.show()

    def _selected_run(self) -> tuple[Settings, dict[str, Any], Any, tuple[int, ...] | None]:
        """Return the selected run's settings, sources, layer and tile; or else the form's."""
        dock = self._runner.plots.dock
        log = dock and dock.selected
        layer = tile = None
        if log is None or log.result is None or log.inputs.is_preview:
            inputs = asked = self._form.inputs()
            settings = inputs.full_settings()
        else:
            inputs, asked, settings, tile = log.inputs, log.asked, log.result.settings, log.tile
            layer = next((out.layer for out in self._runner.outputs if out.log is log), None)
        if "min-error" not in (settings.stop, settings.beta):
            settings = settings.replace(truth=None)
        for name in ARRAY_FIELDS:
            if np.ndim(array := getattr(settings, name)) and not inputs.is_whole:
                axes = zip(array.shape, inputs.layout.axes_of(array, name), strict=True)
                index = tuple(inputs.part[axis] if n > 1 else slice(None) for n, axis in axes)
                settings = settings.replace(**{name: array[index]})
        given = asked.psf if isinstance(asked.psf, list) else [asked.psf]
        psfs = [
            _source(one) if one else _gaussian(psf)
            for one, psf in zip(asked.psf_layers, given, strict=True)
        ]
        image = _source(inputs.layers.layer, () if inputs.is_whole else inputs.part)
        return settings, {"image": image, "psf": psfs if len(psfs) > 1 else psfs[0]}, layer, tile

    def _copy_python(self) -> None:
        settings, sources, layer, tile = self._selected_run()
        try:
            code = as_python(settings, **sources)
        except InputError:  # arrays too large for text can be had from the result's layer
            if layer is None:
                raise
            names = [name for name in ARRAY_FIELDS if hasattr(getattr(settings, name), "shape")]
            arrays = {name: Source.in_recipe(layer.name, name) for name in names}
            code = as_python(settings, **sources, arrays=arrays)
        if tile is not None:
            code = code.removesuffix(")\n") + f"    tile={tuple(map(int, tile))},\n)\n"
        QApplication.clipboard().setText(code)
        show_info("Copied. Paste it into napari's console or a script.")

    def _copy_command(self) -> None:
        settings, sources, _, tile = self._selected_run()
        command = as_command(settings, **sources)
        notes = list(command.notes)
        if sources["image"].index:
            notes.append("The command runs every frame of the file, not only the one shown.")
        text = command.text if tile is None else f"{command.text} --tile {max(tile)}"
        QApplication.clipboard().setText(text)
        show_info(" ".join(["Copied.", *notes]))
