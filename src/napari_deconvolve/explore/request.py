"""What the user asked for: a part of an image, its PSF and the settings."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..choices import ACCELERATIONS, METHODS, PENALTIES
from ..data.arrays import as_array, load
from ..data.layout import Frame, Layout, Region
from ..settings import ARRAY_FIELDS, Settings

# The edge of a preview in pixels, by the number of blurred axes, and its depth in planes.
PREVIEW_EDGES = {1: 4096, 2: 256, 3: 128}
PREVIEW_PLANES = 48
_LONGEST_LABEL = 24


@dataclass(frozen=True, eq=False)
class Request:
    """Building one reads no pixels; whatever is costly is a function that the worker calls.

    Attributes
    ----------
    psf
        Returns the PSF, or a list with one for each channel.
    masks
        Each returns the array for the setting of its name.
    position
        The pixel in the middle of the view, on every axis.
    only_current
        Whether to run only the frame at `position`, with all its colours.
    region
        For a preview, a slice for each blurred axis of that frame.
    options
        Further keywords of `Job`.
    origin
        The window's own note of the layers that image and PSF come from.
    """

    image: Any
    psf: Callable[[], Any]
    settings: Settings
    layout: Layout
    position: tuple[int, ...]
    masks: Mapping[str, Callable[[], Any]] = field(default_factory=dict)
    only_current: bool = False
    region: Region | None = None
    options: Mapping[str, Any] = field(default_factory=dict)
    origin: Any = None
    notes: tuple[str, ...] = ()

    def replace(self, **changes: Any) -> "Request":
        return dataclasses.replace(self, **changes)

    def resolved(self, settings: Settings) -> "Request":
        """Return the request with settings that already hold its masks."""
        return self.replace(settings=settings, masks={})

    def same_as(self, other: "Request", *, but: tuple[str, ...] = ()) -> bool:
        """Whether both give the same result. Arrays count as equal only if they are one object."""
        parts = [(r.psf, r.window, dict(r.masks), dict(r.options)) for r in (self, other)]
        values = [
            {k: id(v) if hasattr(v, "shape") or k == "spectra" else v for k, v in changed.items()}
            | dict.fromkeys(but)
            for changed in (self.settings.changed(), other.settings.changed())
        ]
        return self.image is other.image and parts[0] == parts[1] and values[0] == values[1]

    @property
    def frame(self) -> Frame:
        return tuple(self.position[axis] for axis in self.layout.looped)

    @property
    def window(self) -> Region:
        """The part of the image that the result covers, with a slice for every axis."""
        window = [slice(0, n) for n in self.layout.shape]
        if self.only_current or self.region is not None:
            for axis, index in zip(self.layout.looped, self.frame, strict=True):
                if self.layout.axes[axis] != "S":
                    window[axis] = slice(index, index + 1)
        for axis, part in zip(self.layout.blurred, self.region or (), strict=False):
            window[axis] = part
        return tuple(window)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the result."""
        return tuple(part.stop - part.start for part in self.window)

    @property
    def is_whole(self) -> bool:
        return self.shape == self.layout.shape

    def around_position(self, edges: Mapping[int, int] = PREVIEW_EDGES) -> Region:
        """Return a region small enough for a preview, in the middle of the view."""
        region = []
        for axis in self.layout.blurred:
            length, is_depth = self.layout.shape[axis], self.layout.axes[axis] == "Z"
            size = min(PREVIEW_PLANES if is_depth else edges[len(self.layout.blurred)], length)
            start = min(max(self.position[axis] - size // 2, 0), length - size)
            region.append(slice(start, start + size))
        return tuple(region)

    def full_settings(self) -> Settings:
        return self.settings.replace(**{name: make() for name, make in self.masks.items()})

    def job_inputs(self) -> tuple[Any, Any, Settings]:
        """Return image, PSF and settings, cut to the frames that are to run."""
        image, psf, settings = self.image, self.psf(), self.full_settings()
        if self.is_whole:
            return image, psf, settings
        arrays = {name: getattr(settings, name) for name in ARRAY_FIELDS}
        cut = {name: self._cut(array) for name, array in arrays.items() if hasattr(array, "shape")}
        psf = self.for_channels(psf) if isinstance(psf, list) else psf
        return as_array(image, "image")[self.window], psf, settings.replace(**cut)

    def for_channels(self, each: list[Any]) -> list[Any]:
        """Of one thing for each channel, return those of the channels that are to run."""
        axis = self.layout.channel_axis
        return each if axis is None or len(each) == 1 else each[self.window[axis]]

    def _cut(self, array: Any) -> Any:
        if tuple(array.shape) == self.layout.frame_shape:
            return array
        parts = zip(array.shape, self.window[-len(array.shape) :], strict=False)
        return array[tuple(part if length > 1 else slice(None) for length, part in parts)]


def kernel_of(psf: Any, ndim: int) -> np.ndarray:
    """Read a layer's PSF; if it has one axis too many, take the plane through its peak."""
    psf = load(as_array(psf, "PSF"))
    while psf.ndim > ndim and 1 in psf.shape:
        psf = psf.squeeze(psf.shape.index(1))
    if psf.ndim == ndim + 1:
        return psf[np.unravel_index(np.argmax(psf), psf.shape)[0]]
    return psf


def brief(label: str) -> str:
    """Shorten a long label of a choice: "Name (ABC)" to "ABC", and "Name (remark)" to "Name"."""
    name, _, remark = label.removesuffix(")").partition(" (")
    if len(label) <= _LONGEST_LABEL:
        return label
    return remark if remark.isupper() else name


def run_name(settings: Settings) -> str:
    """Name a run by what was chosen."""
    parts = [brief(METHODS[settings.method].label)]
    if settings.acceleration:
        parts.append(ACCELERATIONS[settings.acceleration].label)
    if settings.penalty:
        beta = "" if isinstance(settings.beta, str) else f" β={settings.beta:g}"
        parts.append(brief(PENALTIES[settings.penalty].label) + beta)
    return ", ".join(parts)
