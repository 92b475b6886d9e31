"""Defaults that scale with the image: the Gaussian variance and the edge threshold."""

from ..calibration.noise_level import measure_noise
from ..choices import METHODS
from ..model.problem import Problem
from ..settings import Settings

# Delta as a share of the mean signal: well below any edge, yet not so small that solvers crawl.
DELTA_SHARE = 0.01


def scaled_defaults(problem: Problem, settings: Settings, notes: list[str]) -> Settings:
    """Fill in `variance` and `delta` where they apply and were left out."""
    if settings.delta is None and "delta" in Settings.applicable(**settings.changed()):
        settings = settings.replace(delta=DELTA_SHARE * problem.level * problem.unit)
    gaussian = (settings.noise or METHODS[settings.method].noises[0]) == "gaussian"
    camera_is_known = settings.gain != 1 or settings.read_noise
    if gaussian and settings.variance is None and not camera_is_known:
        level = measure_noise(problem.data, problem.psf.kernel, problem.valid)
        variance = float(level.variance(1.0)) * problem.unit * problem.unit if level else 0.0
        if 1e-200 < variance < 1e200:
            settings = settings.replace(variance=variance)
            notes.append(f"The noise's variance was estimated from the image as {variance:.3g}.")
    if settings.penalty and settings.beta == 0:
        notes.append("beta is 0, so the penalty has no effect.")
    return settings
