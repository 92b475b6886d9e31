"""PSFs from flags: an optical model, or beads or stars in an image."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..data.observation import SPATIAL, Observation, steps
from ..errors import InputError
from .flags import flag, number, numbers, option

MICROSCOPES = ("widefield", "confocal", "two-photon", "light-sheet")
MEASURED = ("beads", "stars")
MODELS = (*MICROSCOPES, "airy", "moffat", "gaussian", *MEASURED)
_FLAGS = {
    "na": ("NUMBER", "Numerical aperture."),
    "wavelength": ("UM,...", "Of the emission, in µm; one for each channel if they differ."),
    "immersion_index": ("NUMBER", "Refractive index of the immersion: oil 1.515, water 1.33."),
    "sample_index": ("NUMBER", "Refractive index of the sample; by default the immersion's."),
    "depth": ("UM", "Depth below the cover slip, in µm."),
    "excitation": ("UM,...", "Confocal: the laser's wavelength, in µm."),
    "pinhole": ("NUMBER", "Confocal: its diameter in Airy units."),
    "thickness": ("UM", "Light sheet: its full width at half maximum, in µm."),
    "diameter": ("METRES", "Airy: the telescope's aperture."),
    "obstruction": ("NUMBER", "Airy: the central obstruction, as a share of the diameter."),
    "zernike": ("NOLL=UM,...", "Airy: aberrations in µm r.m.s., such as 4=0.05,7=0.02."),
    "fwhm": ("Z,Y,X", "Gaussian and Moffat: full width at half maximum, in pixels."),
    "sigma": ("Z,Y,X", "Gaussian: standard deviation, in pixels."),
    "moffat_beta": ("NUMBER", "Moffat: the smaller, the stronger the wings."),
    "psf_shape": ("Z,Y,X", "The PSF's size in pixels; automatic by default."),
}
_PARAMETERS = {"moffat_beta": "beta", "psf_shape": "shape"}
_PER_CHANNEL = ("wavelength", "excitation")
_IMPLIED = {"na": "widefield", "diameter": "airy", "moffat_beta": "moffat"}
_IMPLIED |= {"fwhm": "gaussian", "sigma": "gaussian"}
_PANEL = "PSF from optics"


def optics_options() -> list[inspect.Parameter]:
    """The flags of all models."""
    planes = "Make a 2-D PSF for a stack, which is then deblurred plane by plane."
    return [
        *(option(name, str, help, shown, _PANEL) for name, (shown, help) in _FLAGS.items()),
        option("planes", bool, planes, None, _PANEL),
    ]


@dataclass(frozen=True)
class Optics:
    """A model and the flags given for it. What they leave open comes from each image's file."""

    model: str
    given: dict[str, Any]
    planes: bool

    @classmethod
    def of(cls, model: str | None, options: Mapping[str, Any]) -> Optics | None:
        """None if neither a model nor any of its flags is given."""
        given = {name: _value(name, options[name]) for name in _FLAGS if options[name] is not None}
        model = model or next((_IMPLIED[name] for name in _IMPLIED if name in given), None)
        if model is None and not given and not options["planes"]:
            return None
        if model not in MODELS:
            cause = f"There is no PSF model {model!r}" if model else None
            cause = cause or f"{flag(next(iter(given), 'planes'))} needs a --psf-model"
            raise InputError(f"{cause}. Choose one of {', '.join(MODELS)}.")
        optics = cls(model, given, bool(options["planes"]))
        for name in given:
            if _PARAMETERS.get(name, name) not in optics._parameters:
                raise InputError(f"{flag(name)} has no meaning for the {model} PSF. Leave it out.")
        return optics

    def __str__(self) -> str:
        values = [f"{name}={value}" for name, value in self.given.items()]
        return " ".join([self.model, *values, *["planes"] * self.planes])

    def make(self, image: Observation, saturation: Any = None) -> list[np.ndarray]:
        """One PSF, or one for each channel. Only a measurement reads the image's pixels."""
        arguments = {_PARAMETERS.get(name, name): value for name, value in self.given.items()}
        letters = [letter for letter in SPATIAL if letter in image.axes]
        if self.planes or self.model in ("airy", "moffat", "stars"):
            letters = letters[-2:]
        if self.model in MEASURED:
            level = saturation if isinstance(saturation, int | float) else None
            frames = _first_frames(image, letters)
            return [self._function(frame, saturation=level, **arguments) for frame in frames]
        if self.model == "gaussian":
            if not any(isinstance(value, tuple) for value in arguments.values()):
                arguments["ndim"] = len(letters)
        elif self.model != "moffat":
            arguments = self._from_file(image) | arguments
            arguments["spacing"] = self._spacing(image, letters)
        for name, parameter in self._parameters.items():
            if parameter.default is parameter.empty and name not in arguments:
                raise InputError(f"The {self.model} PSF needs {flag(name)}. Add it.")
        return [self._function(**channel) for channel in _by_channel(arguments)]

    @property
    def _function(self) -> Any:
        from .. import psf

        prefix = "from_" if self.model in MEASURED else ""
        return getattr(psf, prefix + self.model.replace("-", "_"))

    @property
    def _parameters(self) -> Mapping[str, inspect.Parameter]:
        return inspect.signature(self._function).parameters

    def _from_file(self, image: Observation) -> dict[str, Any]:
        found = {
            name: image.metadata.get(name) for name in ("na", "immersion_index", *_PER_CHANNEL)
        }
        if self.model == "two-photon":  # its wavelength is the laser's
            found["wavelength"] = found["excitation"]
        return {
            name: value
            for name, value in found.items()
            if name in self._parameters and value and (name not in _PER_CHANNEL or all(value))
        }

    def _spacing(self, image: Observation, letters: list[str]) -> tuple[float, ...]:
        unit, known = "um" if self.model in MICROSCOPES else "arcsec", steps(image)
        if any(letter not in known for letter in letters):
            raise InputError(
                f"The {self.model} PSF needs the voxel size in {unit}. "
                f"Add --spacing {','.join(letters)}."
            )
        if image.metadata.get("unit", unit) != unit:
            raise InputError(
                f"The {self.model} PSF needs pixels in {unit}, and this image has them in "
                f"{image.metadata['unit']}. Choose another model."
            )
        return tuple(known[letter] for letter in letters)


def _value(name: str, text: str) -> Any:
    if name == "zernike":
        terms = [term.split("=") for term in text.split(",")]
        try:
            return {int(index): float(size) for index, size in terms}
        except ValueError:
            raise InputError(f"--zernike cannot be {text!r}. Write 4=0.05,7=0.02.") from None
    if "," in _FLAGS[name][0]:
        values = numbers(name, text)
        return values if len(values) > 1 else values[0]
    if isinstance(value := number(name, text), str):
        raise InputError(f"{flag(name)} cannot be {text!r}. Give a number.")
    return value


def _by_channel(arguments: dict[str, Any]) -> list[dict[str, Any]]:
    lists = {n: np.atleast_1d(arguments[n]).tolist() for n in _PER_CHANNEL if n in arguments}
    count = max(map(len, lists.values()), default=1)
    if any(len(values) not in (1, count) for values in lists.values()):
        raise InputError("--wavelength and --excitation differ in length. Give one a channel.")
    return [
        arguments | {name: values[channel % len(values)] for name, values in lists.items()}
        for channel in range(count)
    ]


def _first_frames(image: Observation, letters: list[str]) -> list[np.ndarray]:
    """For each channel, the first time point; of planes that are looped over, the middle one."""
    lengths = dict(zip(image.axes, image.data.shape, strict=True))
    channel_axis = next((letter for letter in "CS" if letter in lengths), "")

    def frame(channel: int) -> np.ndarray:
        index = {"Z": lengths.get("Z", 0) // 2, channel_axis: channel}
        cuts = (slice(None) if a in letters else index.get(a, 0) for a in image.axes)
        return np.asarray(image.data[tuple(cuts)])

    count = min(3, lengths["S"]) if channel_axis == "S" else lengths.get("C", 1)
    return [frame(channel) for channel in range(count)]
