"""What the commands print, and how they end."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import typer

from ..batch.events import FileStarted, Working, reason
from ..errors import InputError, MissingOptics
from ..notes import Remedy
from .flags import spelled
from .optics import parameter_flag

FAILED, REFUSED, INTERRUPTED = 1, 2, 130

# The flags that answer an error, by its code.
_HINTS = {
    "exists": "To replace it, add --overwrite.",
    "results-in-the-way": "See -o and --overwrite.",
    "unknown-plane-step": "Add --spacing Z,Y,X, or --no-header if the pixels are of one size.",
}


def say(text: str, *, error: bool = False) -> None:
    """Print a line. Control characters in a file's name do not reach the terminal."""
    typer.echo("".join(c if c.isprintable() else ascii(c)[1:-1] for c in text), err=error)


def say_failure(source: Path, error: Exception) -> None:
    text = explained(error)
    say(f"Failed: {text}" if str(source) in text else f"Failed: {source}: {text}", error=True)


def explained(error: BaseException) -> str:
    """An error, with the flags that answer it."""
    hint = ""
    if isinstance(error, MissingOptics) and error.missing:
        hint = f"Add {' '.join(map(parameter_flag, error.missing))}, or --psf FILE."
    elif isinstance(error, InputError):
        hint = _HINTS.get(error.code) or _as_flags(error.remedy)
    return f"{reason(error)} {hint}".rstrip()


def say_note(note: str) -> None:
    """Print a note under its file, with the flags of its remedy."""
    say(f"  {note} {_as_flags(getattr(note, 'remedy', None))}".rstrip())


def _as_flags(remedy: Remedy | None) -> str:
    if remedy is None or any(hasattr(value, "shape") for value in remedy.settings.values()):
        return ""
    return f"({' '.join(spelled(name, value) for name, value in remedy.settings.items())})"


def command(function: Callable[..., None]) -> Callable[..., None]:
    """End with a sentence and an exit status, not a traceback."""

    @functools.wraps(function)
    def guarded(**options: Any) -> None:
        try:
            with warnings.catch_warnings():
                warnings.showwarning = lambda message, *_, **__: say(f"  {message}", error=True)
                function(**options)
        except (InputError, OSError) as error:
            say(f"Error: {explained(error)}", error=True)
            raise typer.Exit(REFUSED if isinstance(error, InputError) else FAILED) from None
        except KeyboardInterrupt:
            say("Interrupted.", error=True)
            raise typer.Exit(INTERRUPTED) from None

    return guarded


class Bars:
    """On a terminal, one bar for the files and one for the work on the present file."""

    def __init__(self, quiet: bool) -> None:
        from rich import progress
        from rich.console import Console

        console = Console(stderr=True)
        self._display = progress.Progress(
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            progress.MofNCompleteColumn(),
            progress.TimeRemainingColumn(),
            console=console,
            transient=True,
            redirect_stdout=False,
            refresh_per_second=4,
            disable=quiet or not console.is_terminal,
        )
        self._files = self._display.add_task("Files", visible=False)
        self._work, self._stage = self._display.add_task(""), ""

    def show(self, event: Any) -> None:
        """Follow an event of a batch. The end of a file clears the way for its notes."""
        display = self._display
        if isinstance(event, FileStarted):
            done, total = event.number - 1, event.total
            display.update(self._files, completed=done, total=total, visible=total > 1)
            event = Working("Reading")
        if not isinstance(event, Working):
            return self.close()
        if event.stage != self._stage:  # A new stage starts a new estimate of the time left.
            display.remove_task(self._work)
            self._work, self._stage = display.add_task(event.stage, total=None), event.stage
        display.update(self._work, completed=event.done, total=event.total)
        return display.start()

    def close(self) -> None:
        if self._display.live.is_started:
            self._display.stop()
