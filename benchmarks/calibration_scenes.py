"""Scenes, cameras, resamplers and flaws for `calibration.py`."""

import numpy as np
from scipy import ndimage, signal
from skimage import data

import napari_deconvolve as nd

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


def light(scene, psf, peak):
    """Return the photons that are expected in each pixel, and the scene in the same units."""
    blurred = np.maximum(signal.fftconvolve(scene, psf, "same"), 0)
    return blurred * (peak / blurred.max()) + SKY, scene * (peak / blurred.max()) + SKY


def record(rng, photons, gain, offset, read_noise):
    return np.round(
        (rng.poisson(photons) + rng.normal(0, read_noise, photons.shape)) / gain + offset
    )


def drizzle(frames, scale, pixfrac=0.8):
    """Combine four dithered frames on a grid of `scale` pixels (Fruchter and Hook's method)."""
    total = weight = 0
    for frame, dither in zip(frames, DITHERS, strict=True):
        rows, columns = (
            _drops(n, d, scale, pixfrac) for n, d in zip(frame.shape[-2:], dither, strict=True)
        )
        total = total + rows @ frame @ columns.T
        weight = weight + np.outer(rows.sum(axis=1), columns.sum(axis=1))
    return (total / np.maximum(weight, 1e-9))[..., 3:-3, 3:-3]


DITHERS = [(0.0, 0.0), (0.5, 0.1), (0.2, 0.55), (0.7, 0.7)]


def _drops(length, dither, scale, pixfrac):
    """The overlap of each output pixel with each shrunken input pixel."""
    edges = np.arange(int(length / scale) + 1)[:, None] * scale - 0.5
    centres = np.arange(length) + dither
    return np.diff(np.clip(edges, centres - pixfrac / 2, centres + pixfrac / 2), axis=0)


def _drizzled(scale):
    def combine(expose, photons):
        moves = ((0,) * (photons.ndim - 2) + (-y, -x) for y, x in DITHERS)
        shifted = (ndimage.shift(photons, move, mode="nearest").clip(0) for move in moves)
        return drizzle([expose(frame) for frame in shifted], scale)

    return combine


def _in_plane(value, ndim):
    return (0,) * (ndim - 2) + (value,) * min(ndim, 2)


# Each takes a function that records a frame, and the photons. All are linear.
PROCESSING = {
    "raw": lambda expose, x: expose(x),
    "shifted, linear": lambda expose, x: ndimage.shift(
        expose(x), _in_plane(0.3, x.ndim), order=1, mode="nearest"
    ),
    "rotated, cubic": lambda expose, x: ndimage.rotate(
        expose(x), 3, (-1, -2), False, mode="mirror"
    ),
    "smoothed": lambda expose, x: ndimage.gaussian_filter(expose(x), _in_plane(0.6, x.ndim)),
    "drizzled": _drizzled(1.0),
    "drizzled, finer": _drizzled(0.6),
}


def _scattered(rng, shape, count):
    flawed = np.zeros(shape[-2:], bool)
    flawed.flat[rng.choice(flawed.size, count, replace=False)] = True
    return np.broadcast_to(flawed, shape)


def _tracks(rng, image, count, spread):
    """Straight tracks of 1 to 12 pixels, each in one plane, whose charge may diffuse a little."""
    charge = np.zeros(image.shape)
    for _ in range(count):
        *plane, y, x = (rng.uniform(0, n - 1) for n in image.shape)
        angle, steps = rng.uniform(0, np.pi), np.arange(0, rng.uniform(0.5, 12), 0.1)
        path = np.round([y + steps * np.sin(angle), x + steps * np.cos(angle)]).astype(int)
        path = path.clip(0, np.array(image.shape[-2:])[:, None] - 1)
        np.add.at(charge[tuple(map(round, plane))], tuple(path), 10 ** rng.uniform(1.7, 3))
    charge = ndimage.gaussian_filter(charge, _in_plane(spread, image.ndim))
    return image + charge * (charge > 10)


def _changed(image, where, values):
    image = image.copy()
    image[where] = values
    return image


def _sheared(image, order):
    rows, columns = np.indices(image.shape[-2:])
    inside = np.minimum(columns - 0.15 * rows - 2, image.shape[-1] - 28 + 0.15 * rows - columns)
    return image * (inside.clip(0, 1) if order else inside > 0)


# Each takes a generator and an image on a level of about 300, and returns a flawed copy.
FLAWS = {
    "10 hot pixels of 40,000": lambda rng, y: y + 40_000 * _scattered(rng, y.shape, 10),
    "0.5% warm and hot pixels": lambda rng, y: (
        y
        + _scattered(rng, y.shape, y.shape[-1] ** 2 // 200) * 10 ** rng.uniform(2, 4, y.shape[-2:])
    ),
    "30 dead pixels": lambda rng, y: y * ~_scattered(rng, y.shape, 30),
    "cosmic rays": lambda rng, y: _tracks(rng, y, 15, 0.0),
    "cosmic rays, diffused": lambda rng, y: _tracks(rng, y, 15, 0.4),
    "dead column": lambda rng, y: _changed(y, (..., rng.integers(10, 50)), 0),
    "two bright columns": lambda rng, y: _changed(y, (..., slice(40, 42)), y[..., 40:42] + 200),
    "part of a row, 15% dark": lambda rng, y: _changed(
        y, (..., 33, slice(20, 70)), 0.85 * y[..., 33, 20:70]
    ),
    "zero border": lambda rng, y: _sheared(y, 0),
    "zero border, interpolated": lambda rng, y: _sheared(y, 1),
    "saturation": lambda rng, y: np.minimum(y, np.quantile(y, 0.995)),
    "last plane blank": lambda rng, y: _changed(y, -1, 0),
    "last six planes blank": lambda rng, y: _changed(y, slice(-6, None), 0),
    "a plane dropped": lambda rng, y: _changed(y, 7, 0),
}
