"""Names of files, as users type them."""

import os
import re
from pathlib import Path

PathLike = str | os.PathLike[str]


def located(path: PathLike) -> Path:
    """The path with a home folder filled in. A file's name may itself begin with a tilde."""
    path = Path(path)
    if path.parts[:1] == ("~",) or (len(path.parts) > 1 and not os.path.lexists(path.parts[0])):
        return Path(os.path.expanduser(path))  # noqa: PTH111 (Path's raises for an unknown user)
    return path


def split_part(path: PathLike) -> tuple[Path, str | None]:
    """The file and the part that ``image.fits[DQ]`` names, unless a file has that very name."""
    path = located(path)
    match = re.fullmatch(r"(.+)\[([^\[\]]+)\]", path.name)
    if match is None or os.path.lexists(path):
        return path, None
    return path.with_name(match[1]), re.sub(r"\s*,\s*", ",", match[2].strip())


def natural_order(path: Path) -> list[tuple[int, str]]:
    """A sort key under which plane2 comes before plane10."""
    pieces = re.findall(r"([0-9]*)([^0-9]*)", str(path).lower())
    return [(int(digits or -1), text) for digits, text in pieces]
