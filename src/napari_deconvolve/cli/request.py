"""What the flags ask for, and what that means for one image."""

from __future__ import annotations

import hashlib
import inspect
import json
import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..data.observation import (
    CAMERA_KEYS,
    SPATIAL,
    Observation,
    camera_settings,
    described,
    display_order,
    spacing_on,
    steps,
    transposed,
    unlabelled_axes,
)
from ..errors import InputError
from ..io import arrays
from ..io.files import choose, read, science
from ..io.files import inspect as inspect_file
from ..io.recipe import load_fields
from ..settings import Settings
from .flags import given_settings, numbers, option, setting_files, setting_options
from .optics import MODELS, Optics, optics_options

_SAME_SPACING = 1e-3
_SPARE_LETTERS = "QPRUVWAB"


def request_options() -> list[inspect.Parameter]:
    """The flags that `run` and `info` share."""
    what, large = "What to run", "Large data"
    own = [
        ("psf", list[Path], "The PSF's file; repeat the flag for each channel.", "FILE", what),
        ("psf_model", str, f"Make the PSF instead. One of: {', '.join(MODELS)}.", "NAME", what),
        ("recipe", Path, "Settings from a recipe or an earlier result; flags win.", "FILE", what),
        (
            "part",
            str,
            "One extension or series, by position or name; by default all.",
            "NAME",
            what,
        ),
        ("stack", bool, "Read each folder as one stack of planes, not file by file.", None, what),
        (
            "header",
            bool,
            "Take camera figures and voxel sizes from the files (default).",
            None,
            what,
        ),
        ("tile", str, "The edge of a tile in pixels; by default as memory allows.", "N", large),
        (
            "memory",
            str,
            "The budget, such as 4GB; by default a share of what is free.",
            "SIZE",
            large,
        ),
        ("scheduler", str, "A dask.distributed scheduler to run on.", "ADDRESS", large),
    ]
    return [*(option(*row) for row in own), *optics_options(), *setting_options()]


@dataclass(frozen=True)
class Task:
    """One image, ready to run. `order` is how its file's axes were transposed to get `image`."""

    image: Observation
    order: tuple[int, ...]
    psf: Any
    settings: Settings
    notes: tuple[str, ...]


class Request:
    """Flags take precedence over the recipe, and both over what an image's file says."""

    def __init__(self, options: Mapping[str, Any]) -> None:
        self._flags = given_settings(options)
        self._recipe: Path | None = options["recipe"]
        self._fields = load_fields(self._recipe, self._flags) if self._recipe else self._flags
        self._use_header = options["header"] is not False
        # The voxel size that psf_spacing needs may yet come from each image.
        self._asked = Settings().replace(**{"spacing": (1.0,)} | self._fields)
        self._optics = Optics.of(options["psf_model"], options)
        psf_files = options["psf"] or []
        if psf_files and self._optics:
            raise InputError("There is both a --psf file and a PSF from optics. Give one of them.")
        if self._optics and self._asked.psf_spacing:
            raise InputError(
                "psf_spacing is for a PSF file; one from optics has the image's voxel size. "
                "Leave it out, or add --psf-spacing none if it comes from the recipe."
            )
        self._psfs = [psf for path in psf_files for psf in _psfs_in(path)]
        self.psf_name = str(self._optics or ", ".join(path.name for path in psf_files))
        self.has_psf = bool(self._optics or self._psfs)
        self.part: str | None = options["part"]
        self.stack = bool(options["stack"])
        self.tile = _tile(options["tile"])
        self.memory = _budget(options["memory"])
        self.scheduler: str | None = options["scheduler"]
        self.files = [*psf_files, *setting_files(options), *filter(None, [self._recipe])]

    def fingerprints(self) -> dict[str, str]:
        """Digests of all that decides a result, apart from its input."""
        fields = {n: v for n, v in self._asked.changed().items() if n in self._fields}
        fields.pop("threads", None)
        psfs = [(psf.data, psf.spacing) for psf in self._psfs] or str(self._optics)
        uses_camera = self._use_header and not self._recipe
        # A flag that spells out a default still keeps the header's value away.
        from_header = [key for key in CAMERA_KEYS if uses_camera and key not in self._fields]
        return {
            "settings_sha256": _digest([fields, self.part, self._use_header, from_header]),
            "psf_sha256": _digest(psfs),
        }

    def parts(self, path: Path) -> list[Observation]:
        """The images of a file that are to be run, unread."""
        images = inspect_file(path)
        return science(images) if self.part is None else [choose(images, self.part)]

    def task(self, image: Observation) -> Task:
        """Settle axes, voxel size, PSF and camera for one image."""
        notes, fields = list(image.metadata.get("notes", ())), dict(self._fields)
        order = self._order(image)
        image = self._described(transposed(image, order), notes)
        if self._use_header and (camera := camera_settings(image.metadata)):
            self._add_camera(fields, camera, notes)
        spare = iter(_SPARE_LETTERS)
        fields["axes"] = "".join(next(spare) if a not in "TCZYXS" else a for a in image.axes)
        if self._optics:
            kernels = self._optics.make(image, fields.get("saturation"))
        else:
            kernels = [psf.data for psf in self._psfs]
        if self._use_header or fields.get("spacing"):
            by_plane = bool(kernels) and kernels[0].ndim == 2
            planes = spacing_on(image.axes.replace("Z", ""), steps(image)) if by_plane else None
            if "spacing" in self._flags and fields["spacing"] and not (image.spacing or planes):
                raise InputError("The step between planes is unknown. Give --spacing Z,Y,X.")
            fields["spacing"] = image.spacing or planes
        if self._psfs and self._use_header and "psf_spacing" not in fields:
            fields["psf_spacing"] = self._psf_spacing(image, fields["spacing"])
        elif self._psfs and (asked := self._asked.psf_spacing):
            given = dict(zip("XYZ", asked[::-1], strict=False))
            notes += _overruled("psf_spacing", given, steps(self._psfs[0]))
        psf = kernels[0] if len(kernels) == 1 else kernels
        return Task(image, order, psf, Settings().replace(**fields), tuple(notes))

    def _order(self, image: Observation) -> tuple[int, ...]:
        """A recipe from napari names the axes of the layer, which has them in display order."""
        named = self._asked.axes
        if named and "axes" not in self._flags and named != image.axes:
            fits_layer = len(named) == len(image.axes) and "axes_guessed" not in image.metadata
            moved = any(
                letter in image.axes and image.axes[i] != letter for i, letter in enumerate(named)
            )
            if fits_layer and moved:
                return display_order(image.axes)
        return tuple(range(len(image.axes)))

    def _described(self, image: Observation, notes: list[str]) -> Observation:
        """The image with the axes and the voxel size that were asked for."""
        axes, shape, metadata = self._asked.axes, image.data.shape, dict(image.metadata)
        if axes and len(axes) != len(shape):
            # A recipe that was tuned on one stack suits a series of them, and the reverse.
            related = set(axes) <= set(image.axes) or set(image.axes) <= set(axes)
            if "axes" in self._flags or not related:
                raise InputError(
                    f"The axes {axes} do not fit this image of shape {shape} ({image.axes}). "
                    "Give one letter for each axis, or --axes none to go by the file."
                )
            notes.append(f"The recipe is for the axes {axes}; this file's {image.axes} were used.")
            axes = None
        if metadata.pop("axes_guessed", False) and not axes:
            needed = self._psfs[0].data.ndim if self._psfs else 0
            if needed > sum(letter in SPATIAL for letter in image.axes):
                axes = unlabelled_axes(len(shape))
            notes.append(
                f"The file does not name its axes; they were taken as {axes or image.axes}."
            )
        elif axes and axes != image.axes:
            notes.append(f"The axes were taken as {axes}; the file calls them {image.axes}.")
        axes = axes or image.axes
        known, letters = steps(image), [letter for letter in axes if letter in SPATIAL]
        if self._fields.get("spacing") is not None and (asked := self._asked.spacing):
            asked = tuple(asked) * (len(letters) if len(asked) == 1 else 1)
            if len(asked) not in (len(letters), min(2, len(letters))):
                raise InputError(
                    f"The spacing has {len(asked)} entries, and this image has the axes {axes}. "
                    f"Give --spacing {','.join(letters)}."
                )
            # Two entries are for the planes of a stack.
            named = letters if len(asked) == len(letters) else [a for a in letters if a != "Z"]
            given = dict(zip(named, asked, strict=True))
            notes += _overruled("spacing", given, known)
            known |= given
        return described(image.data, axes, known, metadata.get("unit"), metadata)

    def _add_camera(
        self, fields: dict[str, Any], camera: dict[str, float], notes: list[str]
    ) -> None:
        if fields.get("variance") is not None:
            camera.pop("read_noise", None)
        camera = {name: value for name, value in camera.items() if name not in fields}
        listing = ", ".join(f"{name} {value:g}" for name, value in camera.items())
        if camera and self._recipe:
            notes.append(f"The recipe was followed, and the header's {listing} not used.")
        elif camera:
            notes.append(f"From the header: {listing}.")
            fields |= camera

    def _psf_spacing(self, image: Observation, spacing: Any) -> tuple[float, ...] | None:
        """The PSF file's voxel size, if that is known to differ from the image's."""
        psf, known = self._psfs[0], steps(image)
        if any(_differ(steps(psf), steps(other)) for other in self._psfs):
            raise InputError("The PSFs differ in voxel size. Resample them to one.")
        units = {one.metadata.get("unit") for one in (psf, image)} - {None}
        if len(units) > 1 or not _differ(steps(psf), known):
            return None
        if spacing is None or psf.spacing is None:
            raise InputError(
                "The PSF's pixels differ in size from the image's, and a step between planes is "
                "unknown. Add --spacing and --psf-spacing, or --no-header if they are the same."
            )
        return spacing_on(psf.axes, steps(psf))


def _tile(text: str | None) -> tuple[int, ...] | None:
    edges = None if text is None else numbers("tile", text)
    if edges and not all(isinstance(edge, int) and edge > 0 for edge in edges):
        raise InputError(f"--tile cannot be {text!r}. Give an edge in pixels, such as 512.")
    return edges


def _budget(text: str | None) -> int | None:
    from ..engine import parse_memory

    return None if text is None else parse_memory(text)


def _psfs_in(path: Path) -> list[Observation]:
    """The PSF of a file, or one for each of its channels."""
    from ..psf.prepare import prepare

    psf = read(path)
    data, axes = np.asarray(psf.data), psf.axes
    if "axes_guessed" in psf.metadata and data.ndim <= len(SPATIAL):
        axes = unlabelled_axes(data.ndim)
    elif "T" in axes and "Z" not in axes:  # ImageJ calls any stack's planes frames at times
        axes = axes.replace("T", "Z")
    looped = [axis for axis, letter in enumerate(axes) if letter not in SPATIAL]
    if sum(data.shape[axis] > 1 for axis in looped) > 1:
        raise InputError(f"{path} has the axes {axes}. A PSF may have Z, Y, X and channels.")
    spatial = "".join(letter for letter in axes if letter in SPATIAL)
    data = np.moveaxis(data, looped, range(len(looped)))
    kernels = data.reshape(-1, *data.shape[len(looped) :])
    if all(np.array_equal(kernel, kernels[0]) for kernel in kernels[:3]) and "S" in axes:
        kernels = kernels[:1]  # a grey picture saved in colour
    try:
        for kernel in kernels:
            prepare(kernel)  # so that a bad PSF is refused once, not for each image
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return [described(k, spatial, steps(psf), psf.metadata.get("unit"), {}) for k in kernels]


def _differ(first: Mapping[str, float], second: Mapping[str, float]) -> bool:
    shared = first.keys() & second.keys()
    return not all(math.isclose(first[a], second[a], rel_tol=_SAME_SPACING) for a in shared)


def _overruled(name: str, given: Mapping[str, float], own: Mapping[str, float]) -> list[str]:
    sizes = " × ".join(f"{step:.4g}" for step in own.values())
    return [f"The given {name} was used, not the file's {sizes}."] if _differ(given, own) else []


def _digest(value: Any) -> str:
    def of_array(array: Any) -> Any:
        return [list(array.shape), arrays.fingerprint(array)]

    return hashlib.sha256(json.dumps(value, default=of_array, sort_keys=True).encode()).hexdigest()
