"""Saving so that a file is either whole or absent."""

import glob
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ..errors import InputError

_UNFINISHED = ".unfinished"
_MOST_NAME_CHARACTERS = 48  # leaves room within 255 bytes in any script


@contextmanager
def atomic_path(path: str | os.PathLike[str], *, overwrite: bool = False) -> Iterator[Path]:
    """Give a hidden path to write to, which becomes `path` if the block ends without an error."""
    path = Path(path).expanduser()
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the name of a file.")
    check_target(path, overwrite=overwrite)
    temporary = path.with_name(f"{_prefix(path)}{secrets.token_hex(4)}{_UNFINISHED}")
    try:
        yield temporary
        with temporary.open("r+b") as written:
            os.fsync(written.fileno())
        if overwrite:
            temporary.replace(path)
        else:
            _publish_new(temporary, path)
    except OSError as error:
        if error.errno and error.filename in (None, temporary, str(temporary)):
            error.filename = str(path)
        raise
    finally:
        temporary.unlink(missing_ok=True)


def check_target(path: Path, *, overwrite: bool) -> None:
    if not path.parent.is_dir():
        raise InputError(f"The folder {path.parent} does not exist. Make it, or save elsewhere.")
    if not overwrite and os.path.lexists(path):
        raise InputError(
            f"{path} exists. Choose another name, or pass overwrite=True to replace it."
        )


def remove_unfinished(path: Path) -> None:
    """Delete what a killed process left while it was saving `path`."""
    for leftover in path.parent.glob(f"{glob.escape(_prefix(path))}{'?' * 8}{_UNFINISHED}"):
        leftover.unlink(missing_ok=True)


def _prefix(path: Path) -> str:
    return f".{path.name[-_MOST_NAME_CHARACTERS:]}."


def _publish_new(temporary: Path, path: Path) -> None:
    # Unlike a rename, a hard link fails if the name was taken while we were writing.
    try:
        os.link(temporary, path)
    except OSError:  # the name is taken, or the file system has no hard links
        check_target(path, overwrite=False)
        temporary.replace(path)
