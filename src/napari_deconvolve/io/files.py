"""Reading images, by the extension of their name."""

import os
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path

from ..data.observation import Observation
from ..errors import InputError
from .description import noted
from .formats import FORMATS, extension, format_of, function, stem
from .pixels import StoredPixels, naming
from .planes import natural_order, stacked

PathLike = str | os.PathLike[str]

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
    names = tuple(image.metadata.get("name", stem(path)) for image in images)
    for part, image in enumerate(images):
        image.metadata.update({"part": part} if len(images) > 1 else {"name": stem(path)})
        image.metadata.update(path=str(path.absolute()), parts=names)
    return images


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
        text = f"The file holds the parts {listing}; {first.metadata['name']} was read."
        return first if len(images) == 1 else noted(first, "several-parts", text)
    for position, name in enumerate(names):
        if str(part).upper() in (str(position), name.upper(), name.upper().split(",")[0]):
            return images[position]
    raise InputError(f"{images[0].metadata['path']} has no part {part!r}. It has {listing}.")


def science(images: Sequence[Observation]) -> list[Observation]:
    """The images of a file without their error maps, weights and flags."""

    def is_auxiliary(image: Observation) -> bool:
        return image.metadata.get("name", "").upper().split(",")[0].split("_")[0] in _AUXILIARY

    return [image for image in images if not is_auxiliary(image)] or list(images)


def images_in(folder: Path) -> list[Path]:
    """The images directly in a folder, in natural order, without hidden files."""
    visible = (path for path in folder.iterdir() if not path.name.startswith("."))
    return sorted((one for one in visible if extension(one) and format_of(one)), key=natural_order)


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
    if kind := format_of(path):
        return function(FORMATS[kind].reader, "inspect")(path)
    known = ", ".join(FORMATS)
    if not path.is_dir():
        raise InputError(
            f"{path} is not named as a file of a known format ({known}). Convert it to OME-TIFF, "
            "or open it in napari with a reader plugin for its format."
        )
    if not (planes := [plane for plane in images_in(path) if plane.is_file()]):
        raise InputError(f"The folder {path} holds no file of a known format ({known}).")
    return [inspect_stack(planes)]
