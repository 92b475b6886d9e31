"""``napari-deconvolve info``."""

import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from ..batch import BatchOptions
from ..batch.paths import find_inputs
from ..data.observation import SPATIAL, Observation, steps
from ..errors import InputError
from ..io.files import inspect, loaded
from ..io.formats import format_of
from .flags import with_options
from .options import batch_options, shared_options
from .terminal import FAILED, say, say_failure

_FACTS = {
    "value_unit": "Values in",
    "gain": "Gain (e/count)",
    "offset": "Offset",
    "read_noise": "Read noise (e)",
    "saturation": "Saturation",
    "na": "NA",
    "immersion_index": "Immersion index",
    "wavelength": "Emission (µm)",
    "excitation": "Excitation (µm)",
    "channel_names": "Channels",
    "psf": "Made with PSF",
}
_TYPICAL_PSF_EDGE = 31


@with_options(*shared_options())
def info(
    images: Annotated[
        list[str], typer.Argument(help="Files, folders of them, or patterns.", metavar="IMAGE")
    ],
    **flags: Any,
) -> None:
    """Say what files hold, and what a run with these flags would need. Nothing is written."""
    options = batch_options(flags)
    failed = False
    for path in find_inputs(images, stack=options.stack)[0]:
        try:
            for image in inspect(path) if options.part is None else options.parts(path):
                _report(path, image, options)
        except InputError as error:
            say_failure(path, error)
            failed = True
    if failed:
        raise typer.Exit(FAILED)


def _report(path: Path, image: Observation, options: BatchOptions) -> None:
    metadata = image.metadata
    part = f", part {metadata['part']} ({metadata['name']})" if "part" in metadata else ""
    say(f"{path}: {format_of(path) or 'folder of planes'}{part}")
    for rows in (_content(image), _needs(image, options)):
        for label, value in rows:
            say(f"  {label:<16} {value}")


def _content(image: Observation) -> Iterator[tuple[str, str]]:
    from ..engine import format_memory

    data, metadata = image.data, image.metadata
    yield "Shape", f"{_times(data.shape)}, {data.dtype}, {format_memory(data.nbytes)}"
    yield "Axes", image.axes + (" (a guess)" if "axes_guessed" in metadata else "")
    known = steps(image)
    sizes = (f"{known[a]:.4g}" if a in known else "?" for a in image.axes if a in SPATIAL)
    yield "Voxel size", f"{_times(sizes)} {metadata.get('unit', '')}" if known else "unknown"
    for key, label in _FACTS.items():
        if key in metadata:
            values = metadata[key] if isinstance(metadata[key], tuple) else [metadata[key]]
            yield label, ", ".join(f"{v:g}" if isinstance(v, float) else str(v) for v in values)
    if "CTYPE1  = '" in metadata.get("fits_header", ""):
        from astropy.io.fits import Header

        header = Header.fromstring(metadata["fits_header"])
        yield "Coordinates", ", ".join(str(value) for value in header["CTYPE?"].values())
    if isinstance(recipe := metadata.get("recipe"), dict):
        settings = recipe.get("settings")
        yield "Deconvolved by", f"napari-deconvolve {recipe.get('software_version')}"
        yield "Made with", _listing(settings if isinstance(settings, dict) else {})


def _needs(image: Observation, options: BatchOptions) -> Iterator[tuple[str, str]]:
    from ..engine import Job, format_memory
    from ..engine.memory import free_memory

    given = bool(options.psf)
    if not given:
        lengths = zip(image.axes, image.data.shape, strict=True)
        psf = np.ones([min(n, _TYPICAL_PSF_EDGE) for axis, n in lengths if axis in SPATIAL])
        options = replace(options, psf=psf)
        yield "PSF", f"none given; the memory is for one of {_times(psf.shape)} pixels"
    plan = options.plan(loaded(image, lazy=True))
    if given:
        shapes = dict.fromkeys(_times(np.shape(psf)) for psf in plan.psfs)
        yield "PSF", f"{options.psf_name} ({', '.join(shapes)})"
        yield "Settings", _listing(plan.settings.changed())
    size = math.prod(image.data.shape) * np.dtype(plan.settings.dtype).itemsize
    # Planning writes nothing; a result that memory cannot hold is gathered on disk.
    output = "unwritten.zarr" if size > free_memory() / 2 else None
    job = Job(plan, tile=options.tile, memory=options.memory, output=output)
    yield "A run", job.tiling.describe()
    yield "Result", format_memory(size)
    for note in plan.notes:
        yield "Note", note


def _times(lengths: Any) -> str:
    return " × ".join(map(str, lengths))


def _listing(settings: dict[str, Any]) -> str:
    def shown(value: Any) -> str:
        if isinstance(value, dict) or hasattr(value, "shape"):
            return "<array>"
        if isinstance(value, list | tuple):
            return ",".join(map(shown, value))
        return f"{value:.6g}" if isinstance(value, float) else str(value)

    return " ".join(f"{name}={shown(value)}" for name, value in settings.items()) or "the defaults"
