"""What the commands print, and how they end."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import typer

from ..errors import InputError

if TYPE_CHECKING:
    from rich.progress import Progress

FAILED, REFUSED, INTERRUPTED = 1, 2, 130

# The library's remedies, in the command line's words.
_AS_FLAGS = {"pass overwrite=True": "add --overwrite"}


def say(text: str, *, error: bool = False) -> None:
    """Print a line. Control characters in a file's name do not reach the terminal."""
    for keyword, flag in _AS_FLAGS.items():
        text = text.replace(keyword, flag)
    typer.echo("".join(c if c.isprintable() else ascii(c)[1:-1] for c in text), err=error)


def reason(error: BaseException) -> str:
    """An error as one sentence."""
    if isinstance(error, InputError):
        return str(error)
    if isinstance(error, MemoryError):
        return "The memory ran out. Give a smaller --memory, so that the image is tiled."
    if isinstance(error, OSError) and error.strerror:
        return f"{error.strerror}{f' ({error.filename})' if error.filename else ''}."
    return f"{type(error).__name__}: {error}"


def command(function: Callable[..., None]) -> Callable[..., None]:
    """End with a sentence and an exit status, not a traceback."""

    @functools.wraps(function)
    def guarded(**options: Any) -> None:
        try:
            with warnings.catch_warnings():
                warnings.showwarning = lambda message, *_, **__: say(f"  {message}", error=True)
                function(**options)
        except (InputError, OSError) as error:
            say(f"Error: {reason(error)}", error=True)
            raise typer.Exit(REFUSED if isinstance(error, InputError) else FAILED) from None
        except KeyboardInterrupt:
            say("Interrupted.", error=True)
            raise typer.Exit(INTERRUPTED) from None

    return guarded


class Bars:
    """One bar for the files and one for the work on the present file."""

    def __init__(self, progress: Progress, done: int, total: int) -> None:
        self._progress = progress
        progress.add_task("Files", completed=done, total=total, visible=total > 1)
        self._work = progress.add_task("Reading", total=None)
        self._stage = ""

    def show(self, stage: str, done: int = 0, total: int | None = None) -> None:
        """Move the lower bar. A new stage starts a new estimate of the time left."""
        if stage != self._stage:
            self._progress.remove_task(self._work)
            self._work, self._stage = self._progress.add_task(stage, total=total), stage
        self._progress.update(self._work, completed=done, total=total)


@contextmanager
def bars(done: int, total: int, *, quiet: bool) -> Iterator[Bars]:
    """Progress bars on standard error, if that is a terminal."""
    from rich import progress
    from rich.console import Console

    console = Console(stderr=True)
    with progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeRemainingColumn(),
        console=console,
        transient=True,
        redirect_stdout=False,
        refresh_per_second=4,
        disable=quiet or not console.is_terminal,
    ) as display:
        yield Bars(display, done, total)
