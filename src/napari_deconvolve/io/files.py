"""Reading images, by the extension of their name."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path

from ..data.observation import Observation
from ..errors import InputError
from .pixels import StoredPixels, naming
from .planes import natural_order, stacked

PathLike = str | os.PathLike[str]

_FITS = (".fits", ".fit", ".fts")
# Longer extensions come before their endings.
_FORMATS = {
    **{name + packing: "FITS" for packing in (".gz", ".fz", "") for name in _FITS},
    ".fz": "FITS",
    **dict.fromkeys((".ome.tif", ".ome.tiff", ".tif", ".tiff"), "TIFF"),
    **dict.fromkeys((".ome.zarr", ".zarr"), "Zarr"),
    ".npy": "NPY",
    ".png": "PNG",
}
# Extensions that go with an image without being one of the sky.
_AUXILIARY = {"ERR", "ERROR", "DQ", "WHT", "WEIGHT", "CTX", "CON", "MASK", "VAR", "VARIANCE"}
_AUXILIARY |= {"IVAR", "UNCERT", "SAMP", "TIME", "AREA", "BPM", "FLAGS", "STAT", "PSF"}


def read(path: PathLike, *, part: int | str | None = None, lazy: bool = False) -> Observation:
    """Read an image with its axes, voxel size and what else its file says.

    Parameters
    ----------
    path
        A FITS, TIFF, NPY or PNG file, an OME-Zarr store, or a folder of planes.
    part
        Which image of a file that holds several: its position from 0, or a name from
        ``metadata["parts"]`` such as ``"SCI,2"``. By default the first, with a note.
    lazy
        Give a Dask array that reads on demand. Zarr is always read so.

    Returns
    -------
    Observation
        ``data``, ``axes``, ``spacing`` and ``metadata``.

    Raises
    ------
    InputError
        If the file is missing, damaged, too large, or holds no image.

    Examples
    --------
    >>> image = nd.read("cell.ome.tif")  # doctest: +SKIP
    >>> image.axes, image.spacing  # doctest: +SKIP
    ('ZYX', (0.3, 0.13, 0.13))
    """
    return loaded(choose(inspect(path), part), lazy=lazy)


def read_all(path: PathLike, *, lazy: bool = False) -> list[Observation]:
    """Read every image of a file."""
    return [loaded(image, lazy=lazy) for image in inspect(path)]


def inspect(path: PathLike) -> list[Observation]:
    """Describe the images of a file from its headers; `loaded` then reads one."""
    path = Path(path).expanduser()
    if not path.exists():
        raise InputError(f"{path} does not exist. Check the name and the folder.")
    with naming(path):
        images = _inspect(path)
    common: dict[str, object] = {"path": str(path.absolute())}
    names = tuple(image.metadata.get("name", stem(path)) for image in images)
    if len(images) == 1:
        common |= {"name": stem(path), "parts": names}
        return [images[0]._replace(metadata=images[0].metadata | common)]
    return [
        image._replace(metadata={**image.metadata, **common, "part": part, "parts": names})
        for part, image in enumerate(images)
    ]


def loaded(image: Observation, *, lazy: bool = False) -> Observation:
    """Give an image from `inspect` its pixels."""
    if not isinstance(image.data, StoredPixels):
        return image
    return image._replace(data=image.data.lazy() if lazy else image.data.load())


def choose(images: Sequence[Observation], part: int | str | None) -> Observation:
    """One image of a file, by position or name."""
    names = images[0].metadata["parts"]
    listing = ", ".join(f"{position} ({name})" for position, name in enumerate(names))
    if part is None:
        first = science(images)[0]
        if len(images) == 1:
            return first
        note = f"The file holds the parts {listing}; {first.metadata['name']} was read."
        notes = (*first.metadata.get("notes", ()), note)
        return first._replace(metadata={**first.metadata, "notes": notes})
    for position, name in enumerate(names):
        if str(part).upper() in (str(position), name.upper(), name.upper().split(",")[0]):
            return images[position]
    raise InputError(f"{images[0].metadata['path']} has no part {part!r}. It has {listing}.")


def science(images: Sequence[Observation]) -> list[Observation]:
    """The images of a file without their error maps, weights and flags."""

    def is_auxiliary(image: Observation) -> bool:
        return image.metadata.get("name", "").upper().split(",")[0].split("_")[0] in _AUXILIARY

    return [image for image in images if not is_auxiliary(image)] or list(images)


def extension(path: Path) -> str:
    """The ending that gives a file's format, in lower case; empty if we do not know it."""
    return next((ending for ending in _FORMATS if path.name.lower().endswith(ending)), "")


def stem(path: Path) -> str:
    """A file's name without its extension."""
    name = path.name or path.resolve().name
    return name[: len(name) - len(extension(path))] or name


def format_of(path: Path) -> str | None:
    """FITS, TIFF, Zarr, NPY or PNG; None for anything else, such as a folder of planes."""
    if path.is_dir():
        marked = any((path / name).is_file() for name in ("zarr.json", ".zarray", ".zgroup"))
        return "Zarr" if marked or extension(path).endswith(".zarr") else None
    return _FORMATS.get(extension(path))


def images_in(folder: Path) -> list[Path]:
    """The images directly in a folder, in natural order, without hidden files."""
    visible = (path for path in folder.iterdir() if not path.name.startswith("."))
    return sorted(
        (path for path in visible if extension(path) and format_of(path)), key=natural_order
    )


def inspect_stack(paths: Sequence[Path]) -> Observation:
    """Describe files of one shape as one stack."""
    planes = [choose(inspect(path), None) for path in one_of_each_set(paths)]
    return planes[0] if len(planes) == 1 else stacked(paths[0].parent, planes)


def set_of(path: Path) -> list[Path]:
    """The files that an image is spread over: only `path`, unless it is of an OME-TIFF set."""
    if extension(path).startswith(".ome.tif"):
        with suppress(InputError):  # it is reported when the file is read
            named = {name for image in inspect(path) for name in image.metadata.get("files", ())}
            return sorted(map(Path, named)) or [path]
    return [path]


def one_of_each_set(paths: Iterable[Path]) -> list[Path]:
    """Each file of an OME-TIFF set opens as the whole image, so keep only the first."""
    kept, covered = [], set()
    for path in paths:
        if path.resolve() not in covered:
            kept.append(path)
            covered |= {member.resolve() for member in set_of(path)}
    return kept


def _inspect(path: Path) -> list[Observation]:
    kind = format_of(path)
    if kind == "FITS":
        from .fits_reader import inspect_fits

        return inspect_fits(path)
    if kind == "TIFF":
        from .tiff_reader import inspect_tiff

        return inspect_tiff(path)
    if kind == "Zarr":
        from .zarr import read_zarr

        return [read_zarr(path)]
    if kind in ("NPY", "PNG"):
        from .plain import inspect_npy, inspect_png

        return inspect_npy(path) if kind == "NPY" else inspect_png(path)
    if not path.is_dir():
        raise InputError(
            f"{path} is not named as a FITS, TIFF, NPY or PNG file. Convert it to OME-TIFF, or "
            "open it in napari with a reader plugin for its format."
        )
    if not (planes := [plane for plane in images_in(path) if plane.is_file()]):
        raise InputError(f"The folder {path} holds no FITS, TIFF, NPY or PNG file.")
    return [inspect_stack(planes)]
