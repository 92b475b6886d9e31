"""Scenes for the PSF benchmark. Their PSFs come from other models than those that are fitted."""

from functools import cache

import numpy as np
from scipy import fft, ndimage, optimize, signal, special

SEEINGS = ("Kolmogorov", "two Gaussians", "Moffat 2.5", "Moffat 4.5", "coma")
_FINE, _REACH = 4, 32


@cache
def _fine_profile(seeing: str, fwhm: float) -> np.ndarray:
    """The light of a star on a grid four times as fine as the pixels, integrated over a pixel."""
    steps = np.arange(-_REACH * _FINE, _REACH * _FINE + 1) / _FINE
    y, x = steps[:, None], steps
    radius = np.hypot(1.04 * y, x / 1.04) / fwhm
    if seeing == "Kolmogorov":
        frequency = np.hypot(fft.fftfreq(1024, 1 / _FINE)[:, None], fft.rfftfreq(1024, 1 / _FINE))
        whole = fft.fftshift(fft.irfft2(np.exp(-3.44 * (frequency * fwhm / 0.976) ** (5 / 3))))
        fine = whole[(slice(512 - _REACH * _FINE, 513 + _REACH * _FINE),) * 2]
    elif seeing.startswith("Moffat"):
        beta = float(seeing.split()[1])
        fine = (1 + 4 * (2 ** (1 / beta) - 1) * radius**2) ** -beta
    else:
        shift = 0.5 * fwhm * (seeing == "coma")
        fine = 0.5 ** (4 * radius**2) + 0.06 * 0.5 ** (0.7 * (y**2 + (x - shift) ** 2) / fwhm**2)
    taps = np.r_[0.5, np.ones(_FINE - 1), 0.5]
    fine = ndimage.convolve1d(ndimage.convolve1d(fine, taps, 0), taps, 1)
    return ndimage.spline_filter(fine / fine[::_FINE, ::_FINE].sum())


def star(seeing: str, fwhm: float, offset: tuple[float, float] = (0, 0)) -> np.ndarray:
    """A star of flux 1 on 65 × 65 pixels, `offset` from the middle one."""
    places = np.indices((2 * _REACH + 1,) * 2) - np.reshape(offset, (2, 1, 1))
    profile = _fine_profile(seeing, round(fwhm, 2))
    return ndimage.map_coordinates(profile, places * _FINE, prefilter=False, mode="nearest")


def add_star(
    image: np.ndarray, position: np.ndarray, flux: float, seeing: str, fwhm: float
) -> None:
    whole = np.rint(position).astype(int)
    padded = np.pad(image, _REACH)
    box = tuple(slice(i, i + 2 * _REACH + 1) for i in whole)
    padded[box] += flux * star(seeing, fwhm, tuple(position - whole))
    image[...] = padded[_REACH:-_REACH, _REACH:-_REACH]


def knotty_galaxy(seeing: str, fwhm: float, seed: int, size: int = 256) -> np.ndarray:
    """Ten stars on a bright spiral with 150 knots, a saturated star and 30 hot pixels."""
    rng = np.random.default_rng(seed)
    y, x = np.indices((size, size)) - size / 2
    radius, angle = np.hypot(y, x) + 1, np.arctan2(y, x)
    arms = (1 + np.cos(2 * angle - 5 * np.log(radius))) ** 2 / 4
    dust = ndimage.gaussian_filter(rng.standard_normal((size, size)), 3)
    disc = 3000 * np.exp(-radius / (0.2 * size)) * (0.4 + arms) * np.exp(0.25 * dust / dust.std())
    galaxy = disc + 8000 * np.exp(-radius / 5)
    for place in rng.choice(size**2, 150, p=(disc * arms).ravel() / (disc * arms).sum()):
        sigma = rng.uniform(0.7, 3)
        distance = np.hypot(y - y.flat[place], x - x.flat[place]) / sigma
        galaxy += 2e4 * rng.lognormal(0, 0.8) * np.exp(-(distance**2) / 2) / (2 * np.pi * sigma**2)
    image = signal.fftconvolve(galaxy, star(seeing, fwhm), "same") + 200
    for flux in [*np.geomspace(2e4, 3e5, 10), 5e6]:
        add_star(image, rng.uniform(0.15, 0.85, 2) * size, flux, seeing, fwhm)
    image = rng.poisson(image) + rng.normal(0, 5, image.shape)
    image.flat[rng.choice(size**2, 30)] += rng.uniform(1e3, 3e4, 30)
    return np.minimum(image, 65535).astype(np.float32)


def widening_field(
    seed: int, size: int = 384, count: int = 150, radial: bool = False
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """An image whose stars widen from 2.6 to 3.9 pixels, their positions and their fluxes."""
    rng = np.random.default_rng(seed)
    positions: list[np.ndarray] = []
    while len(positions) < count:
        new = rng.uniform(8, size - 8, 2)
        if all(np.hypot(*(new - old)) > 14 for old in positions):
            positions.append(new)
    fluxes = np.exp(rng.uniform(np.log(2e4), np.log(3e5), count))
    image = np.full((size, size), 100.0)
    for position, flux in zip(positions, fluxes, strict=True):
        add_star(image, position, flux, "Kolmogorov", field_width(position, size, radial))
    return rng.poisson(image).astype(np.float32), np.array(positions), fluxes


def field_width(position: np.ndarray, size: int, radial: bool) -> float:
    share = np.sum((position / size - 0.5) ** 2) * 2 if radial else position[1] / size
    return round(2.6 * (1 + 0.5 * share) / 0.02) * 0.02


def vectorial(
    shape: tuple[int, int, int],
    spacing: tuple[float, float, float],
    *,
    na: float,
    wavelength: float,
    immersion_index: float,
    sample_index: float | None = None,
    depth: float = 0.0,
) -> np.ndarray:
    """A widefield PSF with polarisation, the sine condition and Fresnel's losses at the interface.

    Its brightest plane is the middle one, and it is integrated over pixels.
    """
    k, n, ns = 2 * np.pi / wavelength, immersion_index, sample_index or immersion_index
    nodes, weights = special.roots_legendre(500)
    widest = np.arcsin(min(na, 0.999 * ns) / n)
    angle = (nodes + 1) * widest / 2
    s, cos = n * np.sin(angle), np.cos(angle)
    inner = np.sqrt(1 - (s / ns) ** 2)
    ts, tp = 2 * n * cos / (n * cos + ns * inner), 2 * n * cos / (ns * cos + n * inner)
    terms = [ts + tp * inner, np.sqrt(2) * tp * s / ns, ts - tp * inner]

    def intensity(stage: np.ndarray, radii: np.ndarray) -> np.ndarray:
        pupil = np.exp(1j * k * (depth * ns * inner - np.outer(stage, n * cos)))
        pupil *= weights * np.sqrt(cos) * s
        bessels = [special.j0(k * np.outer(s, radii)), special.j1(k * np.outer(s, radii))]
        bessels.append(2 * bessels[1] / np.maximum(k * np.outer(s, radii), 1e-12) - bessels[0])
        bessels[2][:, radii == 0] = 0
        return sum(np.abs((pupil * t) @ b) ** 2 for t, b in zip(terms, bessels, strict=True))

    stage = depth * n / ns + np.linspace(-2 - depth / 2, 2 + depth / 2, 800)
    focus = stage[intensity(stage, np.zeros(1)).argmax()]
    z, y, x = ((np.arange(m) - m // 2) * step for m, step in zip(shape, spacing, strict=True))
    radii = np.arange(0, np.hypot(y[0], x[0]) + 2 * spacing[1], 0.012)
    table = intensity(focus + z, radii)
    psf = np.zeros(shape)
    for dy, dx in np.ndindex(3, 3):
        distance = np.hypot(y[:, None] + (dy - 1) * spacing[1] / 3, x + (dx - 1) * spacing[2] / 3)
        psf += [np.interp(distance, radii, row) for row in table]
    return psf / psf.sum()


SPECIMENS = ("nucleus", "filaments", "spots", "shells", "tissue")


def specimen(
    kind: str, shape: tuple[int, ...], spacing: tuple[float, ...], seed: int
) -> np.ndarray:
    """A fluorescent object of peak 1."""
    rng = np.random.default_rng(seed)
    voxel, size = np.array(spacing), np.array(shape) * spacing
    places = np.moveaxis(np.indices(shape), 0, -1) * voxel

    def texture(scale: float) -> np.ndarray:
        field = ndimage.gaussian_filter(rng.standard_normal(shape), scale / voxel, mode="wrap")
        return field / field.std()

    image = np.zeros(shape)
    if kind == "nucleus":
        radius = np.linalg.norm((places - size / 2) / (size * [0.25, 0.36, 0.3]), axis=-1)
        image = special.expit(30 * (1 - radius)) * np.exp(0.5 * texture(0.25) + 0.2 * texture(0.1))
    elif kind == "tissue":
        image = np.exp(-((texture(0.7) / 0.2) ** 2)) * np.exp(0.4 * texture(0.3))
    elif kind == "shells":
        for _ in range(8):
            distance = np.linalg.norm(places - rng.uniform(0.25, 0.75, 3) * size, axis=-1)
            image += rng.uniform(0.4, 1) * np.exp(-(((distance - rng.uniform(0.6, 2)) / 0.15) ** 2))
    else:
        for _ in range(80 if kind == "spots" else 16):
            path = rng.uniform([0.2, 0.05, 0.05], [0.8, 0.95, 0.95])[None] * size
            if kind == "filaments":
                turns = rng.normal(size=3) + np.cumsum(rng.normal(0, 0.07, (300, 3)), axis=0)
                turns[:, 0] *= 0.3
                path = path + np.cumsum(0.04 * turns / np.linalg.norm(turns, axis=1)[:, None], 0)
            index = (path / voxel).astype(int)
            index = index[((index >= 0) & (index < shape)).all(axis=1)]
            np.add.at(image, tuple(index.T), rng.uniform(0.4, 1))
        image = ndimage.gaussian_filter(image, 0.11 / voxel)
    return image / image.max()


def half_width(kernel: np.ndarray) -> float:
    """The FWHM of the round Moffat profile that fits a cut-out's core best, on a tilted plane."""
    y, x = np.indices(kernel.shape) - np.array(kernel.shape)[:, None, None] // 2
    near = np.hypot(y, x) < 6.5
    y, x, data = y[near], x[near], kernel[near] / kernel[near].max()

    def misfit(p: np.ndarray) -> np.ndarray:
        radius = ((y - p[1]) ** 2 + (x - p[2]) ** 2) / p[3] ** 2
        return (
            p[0] * (1 + 4 * (2 ** (1 / 3) - 1) * radius) ** -3 + p[4] + p[5] * y + p[6] * x - data
        )

    return float(abs(optimize.least_squares(misfit, [1, 0, 0, 3, 0, 0, 0]).x[3]))
