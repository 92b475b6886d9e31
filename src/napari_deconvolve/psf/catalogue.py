"""PSFs that are described now and computed once the image is known."""

from __future__ import annotations

import threading
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from importlib import import_module
from typing import TYPE_CHECKING, Any

import numpy as np

from ..data.layout import UNNAMED, Index, Layout
from ..data.observation import SPATIAL, Observation, steps
from ..errors import InputError, MissingOptics
from .kinds import KINDS, MICROSCOPES, PARAMETERS

if TYPE_CHECKING:
    from ..settings import Settings
    from .prepare import PreparedPsf

__all__ = ["KINDS", "MICROSCOPES", "PARAMETERS", "PsfModel", "automatic", "is_sky", "model"]

AUTO = "auto"
_IMPLIED = {"thickness": "light-sheet", "diameter": "airy", "beta": "moffat"}
_IMPLIED |= {"fwhm": "gaussian", "sigma": "gaussian"}
_WORDS = {
    "na": "the NA",
    "spacing": "the voxel size",
    "excitation": "the laser's wavelength",
    "thickness": "the sheet's thickness",
    "fwhm": "the FWHM",
}


@dataclass(frozen=True, eq=False)
class PsfModel:
    """A kind of PSF and the parameters that were given for it; the rest come from the image.

    With `planes` a stack gets a 2-D PSF. With `as_released` the PSF is exactly the array that the
    function of that kind gives: neither sized for the image nor refined on it.
    """

    kind: str
    parameters: Mapping[str, Any] = field(default_factory=dict)
    refine: bool = True
    varying: bool = False
    planes: bool = False
    as_released: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.kind, str) or self.kind not in (*KINDS, AUTO):
            raise InputError(
                f"There is no PSF model {self.kind!r}. Choose one of {', '.join(KINDS)}.",
                code="unknown-kind",
            )
        known = tuple(PARAMETERS) if self.kind == AUTO else KINDS[self.kind].parameters
        for name in self.parameters:
            if name not in known:
                raise InputError(
                    f"{name} has no meaning for the {self.kind} PSF, which takes "
                    f"{', '.join(known)}. Leave it out.",
                    code="unknown-parameter",
                )

    def __str__(self) -> str:
        values = [f"{name}={value}" for name, value in self.parameters.items()]
        return " ".join([self.kind, *values, *["planes"] * self.planes])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, PsfModel) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    @property
    def _key(self) -> tuple[Any, ...]:
        values = sorted((n, repr(np.asarray(v).tolist())) for n, v in self.parameters.items())
        return self.kind, *values, self.refine, self.varying, self.planes, self.as_released

    def settled(self, observation: Observation) -> PsfModel:
        """Return the model with "auto" replaced by the kind that parameters and image call for."""
        if self.kind != AUTO:
            return self
        given, optics = self.parameters.keys(), observation.optics
        kind = next((kind for name, kind in _IMPLIED.items() if name in given), None)
        if is_sky(observation) and not given & {"na", "immersion_index"}:
            kind = kind or "stars"
        elif "points" in given:
            kind = kind or "beads"
        confocal = given & {"excitation", "pinhole"} or any(optics.pinhole_airy)
        kind = kind or optics.modality or ("confocal" if confocal else "widefield")
        if kind not in KINDS:
            raise InputError(
                f"There is no PSF model for {kind} microscopy. Give one, or measure it on beads."
            )
        return replace(self, kind=kind)

    def ndim(self, observation: Observation) -> int:
        """Return the number of axes that it blurs in this image. Reads no pixels."""
        if self.kind == AUTO:
            return self.settled(observation).ndim(observation)
        if self.planes or 3 not in KINDS[self.kind].ndims:
            return 2
        for name in ("spacing", "shape", "fwhm", "sigma"):
            if np.ndim(self.parameters.get(name, 0)):
                return len(self.parameters[name])
        if "ndim" in self.parameters:
            return int(self.parameters["ndim"])
        named = sum(letter in SPATIAL for letter in observation.axes)
        return named or min(len(observation.spacing or observation.axes), 3)

    def arguments(self, observation: Observation) -> list[dict[str, Any]]:
        """Return the function's keywords: one set for all channels, or one for each.

        Reads no pixels, and raises `MissingOptics` for what neither model nor image states.
        """
        if self.kind == AUTO:
            return self.settled(observation).arguments(observation)
        kind = KINDS[self.kind]
        found = self.known(observation) | dict(self.parameters)
        if kind.unit and "spacing" not in found and (observation.unit or kind.unit) != kind.unit:
            raise InputError(
                f"The {self.kind} PSF needs pixels in {kind.unit}, and this image has them in "
                f"{observation.unit}. Choose another model."
            )
        missing = [name for name in kind.required if name not in found]
        if self.kind == "gaussian":
            missing += [] if found.keys() & {"fwhm", "sigma"} else ["fwhm"]
            found["ndim"] = self.ndim(observation)
        if missing:
            raise MissingOptics(
                f"The {self.kind} PSF needs {_listed(missing)}, which the image does not state. "
                f"Give {'them' if missing[1:] else 'it'}, or a PSF.",
                self.kind,
                tuple(missing),
            )
        if kind.unit and np.ndim(found["spacing"]) == 0 and "shape" not in found:
            found["spacing"] = (found["spacing"],) * self.ndim(observation)
        elif self.planes:
            found |= {n: v[-2:] for n, v in found.items() if np.ndim(v) and _form(n) == "axes"}
        return _by_channel(found)

    def known(self, observation: Observation) -> dict[str, Any]:
        """Return those of this kind's parameters that the image states."""
        if self.kind == AUTO:
            return self.settled(observation).known(observation)
        kind, optics = KINDS[self.kind], observation.optics
        found: dict[str, Any] = {
            "na": optics.na,
            "immersion_index": optics.immersion_index,
            "wavelength": optics.excitation if self.kind == "two-photon" else optics.wavelength,
            "excitation": optics.excitation,
        }
        if not self.as_released:
            found |= {"sample_index": optics.sample_index, "pinhole": optics.pinhole_airy}
        if kind.unit and (observation.unit or kind.unit) == kind.unit:
            found["spacing"] = self._spacing(observation)
        return {
            name: value
            for name, value in found.items()
            if name in kind.parameters and np.size(value) and all(np.atleast_1d(value))
        }

    def summary(self, observation: Observation, *, brief: bool = False) -> str:
        """Return one line on what will be computed. Reads no pixels."""
        if self.kind == AUTO:
            return self.settled(observation).summary(observation, brief=brief)
        channels = self.arguments(observation)
        if KINDS[self.kind].measured:
            return f"From the image's {self.kind}"
        parts = [KINDS[self.kind].label]
        for name in ("na",) if brief and "na" in channels[0] else KINDS[self.kind].parameters:
            if name in channels[0] and name not in ("spacing", "shape", "ndim", "zernike"):
                values = dict.fromkeys(_figures(channel[name]) for channel in channels)
                label, unit = PARAMETERS[name].label, PARAMETERS[name].unit
                unit = "" if unit == "pixels" and "spacing" in channels[0] else unit
                label = label if label[:2].isupper() or name == "beta" else label.lower()
                parts.append(f"{label} {' / '.join(values)} {unit}".rstrip())
        return ", ".join(parts)

    def arrays(self, observation: Observation, saturation: Any = None) -> list[np.ndarray]:
        """Return what the function of this kind gives: one array, or one for each channel."""
        kind = KINDS[self.settled(observation).kind]
        function = getattr(import_module(__package__), kind.function)
        channels = self.arguments(observation)
        if not kind.measured:
            return [function(**arguments) for arguments in channels]
        level = saturation if isinstance(saturation, int | float) else None
        frames = first_frames(observation, self.ndim(observation))
        arguments = {"saturation": level} | channels[0]
        return [function(observation.data[index], **arguments) for index in frames]

    def fit(
        self, observation: Observation, settings: Settings, cancel: threading.Event | None = None
    ) -> list[PreparedPsf]:
        """Compute the PSF for this image: one for all channels, or one for each."""
        from .fitting import fit

        return fit(self, observation, settings, cancel)

    def _spacing(self, observation: Observation) -> tuple[float, ...] | None:
        ndim = self.ndim(observation)
        letters = [letter for letter in SPATIAL if letter in observation.axes][-ndim:]
        if not letters:
            return observation.spacing and observation.spacing[-ndim:]
        known = steps(observation)
        return tuple(known[a] for a in letters) if set(letters) <= known.keys() else None


def model(kind: str, *, refine: bool = True, varying: bool = False, **parameters: Any) -> PsfModel:
    """Describe a PSF that is computed once the image is known.

    Parameters
    ----------
    kind : str
        "widefield", "confocal", "two-photon", "light-sheet", "airy", "moffat", "gaussian",
        "stars" or "beads"; or "auto" for the kind that the image's file calls for.
    refine : bool
        Whether to refine it on the image.
    varying : bool
        Whether it varies: over the field for stars and beads, with depth for a microscope.
    **parameters
        Those of the function of that kind. Absent ones come from the image's file.

    Examples
    --------
    >>> print(model("widefield", na=1.2, wavelength=0.52))
    widefield na=1.2 wavelength=0.52
    """
    given = {name: value for name, value in parameters.items() if value is not None}
    switches = {name: given.pop(name) for name in ("planes", "as_released") if name in given}
    return PsfModel(kind, given, refine, varying, **switches)


def is_sky(observation: Observation) -> bool:
    """Whether it shows the sky: pixels in arcseconds, or a FITS file without microscope optics."""
    if observation.unit is not None:
        return observation.unit == "arcsec"
    return observation.header is not None and observation.optics.na is None


def automatic(observation: Observation, *, planes: bool = False) -> PsfModel:
    """Return the model that an image's description calls for, or raise `MissingOptics`."""
    chosen = PsfModel(AUTO, planes=planes)
    chosen.arguments(observation)
    return chosen.settled(observation)


def layout_of(observation: Observation, ndim: int) -> Layout:
    """Return which axes a PSF of `ndim` axes blurs."""
    named = observation.axes if observation.axes.strip(UNNAMED) else None
    return Layout.of(observation.data.shape, ndim, named)


def first_frames(observation: Observation, ndim: int) -> list[Index]:
    """Index each channel's first time point; of planes that are looped over, the middle one."""
    layout = layout_of(observation, ndim)
    axes, shape, channel = layout.axes, layout.shape, layout.channel_axis
    count = 1 if channel is None else min(shape[channel], 3 if axes[channel] == "S" else 2**31)
    first = {axis: shape[axis] // 2 if axes[axis] == "Z" else 0 for axis in layout.looped}
    frames = (tuple(i if a == channel else first[a] for a in layout.looped) for i in range(count))
    return [layout.index(frame) for frame in frames]


def _by_channel(arguments: dict[str, Any]) -> list[dict[str, Any]]:
    lists = {n: np.atleast_1d(v).tolist() for n, v in arguments.items() if _form(n) == "channels"}
    count = max(map(len, lists.values()), default=1)
    if any(len(values) not in (1, count) for values in lists.values()):
        raise InputError(
            f"The values of {_listed(list(lists))} differ in length. Give one for each channel."
        )
    return [
        arguments | {name: values[channel % len(values)] for name, values in lists.items()}
        for channel in range(count)
    ]


def _form(name: str) -> str:
    return PARAMETERS[name].form if name in PARAMETERS else "number"


def _listed(names: list[str]) -> str:
    words = [_WORDS.get(name, f"the {name.replace('_', ' ')}") for name in names]
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def _figures(value: Any) -> str:
    return " × ".join(f"{v:.4g}" if isinstance(v, float) else str(v) for v in np.ravel(value))
