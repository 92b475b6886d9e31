"""Sizes past which a run is refused before anything is allocated."""

MAX_SPATIAL_AXES = 3
MAX_AXES = 8
MAX_ITERATIONS = 10_000_000
MAX_EXPONENT = 16
MAX_THREADS = 1024
MAX_PIECES = 2_000_000
"""Frames times tiles."""
MAX_SOURCES = 2_000_000
"""Peaks in one frame or tile."""
