"""Reading images, by the extension of their name."""

import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from ..data.observation import Observation
from ..errors import InputError
from .attachments import psf_of, with_attachments
from .description import noted
from .formats import FORMATS, extension, format_of, function, stem
from .lazy_sources import files_behind
from .paths import PathLike, natural_order, split_part
from .pixels import StoredPixels, naming
from .planes import stacked

_SETS = (".ome.tif", ".ome.tiff", ".ics", ".nd", ".oif", ".oir")
_MOST_NAMED = 10
_SIDE_FILES = (".psf",)  # read by name, but no image to deconvolve


def read(path: PathLike, *, part: int | str | None = None, lazy: bool = False) -> Observation:
    """Read an image with its axes, voxel size and what else its file says.

    Parameters
    ----------
    path
        A file of a microscope or a telescope, an OME-Zarr store, or a folder of planes. As in
        ``"image.fits[DQ]"``, it may end in the name of a part or the number of a FITS extension.
    part
        Which image of a file that holds several: its position from 0, or a name from
        ``metadata["parts"]`` such as ``"SCI,2"``. By default the first, with a note. Of a
        result, ``"PSF"`` is the PSF that was used.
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
    path, part = split_part(path)
    path = path.absolute()  # a worker may be in another folder
    if not path.exists():
        raise InputError(f"{path} does not exist. Check the name and the folder.")
    with naming(path):
        images = _inspect(path)
    names = tuple(image.metadata.setdefault("name", stem(path)) for image in images)
    for position, image in enumerate(images):
        image.metadata.update({"part": position} if len(images) > 1 else {"name": stem(path)})
        image.metadata.update(path=str(path), parts=names)
    if part is None:
        return images
    numbered = [image for image in images if str(image.metadata.get("extension")) == part]
    if part.isdigit() and "extension" in images[0].metadata and not numbered:
        raise InputError(f"{path} has no image in extension {part}. It has {_listing(images)}.")
    return numbered or [choose(images, part)]


def loaded(image: Observation, *, lazy: bool = False) -> Observation:
    """Give an image from `inspect` its pixels, and what is stored with them."""

    def pixels(stored: Any) -> Any:
        if isinstance(stored, Observation):
            return loaded(stored, lazy=lazy)
        if not isinstance(stored, StoredPixels):
            return stored
        return stored.lazy() if lazy else stored.load()

    metadata = {key: pixels(value) for key, value in image.metadata.items()}
    return with_attachments(image._replace(data=pixels(image.data), metadata=metadata))


def choose(images: Sequence[Observation], part: int | str | None) -> Observation:
    """One image of a file, by position or name."""
    if part is None:
        first, *others = science(images)
        text = f"The file holds the parts {_listing(images)}; {first.metadata['name']} was read."
        return noted(first, "several-parts", text) if others else first
    wanted = str(part).upper()
    for matches in (
        lambda facts: wanted == str(facts.get("part", 0)),
        lambda facts: wanted == _part_name(facts).upper(),
        lambda facts: _part_name(facts).upper() in (f"{wanted},1", wanted.removesuffix(",1")),
        lambda facts: wanted == _part_name(facts).upper().split(",")[0],
    ):
        if found := [image for image in images if matches(image.metadata)]:
            return found[0]
    if (asked := re.fullmatch(r"PSF(?:,([1-9]\d*))?", wanted)) is not None:
        for image in science(images)[int(asked[1] or 1) - 1 :][:1]:
            if (psf := psf_of(with_attachments(image))) is not None:
                return psf
    raise InputError(
        f"{images[0].metadata['path']} has no part {part!r}. It has {_listing(images)}."
    )


def science(images: Sequence[Observation]) -> list[Observation]:
    """The images of a file without those that only go with them, such as error maps."""
    return [image for image in images if not image.metadata.get("auxiliary")] or list(images)


def _part_name(metadata: Mapping[str, Any]) -> str:
    return metadata["parts"][metadata.get("part", 0)] if "parts" in metadata else ""


def _listing(images: Sequence[Observation]) -> str:
    return ", ".join(f"{i.metadata.get('part', 0)} ({_part_name(i.metadata)})" for i in images)


def images_in(folder: Path) -> list[Path]:
    """The images directly in a folder, in natural order, without hidden files."""
    return [
        path
        for path in _visible(folder)
        if extension(path) not in ("", *_SIDE_FILES) and format_of(path)
    ]


def skipped_in(folder: Path) -> list[Path]:
    """The files of a folder that are neither an image nor a part of one."""
    images = images_in(folder)
    others = sorted(set(filter(Path.is_file, _visible(folder))) - set(images), key=natural_order)
    members = {member.resolve() for path in images if others for member in set_of(path)}
    return [path for path in others if path.resolve() not in members]


def _visible(folder: Path) -> list[Path]:
    return sorted(
        (one for one in folder.iterdir() if not one.name.startswith(".")), key=natural_order
    )


def inspect_stack(paths: Sequence[Path]) -> Observation:
    """Describe files of one shape as one stack."""
    planes = [choose(inspect(path), None) for path in one_of_each_set(paths)]
    return planes[0] if len(planes) == 1 else stacked(paths[0].absolute().parent, planes)


def set_of(path: Path) -> list[Path]:
    """The files that an image is spread over, such as an OME-TIFF set or a header and pixels."""
    if extension(path) in _SETS or "NDTiffStack" in path.name:
        with suppress(InputError):  # it is reported when the file is read
            return sorted({path.absolute(), *files_behind([one.data for one in inspect(path)])})
    return [path]


def one_of_each_set(paths: Iterable[Path]) -> list[Path]:
    """Keep one file of each set, which opens as the whole image: its index, or else its first."""
    paths = list(paths)
    kept, covered = set(), set()
    for path in sorted(paths, key=lambda path: extension(path) != ".nd"):
        if path.resolve() not in covered:
            kept.add(path)
            covered |= {member.resolve() for member in set_of(path)}
    return [path for path in dict.fromkeys(paths) if path in kept]


def _inspect(path: Path) -> list[Observation]:
    if kind := format_of(path):
        return function(FORMATS[kind].reader, "inspect")(path)
    if path.suffix.lower() == ".ids" and path.with_suffix(".ics").is_file():
        return _inspect(path.with_suffix(".ics"))
    known = ", ".join(name for name in FORMATS if " " not in name)
    if not path.is_dir():
        raise InputError(
            f"{path} is not named as a file of a known format ({known}). Convert it to OME-TIFF, "
            "or open it in napari with a reader plugin for its format."
        )
    if not (planes := [plane for plane in images_in(path) if plane.is_file()]):
        raise InputError(f"The folder {path} holds no file of a known format ({known}).")
    if len(sets := one_of_each_set(planes)) == 1:
        images = _inspect(sets[0])
    else:
        images = [inspect_stack(sets)]
    if not (skipped := [one.name for one in skipped_in(path)]):
        return images
    more = f" and {len(skipped) - _MOST_NAMED} more" * (len(skipped) > _MOST_NAMED)
    text = (
        f"These files are not images of a known format: {', '.join(skipped[:_MOST_NAMED])}{more}."
    )
    return [noted(image, "files-skipped", text) for image in images]
