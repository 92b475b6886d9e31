"""From the numbers of the form to a PSF and its description. Runs in the worker."""

import threading
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ... import psf
from ...errors import InputError
from ...psf.measured import Measurement
from ...psf.pupil import Pupil
from ...psf.zernike import NAMES
from .kinds import KINDS

UNIT_SYMBOLS = {"um": "µm", "arcsec": "″"}


@dataclass(frozen=True)
class Request:
    """What to make. `numbers` are in the library's units, without the empty fields."""

    kind: str
    ndim: int
    numbers: dict[str, float]
    spacing: tuple[float, ...] | None
    unit: str
    data: Any = None  # One channel of the image, perhaps not read yet.
    points: np.ndarray | None = None


@dataclass
class Made:
    """A PSF, with what the dock says and shows about it."""

    request: Request
    psf: np.ndarray
    notes: list[str] = field(default_factory=list)
    measurement: Measurement | None = None
    pupil: Pupil | None = None
    widths: tuple[float, ...] = ()


def make(request: Request, cancel: threading.Event) -> Made:
    """Call the library, and describe what it gives."""
    options = _keywords(request)
    kind = KINDS[request.kind]
    if kind.reads_image:
        found = kind.function(request.data, cancel=cancel, **options)
    else:
        found = kind.function(**options)

    if isinstance(found, Measurement):
        made = Made(request, found.psf, list(found.notes), measurement=found)
    elif isinstance(found, Pupil):
        made = Made(request, found.psf, _pupil_notes(found), pupil=found)
    else:
        made = Made(request, found)
    made.widths = psf.widths(made.psf)
    made.notes.insert(0, _size_note(made))
    if warning := psf.undersampling(made.psf):
        made.notes.append(warning)
    return made


def _keywords(request: Request) -> dict[str, Any]:
    options: dict[str, Any] = dict(request.numbers)
    width, planes = options.pop("width", None), options.pop("planes", None)
    if request.ndim == 3 and (width is None) != (planes is None):
        raise InputError("Enter both Size and Planes, or neither.")
    if width is not None:
        options["shape"] = (planes, width, width)[-request.ndim :]
    if request.kind == "measured":
        options["points"] = request.points
    else:
        options["spacing"] = request.spacing
    if request.kind == "two_photon":
        options["wavelength"] = options.pop("excitation")
    if "axial_fwhm" in options:
        options["fwhm"] = (options.pop("axial_fwhm"), options["fwhm"], options["fwhm"])
    if terms := [name for name in options if name.startswith("zernike_")]:
        options["zernike"] = {int(name.split("_")[1]): options.pop(name) for name in terms}
    return options


def _size_note(made: Made) -> str:
    spacing = made.request.spacing
    steps = spacing or (1,) * made.psf.ndim
    sizes = [
        f"{name} {'?' if np.isnan(width) else format(width * step, '.3g')}"
        for name, width, step in zip("zyx"[-made.psf.ndim :], made.widths, steps, strict=True)
    ]
    unit = made.request.unit.replace("um", "µm") if spacing else "pixels"
    return f"FWHM {', '.join(sizes)} {unit}.\nSize {' × '.join(map(str, made.psf.shape))}."


def _pupil_notes(pupil: Pupil) -> list[str]:
    largest = sorted(pupil.zernike.items(), key=lambda term: -abs(term[1]))[:4]
    terms = ", ".join(f"{NAMES.get(j, f'term {j}')} {1000 * size:+.0f}" for j, size in largest)
    return [
        f"Differs from the bead by {pupil.misfit:.0%}; an ideal pupil by {pupil.ideal_misfit:.0%}.",
        f"Largest terms in nm r.m.s.: {terms}.",
    ]
