"""Point spread functions: optical models, and measurement from beads and stars."""

from .measured import from_beads, from_stars
from .microscope import confocal, light_sheet, two_photon, widefield
from .profiles import gaussian, moffat
from .pupil import Pupil, retrieve_pupil
from .size import undersampling, widths
from .telescope import airy

__all__ = [
    "Pupil",
    "airy",
    "confocal",
    "from_beads",
    "from_stars",
    "gaussian",
    "light_sheet",
    "moffat",
    "retrieve_pupil",
    "two_photon",
    "undersampling",
    "widefield",
    "widths",
]
