"""``napari-deconvolve demo``."""

import itertools
import os
import sys
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

import typer

from ..batch.pictures import save_before_after
from ..data.observation import Observation
from ..io.paths import located
from ..io.saving import write
from .terminal import say, say_note

_QT_BINDINGS = ("PyQt6", "PySide6", "PyQt5")


def demo(
    output: Annotated[
        Path | None,
        typer.Option(
            "--output",
            "-o",
            help="Write a result and a picture into this folder, and open no window.",
            metavar="FOLDER",
        ),
    ] = None,
) -> None:
    """Sharpen a sample live in napari; without a display, write a before/after picture."""
    if output is None:
        if not (obstacle := _why_no_window()):
            from ..gui.demo import show_demo

            show_demo()
            return
        say(f"{obstacle}, so the demo is written to files.")
    _write_demo(located(output or Path()))


def _why_no_window() -> str | None:
    has_display = os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")
    # These platforms of Qt have no OpenGL, which napari needs.
    offscreen = os.environ.get("QT_QPA_PLATFORM") in ("offscreen", "minimal")
    if offscreen or (sys.platform not in ("win32", "darwin") and not has_display):
        return "There is no display"
    if not any(find_spec(binding) for binding in _QT_BINDINGS):
        return 'Qt is not installed (pip install "napari-deconvolve[all]" brings it)'
    return None


def _write_demo(folder: Path) -> None:
    from ..api import deconvolve
    from ..batch.process import said_of
    from ..samples import star_field

    folder.mkdir(parents=True, exist_ok=True)
    names = ("demo" + (f"-{n}" if n > 1 else "") for n in itertools.count(1))
    pairs = ((folder / f"{n}_deconvolved.fits", folder / f"{n}_before_after.png") for n in names)
    saved, picture = next(pair for pair in pairs if not any(map(os.path.lexists, pair)))

    sample = star_field()
    image = Observation(sample.image, "YX", sample.spacing, {"unit": sample.unit})
    say("Deconvolving a simulated star field, with no PSF and no settings given.")
    result = deconvolve(image)
    write(saved, result)
    save_before_after(picture, [(image, result.image)], overwrite=False)
    for note in said_of(result):
        say_note(note)
    say(f"Result: {saved.absolute()}")
    say(f"Before and after: {picture.absolute()}")
