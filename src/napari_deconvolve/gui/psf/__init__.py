"""The dock that makes or measures a PSF."""

from .dock import PsfDock

__all__ = ["PsfDock"]
