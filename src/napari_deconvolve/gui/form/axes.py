"""The role of each axis, which frames to run, and a PSF for each channel."""

from typing import Any

from magicgui.widgets import ComboBox
from psygnal import Signal

from napari_deconvolve.gui.fields import Fold, column
from napari_deconvolve.gui.layers import LayerChoice, narrow

MOST_CHANNEL_PSFS = 16
_ROLES = (
    ("X", "X"),
    ("Y", "Y"),
    ("Z, depth", "Z"),
    ("Time", "T"),
    ("Channel", "C"),
    ("Colour (RGB)", "S"),
    ("Other", "Q"),
)


class AxesForm:
    """Shows the guess of each axis's role, and lets the user change it."""

    changed = Signal()

    def __init__(self, viewer: Any) -> None:
        self._viewer = viewer
        self._shape: tuple[int, ...] = ()
        self._guess = ""
        self._writing = False
        self.roles: list[ComboBox] = []
        self.channel_psfs: list[LayerChoice] = []
        self.blur = ComboBox(
            label="Deconvolve",
            choices=[("In 3-D", 3), ("Plane by plane", 2)],
            tooltip="In 3-D needs a 3-D PSF. Plane by plane uses the focal plane of a 3-D PSF.",
        )
        self.frames = ComboBox(
            label="Frames",
            choices=[("All", False), ("The current one", True)],
            tooltip="All time points, channels and planes, or only the one on the sliders.",
        )
        self._role_box, self._psf_box = column(), column()
        choices = column(self.blur, self.frames)
        self.fold = Fold("Axes", column(self._role_box, choices, self._psf_box, labels=False))
        for box in (self.blur, self.frames):
            narrow(box)
            box.changed.connect(self._edited)

    @property
    def letters(self) -> str:
        return "".join(role.value for role in self.roles[: len(self._shape)])

    @property
    def edited(self) -> bool:
        return self.letters != self._guess

    @property
    def channels(self) -> int:
        """The number of channels, without alpha."""
        letters = self.letters
        if "C" in letters:
            return self._shape[letters.index("C")]
        return min(self._shape[letters.index("S")], 3) if "S" in letters else 1

    def own_psfs(self) -> list[Any]:
        """Return each channel's PSF layer, or None where it takes the common one."""
        layers = [choice.layer for choice in self.channel_psfs[: self._offered_psfs()]]
        return layers if any(layer is not None for layer in layers) else [None]

    def blurred_axes(self, psf_axes: int | None) -> int:
        """Return how many axes to blur with a PSF of so many, or with one made to measure."""
        spatial = max(sum(letter in "ZYX" for letter in self.letters), 1)
        return min(spatial, self.blur.value, psf_axes or spatial)

    def guess(self, shape: tuple[int, ...], letters: str) -> None:
        """Show a new guess. The user's roles stay for as long as the guess is the same."""
        if (shape, letters) != (self._shape, self._guess):
            self._shape, self._guess = shape, letters
            self.write(letters)

    def write(self, letters: str | None) -> bool:
        """Set the roles, or the guess for None; return whether the letters fit the image."""
        letters = self._guess if letters is None else letters
        if len(letters) != len(self._shape):
            return False
        while len(self.roles) < len(letters):
            role = ComboBox(choices=_ROLES, tooltip="Only X, Y and Z are blurred.")
            narrow(role)
            role.changed.connect(self._edited)
            self.roles.append(role)
            self._role_box.append(role)
        self._writing = True
        for axis, role in enumerate(self.roles):
            role.visible = axis < len(letters)
            if axis < len(letters):
                role.label = f"Axis {axis} ({self._shape[axis]})"
                role.value = letters[axis] if letters[axis] in "XYZTCS" else "Q"
        self._writing = False
        self._edited()
        return True

    def describe(self, psf_axes: int | None) -> None:
        """Show only the choices that there are, and sum them up in the heading."""
        letters, blurred = self.letters, self.blurred_axes(psf_axes)
        is_stack = all(letter in letters for letter in "ZYX")
        has_frames = len(letters) - ("S" in letters) > blurred
        self.blur.visible = is_stack and psf_axes != 2
        self.frames.visible = has_frames
        parts = [" ".join(letters)] if letters else []
        parts += [("in 3-D" if blurred == 3 else "plane by plane")] * is_stack
        parts += ["current frame"] * (has_frames and self.frames.value)
        self.fold.retitle(f"Axes: {', '.join(parts)}" if parts else "Axes")

    def _offered_psfs(self) -> int:
        return self.channels if 1 < self.channels <= MOST_CHANNEL_PSFS else 0

    def _edited(self) -> None:
        if self._writing:
            return
        while len(self.channel_psfs) < self._offered_psfs():
            label = f"Channel {len(self.channel_psfs)} PSF"
            choice = LayerChoice(self._viewer, extras=[("As above", None)], label=label)
            choice.changed.connect(self._edited)
            self.channel_psfs.append(choice)
            self._psf_box.append(choice)
        for channel, choice in enumerate(self.channel_psfs):
            choice.visible = channel < self._offered_psfs()
        self.changed.emit()
