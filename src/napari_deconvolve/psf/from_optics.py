"""A microscope's PSF for a frame: as long as its haze, and refined on its pixels."""

from typing import Any

from . import microscope
from .frames import Frame
from .kinds import KINDS
from .prepare import PreparedPsf, prepare


def from_optics(
    frame: Frame, kind: str, arguments: dict[str, Any], refine: bool, varying: bool
) -> PreparedPsf:
    if kind == "widefield" and len(frame.shape) == 3 and "shape" not in arguments:
        lateral = (2 * min(n - 1, 48) + 1 for n in frame.shape[1:])
        arguments = arguments | {"shape": (2 * min(frame.shape[0], 128) - 1, *lateral)}
    return prepare(getattr(microscope, KINDS[kind].function)(**arguments), origin="middle")
