"""The other tools, each as a function that runs a number of iterations."""

import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import tifffile
from skimage.restoration import richardson_lucy

from napari_deconvolve.model.slabs import core_count

Timed = Callable[[int], tuple[float, np.ndarray]]
"""Takes a number of iterations; gives the seconds, set-up included, and the result."""


def timed(function: Callable[[int], np.ndarray]) -> Timed:
    def run(iterations: int) -> tuple[float, np.ndarray]:
        began = time.perf_counter()
        result = function(iterations)
        return time.perf_counter() - began, result

    return run


def scikit_image(image: np.ndarray, psf: np.ndarray) -> Timed:
    return timed(lambda count: richardson_lucy(image, psf, count, clip=False))


def red_lionfish(image: np.ndarray, psf: np.ndarray) -> Timed | None:
    """RedLionfish's CPU path, which is periodic and takes only stacks larger than the PSF."""
    fits = image.ndim == 3 and np.less_equal(psf.shape, image.shape).all()
    if not (fits and find_spec("RedLionfishDeconv")):
        return None
    from RedLionfishDeconv import doRLDeconvolutionFromNpArrays

    return timed(lambda n: doRLDeconvolutionFromNpArrays(image, psf, niter=n, method="cpu"))


def deconwolf(image: np.ndarray, psf: np.ndarray, periodic: bool = False) -> Timed | None:
    """`dw` from the PATH. A first run caches its FFTW plans."""
    if not shutil.which("dw"):
        return None
    folder = tempfile.TemporaryDirectory()
    for name, array in (("image", image), ("psf", psf)):
        tifffile.imwrite(Path(folder.name, f"{name}.tif"), array, photometric="minisblack")
    options = ["--float", "--offset", "0", "--overwrite", "--threads", str(core_count())]
    options += ["--periodic"] * periodic + ["--out", "out.tif", "image.tif", "psf.tif"]

    def run(iterations: int) -> np.ndarray:
        command = ["dw", "--iter", str(iterations), *options]
        subprocess.run(command, cwd=folder.name, check=True, capture_output=True)
        return tifffile.imread(Path(folder.name, "out.tif"))

    run(1)
    return timed(run)
