"""Checks of the arguments that the PSF functions share."""

import math
import threading
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..errors import Cancelled, InputError

MAX_PSF_VOXELS = 2**27

PerAxis = float | Sequence[float]


def number(name: str, value: Any, *, zero: bool = False) -> float:
    """`value` as a finite float above 0, or from 0 on where `zero` is allowed."""
    try:
        result = float(value)
    except (TypeError, ValueError):
        result = math.nan
    if not math.isfinite(result) or result < 0 or (result == 0 and not zero):
        least = "of 0 or more" if zero else "above 0"
        raise InputError(f"{name} is {value!r}; give a finite number {least}.")
    return result


def per_axis(name: str, value: Any, ndim: int) -> tuple[float, ...]:
    """One positive number for each axis, from one number or a sequence."""
    values = list(value) if np.ndim(value) else [value] * ndim
    if len(values) != ndim:
        raise InputError(
            f"{name} has {len(values)} values for {ndim} axes; give one number, or one per axis."
        )
    return tuple(number(name, item) for item in values)


def count_axes(*values: Any) -> int:
    """The length of the first sequence among `values`, or 2 if there is none."""
    return next((len(value) for value in values if np.ndim(value)), 2)


def check_size(shape: Sequence[float], remedy: str) -> None:
    """Refuse a PSF of this shape, before it is allocated, if it is past the limit."""
    if math.prod(float(n) for n in shape) > MAX_PSF_VOXELS:
        size = " × ".join(f"{n:.0f}" for n in shape)
        raise InputError(
            f"A PSF of {size} is past the limit of {MAX_PSF_VOXELS:,} voxels. {remedy}"
        )


def psf_shape(shape: Any, reach: Sequence[float]) -> tuple[int, ...]:
    """The shape asked for, or else the odd one that extends `reach` pixels from its middle."""
    if shape is None:
        sizes = tuple(2 * float(np.ceil(r)) + 1 for r in reach)
    else:
        sizes = per_axis("shape", shape, len(reach))
        if any(n != int(n) for n in sizes):
            raise InputError(f"shape is {shape!r}; give whole numbers of pixels.")
    check_size(sizes, "Check the units of the pixel size, or give a smaller shape.")
    return tuple(int(n) for n in sizes)


def real_array(name: str, data: Any) -> np.ndarray:
    """`data` as an array of real numbers, not copied, with masked values as NaN."""
    try:
        array = np.asarray(data)
    except ValueError as error:
        raise InputError(f"The {name} is not an array: {error}") from error
    if array.dtype.kind not in "biuf":
        raise InputError(f"The {name} holds {array.dtype} values; give an array of real numbers.")
    if array.size == 0:
        raise InputError(f"The {name} is empty; give an array with at least one pixel.")
    if np.ma.is_masked(data):
        return np.where(np.ma.getmaskarray(data), np.nan, array)
    return array


def normalised(psf: np.ndarray) -> np.ndarray:
    """`psf` as float32 of sum 1."""
    return (psf / psf.sum(dtype=np.float64)).astype(np.float32)


def check_cancelled(cancel: threading.Event | None) -> None:
    """Unwind a fit whose caller has asked it to stop."""
    if cancel is not None and cancel.is_set():
        raise Cancelled
