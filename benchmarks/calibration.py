"""How well gain, background and spectra are estimated, and how often a note is false.

Run ``python benchmarks/calibration.py``; it prints Markdown tables.
"""

import argparse
import itertools
import time

import numpy as np
from scipy import ndimage, signal
from skimage import data

import napari_deconvolve as nd
from napari_deconvolve.calibration.camera import calibrate
from napari_deconvolve.settings import Settings

SKY = 20.0  # photons
CAMERAS = [(0.45, 100, 1.6), (2.2, 500, 6.0), (0.1, 1000, 3.0)]  # gain, offset, read noise


def gaussian(*sigmas):
    return nd.psf.gaussian(sigma=sigmas, ndim=len(sigmas))


def points(rng, shape, count):
    scene = np.zeros(shape)
    scene[tuple(rng.integers(0, n, count) for n in shape)] = 10 ** rng.uniform(-2, 0, count)
    return scene


def galaxy(rng):
    y, x = np.mgrid[-128:128, -128:128]
    return np.exp(-np.hypot(x / 14, y / 8)) + 5 * points(rng, (256, 256), 20)


def filaments(rng):
    scene = np.zeros((24, 96, 96))
    for _ in range(8):
        ends = rng.uniform(0, 1, (2, 3)) * (np.array(scene.shape) - 1)
        scene[tuple(np.linspace(*ends, 300).round().astype(int).T)] = rng.uniform(0.3, 1)
    return scene


PSFS_2D = [
    gaussian(1.0, 1.0),
    gaussian(2.5, 2.5),
    nd.psf.moffat(fwhm=3.5, shape=41),
    nd.psf.airy(diameter=1.0, wavelength=0.5, spacing=0.046, shape=49),  # near Nyquist
]
# Each scene with its PSFs, and whether any empty sky shows.
SCENES = {
    "stars": (lambda rng: points(rng, (256, 256), 150), PSFS_2D, True),
    "crowded stars": (lambda rng: points(rng, (256, 256), 1000), PSFS_2D, True),
    "galaxy": (galaxy, PSFS_2D, True),
    "photograph": (lambda rng: data.camera()[::2, ::2] / 255, PSFS_2D, False),
    "filaments, 3-D": (filaments, [gaussian(1.0, 1.2, 1.2), gaussian(3.0, 2.0, 2.0)], True),
    "spectrum, 1-D": (lambda rng: points(rng, (8192,), 120), [gaussian(2.0), gaussian(4.0)], True),
}


def exposures(name, draws):
    """Yield simulated frames as (counts, PSF, camera)."""
    make, psfs, _ = SCENES[name]
    cases = itertools.product(range(draws), psfs, (200, 2000, 20_000), CAMERAS)
    for seed, (_, psf, peak, (gain, offset, read_noise)) in enumerate(cases):
        rng = np.random.default_rng(seed)
        blurred = np.maximum(signal.fftconvolve(make(rng), psf, "same"), 0)
        photons = rng.poisson(blurred * (peak / blurred.max()) + SKY)
        counts = np.round((photons + rng.normal(0, read_noise, photons.shape)) / gain + offset)
        yield counts, psf, {"gain": gain, "offset": offset, "read_noise": read_noise}


def accuracy(draws):
    print("| scene | frames | gain, offset and read noise given | gain, neither given ", end="")
    print("| background | false notes | wrong gain noted | resampling noted |")
    print("|---|---|---|---|---|---|---|---|")
    for name, (_, _, has_sky) in SCENES.items():
        given, blind, sky, false, wrong, resampled = [], [], [], [], [], []
        for counts, psf, camera in exposures(name, draws):
            gain, true = camera["gain"], Settings(**camera, background=SKY / camera["gain"])
            found = calibrate(counts, psf, true.replace(gain="auto", background="auto")).settings
            given.append(found.gain / gain - 1)
            if has_sky:
                sky.append(np.mean(found.background) * gain / SKY - 1)
            blind.append(calibrate(counts, psf, Settings(gain="auto")).settings.gain / gain - 1)
            false.append(bool(calibrate(counts, psf, true).notes))
            wrong.append(not calibrate(counts, psf, true.replace(gain=2 * gain)).noise_matches)
            shifted = ndimage.shift(counts, 0.3, order=1, mode="nearest")
            resampled.append(not calibrate(shifted, psf, true).noise_matches)
        cells = [spread(errors) if errors else "no sky" for errors in (given, blind, sky)]
        cells += [sum(false), sum(wrong), sum(resampled)]
        print(f"| {name} | {len(given)} | " + " | ".join(map(str, cells)) + " |")


def spread(errors):
    """The median and the worst error, and how many are within 10%."""
    errors = np.abs(errors)
    return f"{np.median(errors):.1%} / {errors.max():.0%} / {np.sum(errors <= 0.1)}"


def wiener():
    print("\n| scene | peak | data | Wiener, spectra estimated | Wiener, spectra given |")
    print("|---|---|---|---|---|")
    psf = gaussian(2.5, 2.5)
    for name, peak in itertools.product(("photograph", "galaxy"), (30, 25_000)):
        rng = np.random.default_rng(0)
        truth = SCENES[name][0](rng)
        blurred = ndimage.convolve(truth, psf, mode="wrap")
        truth, blurred = (x * peak / blurred.max() for x in (truth, blurred))
        image = rng.poisson(blurred)
        images = [image] + [
            nd.deconvolve(image, psf, method="wiener", boundary="periodic", spectra=given).image
            for given in (None, (np.abs(np.fft.fftn(blurred)) ** 2, image.sum()))
        ]
        errors = (f"{np.linalg.norm(x - truth) / np.linalg.norm(truth):.1%}" for x in images)
        print(f"| {name} | {peak:,} | " + " | ".join(errors) + " |")


def cost():
    print("\n| image | checks (ms) | one RL iteration (ms) |\n|---|---|---|")
    rng = np.random.default_rng(0)
    for shape in [(256, 256), (2048, 2048), (64, 256, 256)]:
        image = rng.poisson(100 * rng.random() + 1e3 * points(rng, shape, 200)).astype(np.float32)
        psf = gaussian(*[2.0] * len(shape))
        seconds = []
        for _ in range(5):
            start = time.perf_counter()
            calibrate(image, psf, Settings())
            seconds.append(time.perf_counter() - start)
        history = nd.deconvolve(image, psf, method="rl", iterations=8).history
        step = np.median(np.diff(history["seconds"]))
        print(f"| {'×'.join(map(str, shape))} | {1e3 * min(seconds):.1f} | {1e3 * step:.1f} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=1, help="noise draws of each case")
    parser.add_argument("--only", choices=["accuracy", "wiener", "cost"])
    arguments = parser.parse_args()
    if arguments.only in (None, "accuracy"):
        accuracy(arguments.draws)
    if arguments.only in (None, "wiener"):
        wiener()
    if arguments.only in (None, "cost"):
        cost()
