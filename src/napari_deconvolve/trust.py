"""What to trust in a result: its residuals, the filter that it amounts to, and its flux."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import ndtr

from .calibration.noise_level import measure_noise
from .model.problem import Problem
from .model.slabs import dot
from .model.spectra import Rings, Taper, multiplicity, passband, signal_of
from .notes import Note
from .run import Run
from .solvers.wiener import wiener_object

_MARGIN_STEPS = 150
_HISTOGRAM_EDGES = np.linspace(-6, 6, 61)


@dataclass(frozen=True, eq=False)
class Assessment:
    """Checks on one deconvolved frame; `assess` makes them.

    Attributes
    ----------
    residuals
        (model − data)/σ for each pixel (Staglianò et al. 2011, eq. 51); NaN where ignored. For a
        good result they look like noise, with `residual_mean` near 0 and `residual_std` near 1.
    histogram_edges, histogram, gaussian
        Bins from −6 to 6, the density of the residuals in each, and that of a unit Gaussian.
    frequencies, equivalent_filter, wiener_filter
        For rings of spatial frequency, in cycles per pixel: the mean |X| of the result over the
        mean |Y| of the data, and the same for the Wiener filter (Lantéri et al. 1999, Fig. 11).
    cutoff
        The highest frequency that the PSF passes, in cycles per pixel.
    beyond_cutoff
        The share of the result's Σ|X| at frequencies that the PSF does not pass, from 0 to 1
        (their Fig. 8). The mean is left out. The data says nothing about that part.
    flux_in, flux_out
        The sums of the data, less offset and background, and of the result. Both leave out the
        ignored pixels.
    notes
        What limits these figures, in sentences.
    """

    residuals: np.ndarray = field(repr=False)
    residual_mean: float
    residual_std: float
    histogram_edges: np.ndarray = field(repr=False)
    histogram: np.ndarray = field(repr=False)
    gaussian: np.ndarray = field(repr=False)
    frequencies: np.ndarray = field(repr=False)
    equivalent_filter: np.ndarray = field(repr=False)
    wiener_filter: np.ndarray = field(repr=False)
    cutoff: float
    beyond_cutoff: float
    flux_in: float
    flux_out: float
    notes: tuple[Note, ...]

    def summary(self) -> str:
        """Return the figures and the notes as a few lines of text."""
        change = f" ({self.flux_out / self.flux_in - 1:+.1%})" if self.flux_in > 0 else ""
        lines = (
            f"Residuals: mean {self.residual_mean:.2f}, spread {self.residual_std:.2f} "
            "(ideally 0 and 1).",
            f"Cut-off: {self.cutoff:.2f} cycles per pixel; {self.beyond_cutoff:.1%} of the "
            "spectrum lies beyond it.",
            f"Flux: {self.flux_in:.5g} in, {self.flux_out:.5g} out{change}.",
        )
        return "\n".join(lines + self.notes)


def assess_run(run: Run, image: np.ndarray) -> Assessment:
    """Check the `image` that a run gave, or would give, against the run's data."""
    problem = run.problem
    try:
        x = np.divide(image, problem.unit, dtype=np.float64).astype(problem.dtype)
        residuals, notes = _residuals(problem, x, run.noise_matches)
        spectral = _spectral_figures(problem, x)
    finally:
        problem.blur.rest()
    if run.settings.smooth:
        notes.append(Note("smoothed", "The final smoothing adds to the residuals."))

    valid = True if problem.valid is None else problem.valid
    counted = residuals[~np.isnan(residuals)].astype(np.float64)
    widths = np.diff(_HISTOGRAM_EDGES)
    return Assessment(
        residuals=residuals,
        residual_mean=float(counted.mean()),
        residual_std=float(counted.std()),
        histogram_edges=_HISTOGRAM_EDGES.copy(),
        histogram=np.histogram(counted, _HISTOGRAM_EDGES)[0] / counted.size / widths,
        gaussian=np.diff(ndtr(_HISTOGRAM_EDGES)) / widths,
        flux_in=problem.flux * problem.unit,
        flux_out=float(np.sum(image, dtype=np.float64, where=valid)),
        notes=tuple(notes),
        **spectral,
    )


def _residuals(
    problem: Problem, x: np.ndarray, noise_matches: bool
) -> tuple[np.ndarray, list[Note]]:
    settings, notes = problem.settings, []
    model = _model(problem, x)
    measured = (
        None if noise_matches else measure_noise(problem.data, problem.blur.kernel, problem.valid)
    )
    if measured is not None and measured.floor > 1e-10:
        variance = measured.variance(model)
        text = (
            "The noise is not what the settings say, so the residuals are in units of the noise "
            "measured in the image."
        )
        notes.append(Note("measured-noise", text))
    elif settings.noise_model != "gaussian":
        # A linear filter can take the model to zero or below.
        variance = np.maximum(model, min(0.01 / problem.photons, 0.01)) / problem.photons
    elif settings.variance is None:
        variance = np.asarray(max(1 - problem.shift, 1e-6) / problem.photons)
    else:
        variance = np.asarray(settings.variance, np.float64) / problem.unit / problem.unit
    with np.errstate(invalid="ignore", divide="ignore"):  # only where the data is ignored
        residuals = ((model - problem.data) / np.sqrt(variance)).astype(np.float32)
    if problem.valid is not None:
        residuals[~problem.valid] = np.nan
    return residuals, notes


def _model(problem: Problem, x: np.ndarray) -> np.ndarray:
    """Return Hx + b. A result lacks the light from outside the field, so that is fitted again.

    The fit is by conjugate gradients on the weighted squares, and leaves the result as it is.
    """
    blur = problem.blur
    # Mirrored, a star on the edge stays a star; continued, it would become a streak.
    start = np.pad(x, problem.geometry.margins, mode="reflect")
    model = blur.forward(start).astype(np.float64) + problem.background
    if problem.geometry.object_shape == x.shape:
        return model
    weights = 1 / (problem.data.astype(np.float64) + 0.1)
    if problem.valid is not None:
        weights *= problem.valid
    direction, size = np.zeros(problem.geometry.object_shape, problem.dtype), math.inf
    for _ in range(_MARGIN_STEPS):
        residual = problem.data - model
        descent = blur.adjoint((weights * residual).astype(problem.dtype))
        descent[problem.geometry.field] = 0
        previous, size = size, dot(descent, descent)
        direction = descent + size / previous * direction
        blurred = blur.forward(direction)
        curvature = dot(weights * blurred, blurred)
        if curvature < 1e-25 or size**2 / curvature < 5e-4 * dot(weights * residual, residual):
            break
        model += size / curvature * blurred
    return model


def _spectral_figures(problem: Problem, x: np.ndarray) -> dict[str, Any]:
    rings, taper = Rings(x.shape, problem.settings.spacing), Taper(problem)
    restored = taper.modulus(x)
    data = rings.mean(taper.modulus(signal_of(problem)))
    data[data == 0] = np.inf
    wiener = wiener_object(problem, problem.settings)[problem.geometry.field]
    passed = passband(problem.blur.transfer(x.shape), rings.radius)
    # In 3-D a ring leaves the passband along the axis long before it does so sideways.
    edge = rings.frequencies[rings.mean(passed) > 0.05].max(initial=0)

    amounts = restored * multiplicity(x.shape[-1])
    return {
        "frequencies": rings.frequencies,
        "equivalent_filter": rings.mean(restored) / data,
        "wiener_filter": rings.mean(taper.modulus(wiener)) / data,
        "cutoff": float(edge),
        "beyond_cutoff": float(amounts[~passed].sum() / (amounts.sum() or 1)),
    }
