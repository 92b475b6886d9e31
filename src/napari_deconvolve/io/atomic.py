"""Saving so that a file is either whole or absent."""

import ctypes
import glob
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ..errors import InputError
from .paths import PathLike, located

_UNFINISHED, _REPLACING = ".unfinished", ".replacing"
_AT_FDCWD, _EXCHANGE = -100, 2
_MOST_NAME_CHARACTERS = 48  # leaves room within 255 bytes in any script


@contextmanager
def atomic_path(path: PathLike, *, overwrite: bool = False) -> Iterator[Path]:
    """Give a hidden path to write to, which becomes `path` if the block ends without an error."""
    path = located(path)
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the name of a file.")
    check_target(path, overwrite=overwrite)
    temporary = path.with_name(f"{_prefix(path)}{secrets.token_hex(4)}{_UNFINISHED}")
    try:
        yield temporary
        sync(temporary)
        if overwrite:
            temporary.replace(path)
        else:
            _publish_new(temporary, path)
        sync(path.parent)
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
        raise InputError(f"{path} exists. Choose another name, or overwrite it.", code="exists")


def sync(path: Path) -> None:
    """Wait until a file's bytes, or the names in a folder, are on the disk."""
    if not path.is_dir():
        with path.open("r+b") as file:
            os.fsync(file.fileno())
        return
    with suppress(OSError):  # Windows and some network drives cannot do it for a folder
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def replace_folder(new: Path, path: Path) -> None:
    """Give a complete folder its name. What it replaces is deleted only afterwards."""
    for folder, _, names in os.walk(new, topdown=False):
        for name in (*names, ""):
            sync(Path(folder, name))
    if not os.path.lexists(path):
        new.rename(path)
        sync(path.parent)
        return
    hidden = new.rename(path.with_name(f"{_prefix(path)}{secrets.token_hex(4)}{_REPLACING}"))
    try:
        old = hidden if _exchange(hidden, path) else _replace_in_two_steps(hidden, path)
    except OSError:
        hidden.rename(new)
        raise
    sync(path.parent)
    if old.is_symlink():
        old.unlink()
    else:
        shutil.rmtree(old)


def _exchange(first: Path, second: Path) -> bool:
    """Swap two names in one step, where the system and the drive can."""
    if os.name != "posix":
        return False
    system, one, other = ctypes.CDLL(None), os.fsencode(first), os.fsencode(second)
    if hasattr(system, "renameat2"):  # Linux
        return system.renameat2(_AT_FDCWD, one, _AT_FDCWD, other, _EXCHANGE) == 0
    return hasattr(system, "renamex_np") and system.renamex_np(one, other, _EXCHANGE) == 0


def _replace_in_two_steps(new: Path, path: Path) -> Path:
    """In between, the old folder is whole under a name that the user will find."""
    old = path.rename(path.with_name(f"replaced-{secrets.token_hex(2)}-{path.name}"))
    try:
        new.rename(path)
    except OSError:
        old.rename(path)
        raise
    return old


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
