"""OME-Zarr, and plain Zarr arrays."""

from .reader import PARTIAL, finest_level
from .writer import ZarrWriter, checked_target, chunks_within, publish

__all__ = ["PARTIAL", "ZarrWriter", "checked_target", "chunks_within", "finest_level", "publish"]
