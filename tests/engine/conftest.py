import numpy as np
import pytest
from scipy.signal import fftconvolve


@pytest.fixture(scope="session")
def psf():
    """A Moffat profile, whose wings reach further than a Gaussian's."""
    y, x = np.ogrid[-6:7, -6:7]
    kernel = (1 + (x**2 + y**2) / 4) ** -2.5
    return kernel / kernel.sum()


@pytest.fixture(scope="session")
def observe(psf):
    """Stars and a bright patch on a sky of 20, blurred on the last axes, with photon noise."""

    def observed(shape, seed=0, kernel=psf):
        rng = np.random.default_rng(seed)
        scene = 1e4 * rng.random(shape) * (rng.random(shape) < 0.004)
        scene[..., shape[-2] // 8 : shape[-2] // 2, shape[-1] // 4 : -shape[-1] // 3] += 300
        kernel = kernel.reshape((1,) * (len(shape) - kernel.ndim) + kernel.shape)
        return rng.poisson(fftconvolve(scene, kernel, "same").clip(0) + 20).astype(np.float32)

    return observed
