"""Runs over channels, time points and tiles, in this process or on a Dask cluster."""

from ..data.layout import Layout, guess_axes
from .events import Event, Finished, Iterated, Status
from .job import Job
from .memory import format_memory, parse_memory
from .outputs import ZarrOutput
from .plan import Plan
from .preview import Cut, Preview

__all__ = [
    "Cut",
    "Event",
    "Finished",
    "Iterated",
    "Job",
    "Layout",
    "Plan",
    "Preview",
    "Status",
    "ZarrOutput",
    "format_memory",
    "guess_axes",
    "parse_memory",
]
