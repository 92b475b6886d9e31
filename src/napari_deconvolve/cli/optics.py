"""The flags of the PSF models in the catalogue."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from typing import Any

from ..errors import InputError
from ..psf.catalogue import KINDS, PARAMETERS, PsfModel, model
from .flags import flag, number, numbers, option

# Settings have flags of the same names, and points are picked in the window.
_RENAMED = {"beta": "moffat_beta", "shape": "psf_shape"}
_OPTIONS = {
    n: _RENAMED.get(n, n) for n in PARAMETERS if n not in ("spacing", "saturation", "points")
}
_PLACEHOLDERS = {"number": "NUMBER", "channels": "NUMBER,...", "axes": "Z,Y,X"}
_IMPLIED = {"na": "widefield", "diameter": "airy", "beta": "moffat"}
_IMPLIED |= {"fwhm": "gaussian", "sigma": "gaussian"}
_PANEL = "PSF from optics"


def optics_options() -> list[inspect.Parameter]:
    """The flags of all models."""
    options = []
    for name, own in _OPTIONS.items():
        about = PARAMETERS[name]
        help = f"{about.label}{f' ({about.unit})' if about.unit else ''}. {about.help}"
        options.append(option(own, str, help, _PLACEHOLDERS.get(about.form, "NOLL=UM,..."), _PANEL))
    planes = "Make a 2-D PSF for a stack, which is then deblurred plane by plane."
    return [*options, option("planes", bool, planes, None, _PANEL)]


def parameter_flag(name: str) -> str:
    """The flag of a model's parameter."""
    return flag(_RENAMED.get(name, name))


def given_model(kind: str | None, options: Mapping[str, Any]) -> PsfModel | None:
    """The model that the flags describe; None if they describe none."""
    given = {n: _value(n, options[own]) for n, own in _OPTIONS.items() if options[own] is not None}
    kind = kind or next((_IMPLIED[name] for name in _IMPLIED if name in given), None)
    if kind is None:
        if given or options["planes"]:
            first = parameter_flag(next(iter(given), "planes"))
            raise InputError(f"{first} needs a --psf-model. Choose one of {', '.join(KINDS)}.")
        return None
    for name in given:
        if kind in KINDS and name not in KINDS[kind].parameters:
            raise InputError(
                f"{parameter_flag(name)} has no meaning for the {kind} PSF. Leave it out."
            )
    return model(kind, planes=bool(options["planes"]), as_released=True, **given)


def _value(name: str, text: str) -> Any:
    form, own = PARAMETERS[name].form, _OPTIONS[name]
    if form == "zernike":
        terms = [term.split("=") for term in text.split(",")]
        try:
            return {int(index): float(size) for index, size in terms}
        except ValueError:
            raise InputError(f"--zernike cannot be {text!r}. Write 4=0.05,7=0.02.") from None
    # In a pinhole such as 0,5 the comma is a decimal one.
    if form != "number" and (name != "pinhole" or "." in text):
        values = numbers(own, text)
        return values if len(values) > 1 else values[0]
    if isinstance(value := number(own, text), str):
        raise InputError(f"{flag(own)} cannot be {text!r}. Give a number.")
    return value
