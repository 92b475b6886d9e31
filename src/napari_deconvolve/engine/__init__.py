"""From an observation to a result: `resolve` makes a plan, and a `Job` runs it."""

from .events import Event, Finished, Iterated, Status
from .job import Job
from .memory import format_memory, parse_memory
from .plan import Plan
from .preview import JobCache
from .resolve import describe, resolve
from .stores import ZarrOutput

__all__ = [
    "Event",
    "Finished",
    "Iterated",
    "Job",
    "JobCache",
    "Plan",
    "Status",
    "ZarrOutput",
    "describe",
    "format_memory",
    "parse_memory",
    "resolve",
]
