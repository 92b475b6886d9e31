"""The flags that `run` and `info` share, and the batch options that they stand for."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..batch import BatchOptions
from ..data.observation import CAMERA_KEYS, Observation
from ..errors import InputError
from ..io.files import read
from ..io.recipe import load_fields
from ..psf.catalogue import KINDS
from ..settings import Settings
from .flags import DEFAULTS, given_settings, numbers, option, setting_files, setting_options
from .optics import given_model, optics_options

_WHAT = {
    "psf": (list[Path], "The PSF's file; repeat the flag for each channel.", "FILE"),
    "psf_model": (str, f"Make the PSF instead. One of: {', '.join(KINDS)}.", "NAME"),
    "recipe": (Path, "Settings from a recipe or an earlier result; flags win.", "FILE"),
    "part": (str, "One extension or series, by position or name; by default all.", "NAME"),
    "stack": (bool, "Read each folder as one stack of planes, not file by file.", None),
    "header": (bool, "Take camera figures and voxel sizes from the files (default).", None),
}
_LARGE = {
    "tile": (str, "The edge of a tile in pixels; by default as memory allows.", "N"),
    "memory": (str, "The budget, such as 4GB; by default a share of what is free.", "SIZE"),
    "scheduler": (str, "A dask.distributed scheduler to run on.", "ADDRESS"),
}


def shared_options() -> list[inspect.Parameter]:
    own = [option(name, *row, "What to run") for name, row in _WHAT.items()]
    own += [option(name, *row, "Large data") for name, row in _LARGE.items()]
    return [*own, *optics_options(), *setting_options()]


def batch_options(flags: Mapping[str, Any], **more: Any) -> BatchOptions:
    """Flags take precedence over the recipe, and both over what an image's file says."""
    from ..engine import parse_memory

    fields, recipe = given_settings(flags), flags["recipe"]
    if recipe:  # It runs as it was tuned, so its camera counts also where that is the default.
        fields = {name: DEFAULTS[name] for name in CAMERA_KEYS} | load_fields(recipe, fields)
    settings = Settings().replace(**fields)
    model, files = given_model(flags["psf_model"], flags), flags["psf"] or []
    if files and model:
        raise InputError("There is both a --psf file and a PSF from optics. Give one of them.")
    if model and settings.psf_spacing:
        raise InputError(
            "psf_spacing is for a PSF file; one from optics has the image's voxel size. "
            "Leave it out, or add --psf-spacing none if it comes from the recipe."
        )
    return BatchOptions(
        psf=model or [_read_psf(path) for path in files],
        psf_name=str(model or ", ".join(path.name for path in files)),
        settings=settings,
        from_recipe=flags["axes"] is None,
        header=flags["header"] is not False,
        part=flags["part"],
        stack=bool(flags["stack"]),
        tile=_tile(flags["tile"]),
        memory=flags["memory"] and parse_memory(flags["memory"]),
        scheduler=flags["scheduler"],
        reads=[*files, *setting_files(flags), *filter(None, [recipe])],
        **more,
    )


def _tile(text: str | None) -> tuple[int, ...] | None:
    edges = None if text is None else numbers("tile", text)
    if edges and not all(isinstance(edge, int) and edge > 0 for edge in edges):
        raise InputError(f"--tile cannot be {text!r}. Give an edge in pixels, such as 512.")
    return edges


def _read_psf(path: Path) -> Observation:
    """A bad PSF is refused here once, and not for each image."""
    from ..batch.resume import channels_of
    from ..psf.prepare import prepare

    psf = read(path)
    try:
        for channel in channels_of(psf):
            prepare(channel.data)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return psf
