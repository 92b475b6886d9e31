"""Scenes, optics and cameras for the benchmark of the automatic choices.

The scenes come in two halves. The rule was designed on ``DESIGN`` and is reported on ``REPORT``.
Each scene is larger than the field that the camera sees, so light crosses the field's edges.
"""

import zlib
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, signal, special
from skimage import color, data, transform

MARGIN = 16


def _photo(load):
    def scene(shape, rng):
        picture = load()
        picture = color.rgb2gray(picture) if picture.ndim == 3 else picture.astype(float)
        side = min(picture.shape)
        return transform.resize(picture[:side, :side], shape, anti_aliasing=True)

    return scene


def _clouds(shape, rng, slope):
    """Gaussian random field of unit variance whose amplitude falls as frequency**-slope."""
    axes = np.meshgrid(*map(np.fft.fftfreq, shape), indexing="ij", sparse=True)
    radius = np.sqrt(sum(axis**2 for axis in axes) + 1 / 128**2)
    field = np.fft.ifftn(np.fft.fftn(rng.normal(size=shape)) * radius**-slope).real
    return (field - field.mean()) / field.std()


def _points(shape, rng, one_in, fluxes):
    count = int(np.prod(shape)) // one_in
    scene = np.zeros(shape)
    np.add.at(scene, tuple(rng.integers(0, n, count) for n in shape), fluxes(count))
    return scene


def _polar(shape, centre, squash):
    y, x = np.indices(shape) / shape[0] - np.reshape(centre, (2, 1, 1))
    return np.hypot(x, y / squash), np.arctan2(y / squash, x)


def nebula(shape, rng):
    return np.exp(0.9 * _clouds(shape, rng, 1.7))


def spiral(shape, rng):
    radius, angle = _polar(shape, (0.5, 0.48), 0.7)
    arms = (1 + np.cos(2 * angle - 7 * np.log(radius + 0.02))) ** 2
    disc = np.exp(-radius / 0.12) * (0.4 + arms * np.exp(0.5 * _clouds(shape, rng, 1.0)))
    return disc + 12 * np.exp(-radius / 0.015)


def galaxies(shape, rng):
    scene = np.zeros(shape)
    for _ in range(14):
        radius, _ = _polar(shape, rng.uniform(0.1, 0.9, 2), rng.uniform(0.4, 1))
        size, index = rng.uniform(0.008, 0.04), rng.uniform(0.8, 2)
        scene += rng.lognormal(0, 0.7) * np.exp(-(((radius + 0.003) / size) ** (1 / index)))
    return scene


def stars(shape, rng):
    return _points(shape, rng, 400, lambda n: 10 ** rng.uniform(0, 2, n))


def cluster(shape, rng):
    radius, _ = _polar(shape, (0.5, 0.5), 1)
    members = rng.random(shape) < 0.001 + 0.08 / (1 + (radius / 0.1) ** 2) ** 1.5
    return members * np.minimum(1 + rng.pareto(1.1, shape), 100)


def spots(shape, rng):
    dots = ndimage.gaussian_filter(_points(shape, rng, 250, lambda n: rng.uniform(1, 3, n)), 0.8)
    return dots + 0.02 * np.exp(0.5 * _clouds(shape, rng, 2.2))


def vesicles(shape, rng):
    small = ndimage.gaussian_filter(_points(shape, rng, 300, lambda n: rng.uniform(1, 4, n)), 1.0)
    large = ndimage.gaussian_filter(_points(shape, rng, 900, lambda n: rng.uniform(4, 9, n)), 2.0)
    return small + large + 0.04 * (_clouds(shape, rng, 2.5) > 0)


def nuclei(shape, rng):
    seeds = _points(shape, rng, 1500 * 4 ** (len(shape) - 2), np.ones)
    distance = ndimage.distance_transform_edt(seeds == 0)
    inside = special.expit(2.5 * (10 - distance + _clouds(shape, rng, 2.0)))
    return inside * np.exp(0.3 * _clouds(shape, rng, 1.2))


def membranes(shape, rng):
    walls = np.exp(-((_clouds(shape, rng, 2.6) % 1.2 - 0.6) ** 2) / 0.008)
    return walls * np.exp(0.3 * _clouds(shape, rng, 2.0))


def _filaments(one_in, bend, width):
    def scene(shape, rng):
        lines = np.zeros(shape)
        flat = np.array([0.3, 1, 1][-len(shape) :])
        for _ in range(lines.size // one_in):
            heading = rng.normal(size=len(shape))
            heading = (heading + np.cumsum(rng.normal(0, bend, (300, len(shape))), 0)) * flat
            steps = 0.4 * heading / np.linalg.norm(heading, axis=1, keepdims=True)
            path = np.rint(rng.uniform(0, shape) + np.cumsum(steps, 0)).astype(int)
            np.add.at(lines, tuple((path % shape).T), rng.uniform(0.4, 1))
        return ndimage.gaussian_filter(lines, width)

    return scene


def beads(shape, rng):
    return ndimage.gaussian_filter(_points(shape, rng, 2500, lambda n: rng.uniform(1, 3, n)), 0.6)


# name: (maker, dimensions)
DESIGN = {
    "camera": (_photo(data.camera), 2),
    "phantom": (_photo(data.shepp_logan_phantom), 2),
    "deep field": (_photo(data.hubble_deep_field), 2),
    "moon": (_photo(data.moon), 2),
    "text": (_photo(data.text), 2),
    "grass": (_photo(data.grass), 2),
    "filaments": (_filaments(900, 0.06, 0.6), 2),
    "nebula": (nebula, 2),
    "spiral": (spiral, 2),
    "stars": (stars, 2),
    "spots": (spots, 2),
    "nuclei": (nuclei, 2),
    "3-D filaments": (_filaments(12000, 0.06, 0.6), 3),
    "3-D beads": (beads, 3),
}
REPORT = {
    "astronaut": (_photo(data.astronaut), 2),
    "tissue": (_photo(lambda: 255 - data.immunohistochemistry()), 2),
    "silhouette": (_photo(lambda: ~data.horse()), 2),
    "coins": (_photo(data.coins), 2),
    "cell": (_photo(data.cell), 2),
    "gravel": (_photo(data.gravel), 2),
    "retina": (_photo(data.retina), 2),
    "galaxies": (galaxies, 2),
    "cluster": (cluster, 2),
    "vesicles": (vesicles, 2),
    "membranes": (membranes, 2),
    "3-D network": (_filaments(6000, 0.12, 0.8), 3),
    "3-D nuclei": (nuclei, 3),
}


def make_psf(name, ndim, stretch=1.0):
    """Return the PSF of this name, widened by ``stretch``."""
    if ndim == 3:  # a Gaussian beam, whose planes hold equal light as a widefield PSF's do
        waist = stretch * {"narrow": 1.0, "airy": 1.2, "moffat": 1.4, "wide": 1.8}[name]
        z, y, x = np.ogrid[-6:7, -8:9, -8:9]
        variance = waist**2 * (1 + (z / (2 * waist)) ** 2)
        psf = np.exp(-(x**2 + y**2) / (2 * variance)) / variance
        if name in ("narrow", "wide"):  # a pinhole rejects the light that is out of focus
            psf = psf**2 if name == "narrow" else psf * np.exp(-((z / 4) ** 2))
        return psf / psf.sum()
    radius = np.hypot(*np.ogrid[-12:13, -12:13]) / stretch + 1e-9
    psf = {
        "narrow": np.exp(-0.5 * (radius / 1.2) ** 2),
        "airy": (special.j1(0.8 * radius) / radius) ** 2,
        "moffat": (1 + (radius / 4.0) ** 2) ** -2.5,
        "wide": np.exp(-0.5 * (radius / 3.2) ** 2),
    }[name]
    return psf / psf.sum()


@dataclass(frozen=True)
class Case:
    """An image, what the user knows of it (``psf``, ``given``), and what they do not."""

    name: str
    image: np.ndarray
    psf: np.ndarray
    given: dict
    truth: np.ndarray
    camera: dict


def make_case(scene, optics, peak, flaw=None, side=128):
    """Photograph a scene with ``peak`` photons in the brightest pixel and an unknown gain."""
    maker, ndim = (DESIGN | REPORT)[scene]
    name = f"{scene}, {optics}, {peak}" + (f", {flaw}" if flaw else "")
    field = (side, side) if ndim == 2 else (20, side * 3 // 8, side * 3 // 8)
    margins = (MARGIN, MARGIN) if ndim == 2 else (6, 8, 8)
    inside = tuple(slice(m, m + n) for m, n in zip(margins, field, strict=True))
    shape = tuple(n + 2 * m for m, n in zip(margins, field, strict=True))
    truth = maker(shape, np.random.default_rng(zlib.crc32(scene.encode())))
    rng = np.random.default_rng(zlib.crc32(name.encode()))

    psf = make_psf(optics, ndim)
    blurred = np.maximum(signal.fftconvolve(truth, psf, "same")[inside], 0)
    truth, blurred = (a * peak / blurred.max() for a in (truth[inside], blurred))
    sky = peak * (0.1 if flaw in ("pedestal", "subtracted", "drizzled") else 0.01)
    photons = blurred + sky
    noise = rng.poisson(photons) - photons
    if flaw == "drizzled":
        for axis in (-1, -2):
            noise = ndimage.convolve1d(noise, [0.17, 0.66, 0.17], axis)
    photons = photons + (0 if flaw == "noise-free" else noise)
    if flaw == "wrong PSF":
        psf = make_psf(optics, ndim, stretch=rng.choice([0.93, 1.07]))

    gain = 10 ** rng.uniform(-1, 1)
    given, camera = {"background": sky / gain}, {"gain": gain}
    if flaw == "pedestal":  # a sky and a camera offset that nobody mentions stay in the result
        photons, truth, given = photons + 2 * sky, truth + 3 * sky, {}
    elif flaw in ("subtracted", "drizzled"):
        photons, given = photons - sky, {}
    return Case(name, (photons / gain).astype(np.float32), psf, given, truth / gain, camera)


OPTICS = ("narrow", "airy", "moffat", "wide")
PEAKS = (30, 300, 3000, 25000)
FLAWS = ("pedestal", "subtracted", "drizzled", "wrong PSF", "noise-free")


def plain_cases(scenes):
    """Each scene at each of four light levels and, over these, through each of four PSFs."""
    for i, scene in enumerate(scenes):
        for j, peak in enumerate(PEAKS):
            yield scene, OPTICS[(i + j) % 4], peak
        yield scene, OPTICS[(i + 2) % 4], PEAKS[1 + 2 * (i % 2)]


def flawed_cases(scenes):
    """Each scene with each flaw that real data has, and without noise."""
    for i, scene in enumerate(scenes):
        for j, flaw in enumerate(FLAWS):
            yield scene, OPTICS[(i + j) % 4], PEAKS[1 + (i + j) % 3], flaw
