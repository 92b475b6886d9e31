"""A run as text: Python code or a command line.

Names of files and layers come from anywhere, so each is quoted for the language that it lands in.
"""

import os
import re
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..settings import Settings
from .arrays import is_array, packed
from .description import recipe_of
from .formats import result_name

_MOST_EMBEDDED_CHARACTERS = 20_000


@dataclass(frozen=True)
class Source:
    """Where an array comes from. Python prefers `code`, then `layer`, then `path`.

    `code` and `flags` are the project's own text, never a user's. `index` picks the frame that
    was run, and `part` the image of a file that holds several.
    """

    path: str | os.PathLike[str] | None = None
    layer: str | None = None
    code: str | None = None
    index: tuple[int | slice, ...] = ()
    part: int | None = None
    flags: tuple[str, ...] = ()

    @classmethod
    def in_recipe(cls, layer: str, field: str) -> "Source":
        """An array setting as a result layer carries it."""
        return cls(code=f"viewer.layers[{layer!r}].metadata['recipe']['settings'][{field!r}]")


class Command(NamedTuple):
    """A command line, and what the user must do or know before running it."""

    text: str
    notes: tuple[str, ...]


def as_python(
    settings: Settings,
    *,
    image: Source,
    psf: Source | Sequence[Source],
    arrays: Mapping[str, Source] | None = None,
) -> str:
    """Code that leaves the run's result in ``result``."""
    given = arrays or {}
    imports: list[str] = []

    def literal(name: str, value: Any) -> str:
        if isinstance(value, list):
            items = [literal(name, item) for item in value]
            return f"({', '.join(items)}{',' * (len(items) == 1)})"
        if not is_array(value):
            return "float('inf')" if value == np.inf else repr(value)
        imports[:] = ["import base64", "import zlib", "", "import numpy as np"]
        return _embedded(name, value)

    arguments = [
        f"    {name}={_expression(given[name]) if name in given else literal(name, value)},"
        for name, value in recipe_of(settings)["settings"].items()
    ]
    psfs = _expression(psf) if isinstance(psf, Source) else f"[{', '.join(map(_expression, psf))}]"
    lines = [*imports, "import napari_deconvolve as nd", ""]
    lines += [f"image = {_expression(image)}", f"psf = {psfs}"]
    lines += ["result = nd.deconvolve(", "    image,", "    psf,", *arguments, ")"]
    return "\n".join(lines) + "\n"


def as_command(
    settings: Settings,
    *,
    image: Source,
    psf: Source | Sequence[Source],
    arrays: Mapping[str, Source] | None = None,
    windows: bool = os.name == "nt",
) -> Command:
    """The run for a POSIX shell, or for PowerShell on `windows`."""
    notes: list[str] = []

    def file(source: Source, role: str) -> str:
        if source.path is not None:
            return str(Path(source.path).absolute())  # so that it cannot pass for a flag
        name = re.sub(r"\W+", "_", source.layer or "").strip("_") or role.replace(" ", "_")
        notes.append(f"First save the {role} as {name}.ome.tif.")
        return f"{name}.ome.tif"

    words = ["napari-deconvolve", "run", source := file(image, "image")]
    if image.part is not None:
        words += ["--part", str(image.part)]
    for one in [psf] if isinstance(psf, Source) else psf:
        if one.flags:
            words += one.flags
        elif one.index or one.part:  # --psf takes a whole file
            role = "plane or part of the PSF that was used"
            words += ["--psf", file(Source(layer=one.layer), role)]
        else:
            words += ["--psf", file(one, "PSF")]
    fields = recipe_of(settings)["settings"]
    if any(isinstance(item, int) for item in image.index):
        notes.append("The command runs every frame of the file, not only the one that was shown.")
        fields.pop("axes", None)
    needs_recipe = False
    for name, value in fields.items():
        flag, own = name.replace("_", "-"), (arrays or {}).get(name, Source())
        if own.path is not None:
            words += [f"--{flag}", file(own, name)]
        elif any(map(is_array, value if isinstance(value, list) else [value])) or name == "spectra":
            needs_recipe = True
        elif isinstance(value, bool):
            words.append(f"--{flag}" if value else f"--no-{flag}")
        else:
            listed = value if isinstance(value, list) else [value]
            words += [f"--{flag}", ",".join(map(str, listed))]
    if needs_recipe:
        words += ["--recipe", "recipe.json"]
        notes.append("First save the recipe as recipe.json: it carries the arrays.")
    output = result_name(Path(source))
    words += ["--no-header", "-o", f"./{output}" if output.startswith("-") else output]
    return Command(" ".join(map(_powershell if windows else shlex.quote, words)), tuple(notes))


def _expression(source: Source) -> str:
    if source.code is not None:
        text = source.code
    elif source.layer is not None:
        text = f"viewer.layers[{source.layer!r}].data"
    elif source.path is not None:
        part = "" if source.part is None else f", part={source.part!r}"
        text = f"nd.read({os.fspath(source.path)!r}{part}).data"
    else:
        raise InputError("An array of this run has neither a layer nor a file. Save it first.")
    return f"{text}[{', '.join(map(_subscript, source.index))}]" if source.index else text


def _subscript(item: int | slice) -> str:
    if not isinstance(item, slice):
        return str(int(item))
    ends = (item.start, item.stop) if item.step is None else (item.start, item.stop, item.step)
    return ":".join("" if end is None else str(int(end)) for end in ends)


def _embedded(name: str, array: Any) -> str:
    if (text := packed(array, _MOST_EMBEDDED_CHARACTERS)) is None:
        raise InputError(f"The {name} array is too large to copy as text. Save a recipe instead.")
    values = f"zlib.decompress(base64.b64decode({text!r}))"
    dtype = np.dtype(array.dtype).newbyteorder("<").str
    return f"np.frombuffer({values}, {dtype!r}).reshape{tuple(array.shape)}"


def _powershell(word: str) -> str:
    if re.fullmatch(r"[A-Za-z][\w-]*|--?[a-z][a-z-]*|\d+", word):
        return word
    return "'" + re.sub("(['‘’‚‛])", r"\1\1", word) + "'"
