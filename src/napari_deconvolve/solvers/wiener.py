"""The Wiener filter, and the distance to its result (Lantéri, Soummer and Aime 1999)."""

from __future__ import annotations

from collections.abc import Generator

import numpy as np
from scipy import fft

from ..model.objective import Objective
from ..model.problem import Problem
from ..model.slabs import dot
from ..model.spectra import Taper, multiplicity, object_to_noise, signal_of
from ..settings import Settings
from .base import Estimate, Estimates

_PADDING = 16  # beyond the PSF's reach, for the opposite edges to meet smoothly
_FILL_STEPS = 100
# Filled pixels are never exact, so then no frequency is amplified more than this.
_MOST_GAIN = 150


def wiener(objective: Objective, settings: Settings, x: np.ndarray) -> Estimates:
    """Apply X_W = Y·Φ/H with Φ = P_Hx/(P_Hx + P_N) (eqs. 23, 24). The start is not used."""
    x = objective.confine((yield from _filter(objective.problem, settings)))
    blurred = objective.blur.forward(x)
    estimate = Estimate(x, objective.measure(x, blurred, np.empty_like(blurred)))
    while True:
        yield estimate


def wiener_object(problem: Problem, settings: Settings) -> np.ndarray:
    """Return the Wiener filter's result in the object's shape and in working units."""
    work = _filter(problem, settings)
    while True:
        try:
            next(work)
        except StopIteration as finished:
            return finished.value


class WienerDistance:
    """E_W = ‖|X| − |X_W|‖² (eq. 25) of an estimate, relative to ‖X_W‖², inside the field.

    With a free boundary both images are tapered. The zero frequency is left out.
    """

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self._field = problem.geometry.field
        self._taper = Taper(problem)
        self._counts = multiplicity(problem.data.shape[-1])
        reference = wiener_object(problem, settings)
        self._reference = self._taper.modulus(reference[self._field])
        self._power = dot(self._reference * self._counts, self._reference) or 1.0

    def __call__(self, x: np.ndarray) -> float:
        difference = self._taper.modulus(x[self._field])
        difference -= self._reference
        return dot(difference * self._counts, difference) / self._power


def _filter(problem: Problem, settings: Settings) -> Generator[None, None, np.ndarray]:
    """Filter the data on a periodic grid, after filling in what was not observed.

    Pixels outside the field, and ignored ones, take their most probable values under the same
    spectra. The result is then the Wiener estimate from the observed pixels alone.
    """
    signal = signal_of(problem)
    shape, workers = signal.shape, problem.threads.count
    grid = shape if problem.periodic else _padded_grid(problem)
    ratio = object_to_noise(problem, settings, signal, grid)
    transfer = problem.blur.transfer(grid)
    passed = np.abs(transfer) ** 2
    complete = problem.periodic and problem.valid is None
    if not complete:
        ratio /= 1 + ratio * np.maximum(1 - passed, 0) / (2 * _MOST_GAIN) ** 2
    noise_share = 1 / (1 + ratio * passed)  # 1 − Φ
    noise_share.flat[0] = 0  # The mean passes unchanged.

    mean = float(signal.mean(dtype=np.float64))
    data = _bridge(signal - mean, grid)
    if not complete:
        missing = np.ones(grid, bool)
        missing[tuple(map(slice, shape))] = False if problem.valid is None else ~problem.valid
        # Only pixels beside missing ones are at stake, so progress is judged against their share.
        at_stake = 1 - problem.count / signal.size + 2 / max(shape)
        yield from _fill(data, missing, noise_share, 0.02 * at_stake, workers)

    gain = transfer.conj() * (ratio * noise_share)
    gain.flat[0] = 1
    whole = fft.irfftn(fft.rfftn(data, workers=workers) * gain, grid, workers=workers)
    spans = zip(shape, problem.geometry.margins, grid, strict=True)
    inside = [np.arange(-before, n + after) % size for n, (before, after), size in spans]
    return (whole[np.ix_(*inside)] + mean).astype(problem.dtype)


def _padded_grid(problem: Problem) -> tuple[int, ...]:
    pairs = zip(problem.geometry.grid, problem.data.shape, strict=True)
    return tuple(fft.next_fast_len(size + min(_PADDING, n - 1), real=True) for size, n in pairs)


def _bridge(array: np.ndarray, grid: tuple[int, ...]) -> np.ndarray:
    """Pad each axis to the grid with a smooth passage from its last plane back to its first."""
    for axis, size in enumerate(grid):
        rows = np.moveaxis(array, axis, -1)
        gap = size - rows.shape[-1]
        blend = np.sin(np.pi / 2 * np.arange(1, gap + 1, dtype=array.dtype) / (gap + 1)) ** 2
        passage = rows[..., -1:] * (1 - blend) + rows[..., :1] * blend
        array = np.concatenate([array, np.moveaxis(passage, -1, axis)], axis)
    return array


def _fill(
    data: np.ndarray, missing: np.ndarray, weight: np.ndarray, tolerance: float, workers: int
) -> Generator[None, None, None]:
    """Minimise Σ weight·|Y|² over the missing pixels, in place, by conjugate gradients."""

    def weigh(array: np.ndarray) -> np.ndarray:
        spectrum = fft.rfftn(array, workers=workers)
        spectrum *= weight
        return fft.irfftn(spectrum, data.shape, workers=workers, overwrite_x=True)

    weighted = weigh(data)
    value, residual = dot(data, weighted), -weighted[missing]
    direction, trial = residual.copy(), np.zeros_like(data)
    size = dot(residual, residual)
    for _ in range(_FILL_STEPS):
        trial[missing] = direction
        product = weigh(trial)[missing]
        curvature = dot(direction, product)
        if curvature <= 1e-30:
            break
        step = size / curvature
        data[missing] += step * direction
        value -= step * size
        if step * size < tolerance * value:
            break
        residual -= step * product
        previous, size = size, dot(residual, residual)
        direction = residual + size / previous * direction
        yield
