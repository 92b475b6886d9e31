"""What a sample consists of, and how it is exposed."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy


@dataclass(frozen=True)
class Sample:
    """`image` = Poisson(`psf` ∗ `truth` + `background`), in photons, as float32 arrays."""

    name: str
    image: np.ndarray
    psf: np.ndarray
    truth: np.ndarray
    spacing: tuple[float, ...]
    unit: str
    background: float = 0.0
    optics: dict[str, Any] = field(default_factory=dict)  # As the metadata of a file.


def blur_and_crop(scene: np.ndarray, psf: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The blurred and the sharp field, of a scene that is larger by the reach of an odd PSF."""
    seen = tuple(slice(k // 2, n - k // 2) for n, k in zip(scene.shape, psf.shape, strict=True))
    size = [scipy.fft.next_fast_len(n, real=True) for n in scene.shape]
    spectrum = scipy.fft.rfftn(scene, size) * scipy.fft.rfftn(psf, size)
    unwrapped = tuple(slice(k - 1, n) for n, k in zip(scene.shape, psf.shape, strict=True))
    return scipy.fft.irfftn(spectrum, size)[unwrapped], scene[seen]


def count_photons(mean: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A Poisson draw for each pixel."""
    return rng.poisson(np.maximum(mean, 0)).astype(np.float32)
