"""What a batch reports while it runs."""

from pathlib import Path
from typing import NamedTuple

from ..errors import InputError


class FileStarted(NamedTuple):
    """`number` counts from 1 among all the batch's files, with those that were done earlier."""

    source: Path
    target: Path
    number: int
    total: int


class Working(NamedTuple):
    """How far a stage of the present file has come; `total` is None where that is unknown."""

    stage: str
    done: int = 0
    total: int | None = None


class FileDone(NamedTuple):
    source: Path
    target: Path
    notes: tuple[str, ...]


class FileFailed(NamedTuple):
    source: Path
    error: Exception

    @property
    def reason(self) -> str:
        return reason(self.error)


def reason(error: BaseException) -> str:
    """An error as one sentence."""
    if isinstance(error, InputError):
        return str(error)
    if isinstance(error, MemoryError):
        return "The memory ran out. Give a smaller memory budget, so that the image is tiled."
    if isinstance(error, OSError) and error.strerror:
        return f"{error.strerror}{f' ({error.filename})' if error.filename else ''}."
    return f"{type(error).__name__}: {error}"
