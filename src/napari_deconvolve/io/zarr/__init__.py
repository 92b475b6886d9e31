"""OME-Zarr, and plain Zarr arrays."""

from .reader import PARTIAL, finest_level
from .writer import ZarrWriter, checked_target, chunks_within, publish

__all__ = ["PARTIAL", "ZarrWriter", "checked_target", "chunks_within", "finest_level", "publish"]


def read_zarr(path: object) -> object:
    return __import__("napari_deconvolve").read(path)
