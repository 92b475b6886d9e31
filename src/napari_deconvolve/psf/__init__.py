"""Point spread functions: optical models, and measurement from beads and stars."""

from .microscope import confocal, light_sheet, two_photon, widefield
from .profiles import gaussian, moffat
from .size import undersampling, widths
from .telescope import airy

__all__ = [
    "airy",
    "confocal",
    "gaussian",
    "light_sheet",
    "moffat",
    "two_photon",
    "undersampling",
    "widefield",
    "widths",
]
