"""A prepared PSF as one array and a description in JSON's types, and back, for saved results."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..errors import InputError
from ..notes import Note
from .prepare import PreparedPsf
from .varying import VaryingPsf


def to_arrays(psf: PreparedPsf) -> tuple[np.ndarray, dict[str, Any]]:
    """Return the kernel, or for a PSF that varies the stack of its kernels, and all else."""
    description: dict[str, Any] = {
        "origin": [int(i) for i in psf.origin],
        "summary": psf.summary,
        "found": {name: float(value) for name, value in psf.found.items()},
        "notes": [[note.code, str(note), note.warning] for note in psf.notes],
    }
    if not isinstance(psf, VaryingPsf):
        return psf.kernel, description
    description["nodes"] = [along.tolist() for along in psf.nodes]
    description["weights"] = psf.weights.tolist()
    # The kernel at the centre comes first, so that other programs show a PSF.
    return np.concatenate([psf.kernel[None], psf.kernels]), description


def from_arrays(array: Any, description: Mapping[str, Any]) -> PreparedPsf:
    """Undo `to_arrays` exactly, or raise an `InputError` if the two do not make a PSF."""
    try:
        return _checked(np.array(array, np.float64), description)
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"The recorded PSF is damaged ({error}). Give the PSF itself, or have it fitted anew."
        ) from error


def _checked(array: np.ndarray, description: Mapping[str, Any]) -> PreparedPsf:
    origin = tuple(int(i) for i in description["origin"])
    varies = "nodes" in description
    kernels = array if varies else array[None]
    if not all(0 <= i < n for i, n in zip(origin, kernels.shape[1:], strict=True)):
        raise ValueError("its origin lies outside it")
    _check_shares(kernels.reshape(len(kernels), -1), "kernel")
    notes = tuple(Note(c, text, warning=bool(w)) for c, text, w in description.get("notes", ()))
    facts: dict[str, Any] = {
        "summary": str(description.get("summary", "")),
        "found": dict(description.get("found", {})),
    }
    if not varies:
        return PreparedPsf(array, origin, notes, **facts)
    nodes = tuple(np.array(along, float) for along in description["nodes"])
    weights = np.array(description["weights"], float)
    ordered = len(nodes) == len(origin) and all((np.diff(along) > 0).all() for along in nodes)
    if not ordered or weights.shape != (*map(len, nodes), len(array) - 1):
        raise ValueError("its weights do not fit its grid")
    _check_shares(weights, "blend")
    return VaryingPsf(
        array[0], origin, notes, kernels=array[1:], nodes=nodes, weights=weights, **facts
    )


def _check_shares(shares: np.ndarray, name: str) -> None:
    if not ((shares >= 0).all() and np.allclose(shares.sum(axis=-1), 1, atol=1e-4)):
        raise ValueError(f"a {name} is negative or does not sum to 1")
