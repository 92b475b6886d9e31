"""Many files with one choice of PSF and settings, for the command line and the window alike."""

from .driver import Batch
from .events import FileDone, FileFailed, FileStarted, Working
from .options import BatchOptions

__all__ = ["Batch", "BatchOptions", "FileDone", "FileFailed", "FileStarted", "Working"]
