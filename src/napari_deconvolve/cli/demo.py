"""``napari-deconvolve demo``."""

import itertools
import os
import sys
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

import typer

from ..batch.pictures import save_before_after
from ..io.saving import write
from .terminal import say

_QT_BINDINGS = ("PyQt6", "PySide6", "PyQt5")
# Enough to sharpen the stars while the galaxy stays smooth.
_ITERATIONS = 30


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
    _write_demo((output or Path()).expanduser())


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
    from ..samples import star_field

    folder.mkdir(parents=True, exist_ok=True)
    names = ("demo" + (f"-{n}" if n > 1 else "") for n in itertools.count(1))
    pairs = ((folder / f"{n}_deconvolved.fits", folder / f"{n}_before_after.png") for n in names)
    saved, picture = next(pair for pair in pairs if not any(map(os.path.lexists, pair)))

    sample = star_field()
    say("Deconvolving a simulated star field.")
    result = deconvolve(
        sample.image, sample.psf, background=sample.background, iterations=_ITERATIONS
    )
    write(saved, result, spacing=sample.spacing, metadata={"unit": sample.unit})
    save_before_after(picture, sample.image - sample.background, result.image, overwrite=False)
    say(result.stop_reason)
    say(f"Result: {saved.absolute()}")
    say(f"Before and after: {picture.absolute()}")
