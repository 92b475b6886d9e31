"""Which files a batch reads, and what their results are called."""

from __future__ import annotations

import glob
import os
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path

from ..errors import InputError
from ..io.files import one_of_each_set
from ..io.formats import extension, format_of, stem
from ..io.paths import natural_order
from ..io.saving import writable_format

ENDINGS = {"fits": ".fits", "tiff": ".ome.tif", "zarr": ".ome.zarr"}
_NOT_FOLDERS = (".jpg", ".jpeg", ".bmp", ".h5", ".hdf5", ".nii", ".gz", ".npz", ".mat", ".json")
_RESULT, _PLOT = "_deconvolved", "_convergence"


def find_inputs(
    words: Sequence[str | os.PathLike[str]], *, stack: bool, others: Iterable[Path] = ()
) -> tuple[list[Path], list[Path]]:
    """Files as named, and those in folders and patterns but for `others` and earlier results.

    A name that matches nothing is kept, so that it is reported with the other failures. The second
    list holds the files that were passed over because their format is unknown.
    """
    excluded = {path.resolve() for path in others}
    unknown: list[Path] = []

    def wanted(path: Path) -> bool:
        if path.resolve() in excluded or stem(path).endswith((_RESULT, _PLOT)):
            return False
        if not (usable := bool(format_of(path)) or path.is_dir()):
            unknown.append(path)
        return usable

    found: dict[Path, Path] = {}
    for word in words:
        named = Path(word).expanduser()
        matches = [named]
        if not named.exists():
            # Path.glob takes no absolute pattern.
            listed = map(Path, glob.glob(str(named), recursive=True))  # noqa: PTH207
            usable = filter(wanted, filter(_outside_zarr, listed))
            matches = sorted(usable, key=natural_order) or matches
        for match in matches:
            inside = []
            if match.is_dir() and not stack and not format_of(match):
                visible = (path for path in match.iterdir() if not path.name.startswith("."))
                inside = [
                    p for p in sorted(visible, key=natural_order) if wanted(p) and format_of(p)
                ]
                if not inside and match is not named:
                    continue
                if not inside:
                    raise InputError(f"The folder {match} holds no image to deconvolve.")
            for path in inside or [match]:
                found.setdefault(path.resolve(), path)
    if not found:
        raise InputError(f"No image matches {' '.join(map(str, words))}. Check the names.")
    return one_of_each_set(found.values()), list(dict.fromkeys(unknown))


def name_results(inputs: Sequence[Path], output: Path | None, kind: str | None) -> list[Path]:
    """A result for each input: `output` itself if it is named as an image, inside it, or beside."""
    if kind is not None and kind not in ENDINGS:
        raise InputError(f"There is no format {kind!r}. Choose one of {', '.join(ENDINGS)}.")
    if output and (extension(output) or _is_other_file(output)):
        if len(inputs) > 1:
            raise InputError(f"{len(inputs)} images cannot all go to {output}. Give a folder.")
        if kind not in (None, writable_format(output).lower()):
            raise InputError(f"The format {kind} contradicts the name {output}. Leave it out.")
        return [output]
    if output and output.exists() and not output.is_dir():
        raise InputError(f"{output} is neither a folder nor named as an image. Choose another.")

    def result(path: Path, *, marked: bool = False) -> Path:
        own = (format_of(path) or "").lower()
        mark = extension(path).replace(".", "_") if marked else ""
        return Path(f"{stem(path)}{mark}{_RESULT}{ENDINGS.get(kind or own, ENDINGS['tiff'])}")

    def clashes(names: Sequence[Path]) -> list[bool]:
        counts = Counter(str(name).casefold() for name in names)
        return [counts[str(name).casefold()] > 1 for name in names]

    # Inputs of one name are told apart by their folders, and failing that by their extensions.
    folders = [Path()] * len(inputs)
    if output is None:
        folders = [path.parent if path.name not in ("", "..") else path / ".." for path in inputs]
    elif any(clashes([result(path) for path in inputs])):
        parents = [Path(os.path.abspath(path)).parent for path in inputs]  # noqa: PTH100
        top = os.path.commonpath(parents) if len({p.anchor for p in parents}) == 1 else None
        folders = [parent.relative_to(top or parent.anchor) for parent in parents]
    plain = [folder / result(path) for folder, path in zip(folders, inputs, strict=True)]
    names = [
        folder / result(path, marked=clash)
        for folder, path, clash in zip(folders, inputs, clashes(plain), strict=True)
    ]
    if any(still := clashes(names)):
        raise InputError(f"{inputs[still.index(True)]} and another image share a name. Rename one.")
    return [(output or Path()) / name for name in names]


def plot_path(result: Path) -> Path:
    """Where the convergence plot of a result goes."""
    return result.with_name(f"{stem(result)}{_PLOT}.png")


def protect(inputs: Iterable[Path], outputs: Iterable[Path]) -> None:
    """Refuse to write over an input, by any of its names, or into or around a Zarr input."""
    existing = [path for path in inputs if path.exists()]
    by_identity = {_identity(path): path for path in existing}
    enclosing = {folder: path for path in existing for folder in path.resolve().parents}
    folders = {path.resolve(): path for path in existing if path.is_dir()}
    for output in outputs:
        place = output.resolve()
        hit = (by_identity.get(_identity(output)) if output.exists() else None) or enclosing.get(
            place
        )
        for folder in place.parents:
            if folder in folders and (format_of(folder) or folder == place.parent):
                hit = folders[folder]
        if hit:
            raise InputError(
                f"Writing {output} would change the input {hit}, which is never overwritten. "
                "Give another output."
            )


def _is_other_file(path: Path) -> bool:
    return path.suffix.lower() in _NOT_FOLDERS and not path.is_dir()


def _identity(path: Path) -> object:
    status = path.stat()
    return (status.st_dev, status.st_ino) if status.st_ino else path.resolve()


def _outside_zarr(path: Path) -> bool:
    return not any(".zarr" in folder.suffixes for folder in path.parents)
