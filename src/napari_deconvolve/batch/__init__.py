"""Runs over channels, time points and tiles, in this process or on a Dask cluster."""

from .layout import Layout, guess_axes

__all__ = ["Layout", "guess_axes"]
