"""The kinds of PSF that the dock offers, and the numbers that each asks for."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ... import psf
from ...psf.measured import measure


@dataclass(frozen=True)
class Number:
    """A field. "{unit}" in its label stands for the unit of the pixel size."""

    label: str
    help: str
    hint: str = ""
    default: float | None = None
    per_micrometre: int = 1
    folded: bool = False


@dataclass(frozen=True)
class Kind:
    """A function with the fields that it needs and those that it can do without."""

    label: str
    function: Callable[..., Any]
    required: tuple[str, ...]
    optional: tuple[str, ...]
    unit: str | None = None  # None: whichever the image has.
    ndims: tuple[int, ...] = (2, 3)
    reads_image: bool = False


ZERNIKE_FIELDS = {
    4: "Defocus",
    5: "Astigmatism 45°",
    6: "Astigmatism 0°",
    7: "Coma y",
    8: "Coma x",
    9: "Trefoil y",
    10: "Trefoil x",
    11: "Spherical",
}

NUMBERS = {
    "pixel": Number("Pixel size ({unit})", "The size of one of the image's pixels.", "unknown"),
    "step": Number("Z step ({unit})", "The distance between planes.", "unknown"),
    "na": Number("NA", "The numerical aperture, engraved on the objective.", "e.g. 1.4"),
    "immersion_index": Number(
        "Immersion index",
        "The refractive index of the immersion: air 1, water 1.33, glycerol 1.47, oil 1.515.",
        "oil 1.515, air 1",
    ),
    "diameter": Number("Aperture (m)", "The diameter of the telescope.", "e.g. 2.4"),
    "wavelength": Number(
        "Wavelength (nm)", "Of the detected light: the emission.", "e.g. 520", per_micrometre=1000
    ),
    "excitation": Number("Laser (nm)", "The exciting wavelength.", "e.g. 488", per_micrometre=1000),
    "pinhole": Number("Pinhole (AU)", "Its diameter in Airy units.", default=1),
    "thickness": Number("Sheet (µm)", "The light sheet's full width at half maximum.", "e.g. 2"),
    "obstruction": Number("Obstruction", "Its diameter over that of the aperture.", default=0),
    "fwhm": Number("FWHM ({width})", "The full width at half maximum.", "of a small spot"),
    "axial_fwhm": Number("Z FWHM ({width})", "The full width at half maximum along z."),
    "beta": Number("Moffat β", "Above 1. The smaller, the stronger the wings.", default=2.5),
    "bead_diameter": Number("Bead (nm)", "Its diameter.", "a point", per_micrometre=1000),
    "sample_index": Number(
        "Sample index", "The refractive index of the sample.", "as immersion", folded=True
    ),
    "depth": Number("Depth (µm)", "Of the structure below the cover slip.", "0", folded=True),
    "saturation": Number("Saturation", "The level at which the camera clips.", "auto", folded=True),
    "width": Number("Size (pixels)", "The PSF array's width and height.", "auto", folded=True),
    "planes": Number("Planes", "The PSF array's depth.", "auto", folded=True),
    **{
        f"zernike_{index}": Number(
            f"{name} (nm)",
            f"The r.m.s. wavefront error of Zernike term {index}, in Noll's numbering.",
            "0",
            per_micrometre=1000,
            folded=True,
        )
        for index, name in ZERNIKE_FIELDS.items()
    },
}
ONLY_IN_3D = ("step", "axial_fwhm", "planes")

_VOXEL = ("pixel", "step")
_SIZE = ("width", "planes")
_LENS = (*_VOXEL, "na", "immersion_index")
_SAMPLE = ("sample_index", "depth", *_SIZE)

KINDS = {
    "widefield": Kind("Widefield", psf.widefield, (*_LENS, "wavelength"), _SAMPLE, "um"),
    "confocal": Kind(
        "Confocal", psf.confocal, (*_LENS, "wavelength", "excitation", "pinhole"), _SAMPLE, "um"
    ),
    "two_photon": Kind("Two-photon", psf.two_photon, (*_LENS, "excitation"), _SAMPLE, "um"),
    "light_sheet": Kind(
        "Light sheet", psf.light_sheet, (*_LENS, "wavelength", "thickness"), _SAMPLE, "um"
    ),
    "airy": Kind(
        "Telescope (Airy)",
        psf.airy,
        ("pixel", "diameter", "wavelength"),
        ("obstruction", "width", *(f"zernike_{index}" for index in ZERNIKE_FIELDS)),
        "arcsec",
        ndims=(2,),
    ),
    "moffat": Kind("Seeing (Moffat)", psf.moffat, ("fwhm", "beta"), ("pixel", "width"), ndims=(2,)),
    "gaussian": Kind("Gaussian", psf.gaussian, ("fwhm", "axial_fwhm"), (*_VOXEL, *_SIZE)),
    "measured": Kind(
        "Beads or stars",
        measure,
        (),
        (*_VOXEL, "saturation", *_SIZE),
        reads_image=True,
    ),
    "pupil": Kind(
        "Pupil of a bead",
        psf.retrieve_pupil,
        (*_LENS, "wavelength"),
        ("bead_diameter",),
        "um",
        ndims=(3,),
        reads_image=True,
    ),
}
