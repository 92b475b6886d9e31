"""The fields of the PSF dock. Only those of the chosen kind show."""

from collections.abc import Mapping
from typing import Any

from magicgui.widgets import CheckBox, ComboBox, Container

from ...errors import InputError
from ..fields import Fold, NumberField, column
from ..layers import LayerChoice, narrow
from .kinds import KINDS, NUMBERS, ONLY_IN_3D, Kind
from .making import UNIT_SYMBOLS, Request
from .target import Target


class PsfForm(Container):
    """Collects a `Request`, and fills in what the image's layer knows."""

    def __init__(self, image: LayerChoice, points: LayerChoice) -> None:
        self.kind = ComboBox(label="Kind", choices=[(k.label, name) for name, k in KINDS.items()])
        self.channel = ComboBox(label="Channel", tooltip="Each channel has a PSF of its own.")
        self.stack = CheckBox(text="3-D", tooltip="Off: the focal plane, for plane by plane.")
        self.fields = {
            name: NumberField(
                number.default,
                integer=name in ("width", "planes"),
                placeholder=number.hint,
                label=number.label,
                tooltip=number.help,
            )
            for name, number in NUMBERS.items()
        }
        self._points = points
        self._target: Target | None = None
        self._filled: dict[str, Any] = {}
        self._unit = "um"
        self._microscope_kind: str | None = None  # What a sky image has displaced.
        for box in (self.kind, self.channel):
            narrow(box)
        usual = [field for name, field in self.fields.items() if not NUMBERS[name].folded]
        rare = [field for name, field in self.fields.items() if NUMBERS[name].folded]
        self.more = Fold("More", column(*rare))
        main = column(image, self.channel, self.kind, points, self.stack, *usual)
        super().__init__(widgets=[main, self.more], labels=False)
        self.margins = (0, 0, 0, 0)
        self.inputs = [self.kind, self.channel, self.stack, points, *self.fields.values()]
        for widget in (self.kind, self.channel):
            widget.changed.connect(self._fill)
        for widget in (self.stack, self.fields["pixel"]):
            widget.changed.connect(self._show_what_applies)

    @property
    def chosen(self) -> Kind:
        return KINDS[self.kind.value]

    @property
    def ndim(self) -> int:
        wanted = 3 if self.stack.value else 2
        return wanted if wanted in self.chosen.ndims else self.chosen.ndims[0]

    def follow(self, target: Target | None) -> None:
        """Take over what is known of another image."""
        before, self._target = self._target, target
        names = target.channels if target else []
        if names != (before.channels if before else []):
            with self.channel.changed.blocked():
                self.channel.native.clear()
                self.channel.choices = [(name, index) for index, name in enumerate(names)]
        if target is not None and (before is None or before.layer is not target.layer):
            self.stack.value = target.is_stack
            if target.is_sky and self.chosen.unit == "um":
                self._microscope_kind, self.kind.value = self.kind.value, "measured"
            elif not target.is_sky and self._microscope_kind is not None:
                if self.kind.value == "measured":
                    self.kind.value = self._microscope_kind
                self._microscope_kind = None
        self._fill()

    def request(self) -> Request:
        """The numbers as the library takes them, or an `InputError` that says what is missing."""
        numbers = {}
        for name in self._applicable():
            if (value := self.fields[name].number) is not None:
                numbers[name] = value / NUMBERS[name].per_micrometre
        required = [name for name in self.chosen.required if name in self._applicable()]
        if self.kind.value == "gaussian" and "pixel" in numbers and self.ndim == 3:
            required.append("step")
        if missing := [self.fields[name].label for name in required if name not in numbers]:
            raise InputError(f"Enter: {', '.join(missing)}.")
        if any(numbers.get(name, 1) < 0.01 for name in ("wavelength", "excitation")):
            raise InputError("Wavelengths are in nanometres here, such as 520.")

        pixel, step = numbers.pop("pixel", None), numbers.pop("step", None)
        if any(size is not None and size <= 0 for size in (pixel, step)):
            raise InputError("The pixel size and the z step must be above 0.")
        spacing = None
        if pixel is not None and (step is not None or self.ndim == 2):
            aspect = self._target.aspect if self._target else 1.0
            spacing = (step or 0.0, pixel * aspect, pixel)[-self.ndim :]
        return Request(self.kind.value, self.ndim, numbers, spacing, self._unit)

    def _applicable(self) -> list[str]:
        names = (*self.chosen.required, *self.chosen.optional)
        return [name for name in names if self.ndim == 3 or name not in ONLY_IN_3D]

    def _fill(self) -> None:
        """Enter what the layer knows, and take back what the last one entered."""
        target = self._target
        self._unit = self.chosen.unit or (target.unit if target else None) or self._unit
        known: Mapping[str, float] = target.facts(self.channel.value or 0) if target else {}
        if target and target.unit != self._unit:
            known = {name: value for name, value in known.items() if name not in ("pixel", "step")}
        filled = {n: float(f"{v * NUMBERS[n].per_micrometre:.6g}") for n, v in known.items()}
        for name, field in self.fields.items():
            if name in filled and filled[name] != self._filled.get(name):
                field.value = filled[name]
            elif name not in filled and name in self._filled and field.value == self._filled[name]:
                field.value = NUMBERS[name].default
        self._filled = filled
        self._show_what_applies()

    def _show_what_applies(self) -> None:
        applicable = self._applicable()
        unit = UNIT_SYMBOLS[self._unit]
        width = "pixels" if self.fields["pixel"].value is None else unit
        for name, field in self.fields.items():
            field.label = NUMBERS[name].label.format(unit=unit, width=width)
            field.visible = name in applicable
        self.more.visible = any(NUMBERS[name].folded for name in applicable)
        self.channel.visible = len(self.channel.choices) > 1
        self.stack.visible = len(self.chosen.ndims) > 1 and not (
            self._target and not self._target.is_stack and not self.stack.value
        )
        self._points.visible = self.kind.value == "measured"
