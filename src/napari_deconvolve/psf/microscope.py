"""PSFs of fluorescence microscopes, each a product of the objective's diffraction patterns."""

from collections.abc import Callable, Sequence

import numpy as np
import scipy

from ..errors import InputError
from .checks import PerAxis, count_axes, normalised, number, per_axis, psf_shape
from .lens import Lens
from .pixels import centres, pixel_nodes

Shape = int | Sequence[int] | None
# Intensity for each distance from focus (rows) and from the axis (columns).
Profile = Callable[[np.ndarray, np.ndarray], np.ndarray]

_MAX_AUTOMATIC_REACH = 127  # Pixels each way, unless the core itself needs more.


def widefield(
    *,
    na: float,
    wavelength: float,
    immersion_index: float,
    spacing: PerAxis,
    shape: Shape = None,
    sample_index: float | None = None,
    depth: float = 0.0,
) -> np.ndarray:
    """The PSF of a widefield microscope in the scalar model of Gibson and Lanni.

    Parameters
    ----------
    na : float
        The numerical aperture.
    wavelength : float
        Of the emission in vacuum, in micrometres.
    immersion_index : float
        The refractive index of the immersion: air 1.0, water 1.33, oil 1.515.
    spacing : (y, x) or (z, y, x)
        The voxel size in micrometres; z is the step of the stage. Two values give the focal
        plane. Coarse pixels are integrated over.
    shape : sequence of int, optional
        By default eight axial widths each way, and wide enough for the cone of light.
    sample_index : float, optional
        The refractive index of the sample; by default that of the immersion.
    depth : float
        Of the point below the cover slip, in micrometres. With unequal indices it causes
        spherical aberration. Later planes are focused deeper.

    Returns
    -------
    numpy.ndarray
        float32 of sum 1, with the best focus at index ``n // 2``.

    Examples
    --------
    >>> widefield(na=1.4, wavelength=0.52, immersion_index=1.515, spacing=(0.1, 0.1)).shape
    (57, 57)
    """
    lens = Lens.checked(na, wavelength, immersion_index, sample_index, depth)
    reach = 8 * lens.axial_width
    return _render(_pattern(lens), lens, spacing, shape, reach, _cone_radius(lens, reach))


def confocal(
    *,
    na: float,
    wavelength: float,
    excitation: float,
    immersion_index: float,
    spacing: PerAxis,
    shape: Shape = None,
    pinhole: float = 1.0,
    sample_index: float | None = None,
    depth: float = 0.0,
) -> np.ndarray:
    """The PSF of a confocal microscope: excitation × (emission convolved with the pinhole).

    Parameters
    ----------
    excitation : float
        The laser's wavelength in micrometres; `wavelength` is that of the emission.
    pinhole : float
        Its diameter in Airy units of 1.22 `wavelength` / `na`; 0 is a point.
    na, wavelength, immersion_index, spacing, shape, sample_index, depth
        As for `widefield`.

    Returns
    -------
    numpy.ndarray
        float32 of sum 1, with the best focus at index ``n // 2``.

    Examples
    --------
    >>> confocal(na=1.2, wavelength=0.52, excitation=0.488, immersion_index=1.33,
    ...          spacing=(0.15, 0.05, 0.05)).ndim
    3
    """
    lens = Lens.checked(na, wavelength, immersion_index, sample_index, depth)
    excitation = number("excitation", excitation)
    laser = Lens.checked(na, excitation, immersion_index, sample_index, depth)
    pinhole = number("pinhole", pinhole, zero=True)
    if pinhole > 20:
        raise InputError(f"pinhole is {pinhole:g}; give its diameter in Airy units, up to 20.")
    hole = pinhole * lens.airy_radius

    def profile(z: np.ndarray, radii: np.ndarray) -> np.ndarray:
        step = radii[1]
        wider = np.arange(radii.size + int(hole / step) + 2) * step
        emitted = lens.intensity(laser.focus + z, wider)
        nodes, weights = np.polynomial.legendre.leggauss(int(6 + 4 * pinhole))
        turns = np.cos((np.arange(2 * nodes.size) + 0.5) * np.pi / (2 * nodes.size))[:, None]
        detected = np.zeros((z.size, radii.size))
        for ring, weight in zip((nodes + 1) / 2, weights, strict=True):
            r = ring * hole
            distance = np.sqrt(np.abs(radii**2 + r**2 - 2 * r * radii * turns))
            detected += weight * ring * _sum_at(emitted, distance / step, np.ones(turns.size))
        return laser.intensity(laser.focus + z, radii) * detected

    reach = (4 + pinhole) * lens.axial_width
    return _render(profile, laser, spacing, shape, reach, (5 + 2 * pinhole) * lens.airy_radius)


def two_photon(
    *,
    na: float,
    wavelength: float,
    immersion_index: float,
    spacing: PerAxis,
    shape: Shape = None,
    sample_index: float | None = None,
    depth: float = 0.0,
) -> np.ndarray:
    """The PSF of a two-photon microscope without a pinhole: the excitation squared.

    Parameters
    ----------
    wavelength : float
        Of the laser, in micrometres.
    na, immersion_index, spacing, shape, sample_index, depth
        As for `widefield`.

    Returns
    -------
    numpy.ndarray
        float32 of sum 1, with the best focus at index ``n // 2``.

    Examples
    --------
    >>> two_photon(na=1.0, wavelength=0.92, immersion_index=1.33, spacing=(0.5, 0.2, 0.2)).ndim
    3
    """
    lens = Lens.checked(na, wavelength, immersion_index, sample_index, depth)

    def profile(z: np.ndarray, radii: np.ndarray) -> np.ndarray:
        return _pattern(lens)(z, radii) ** 2

    return _render(profile, lens, spacing, shape, 4 * lens.axial_width, 4 * lens.airy_radius)


def light_sheet(
    *,
    na: float,
    wavelength: float,
    immersion_index: float,
    thickness: float,
    spacing: PerAxis,
    shape: Shape = None,
    sample_index: float | None = None,
    depth: float = 0.0,
) -> np.ndarray:
    """The PSF of a light-sheet microscope: widefield detection × a Gaussian sheet in focus.

    Parameters
    ----------
    thickness : float
        The sheet's full width at half maximum, in micrometres.
    na, wavelength, immersion_index, spacing, shape, sample_index, depth
        Of the detection, as for `widefield`.

    Returns
    -------
    numpy.ndarray
        float32 of sum 1, with the best focus at index ``n // 2``.

    Examples
    --------
    >>> light_sheet(na=0.8, wavelength=0.52, immersion_index=1.33, thickness=2.0,
    ...             spacing=(0.5, 0.16, 0.16)).ndim
    3
    """
    lens = Lens.checked(na, wavelength, immersion_index, sample_index, depth)
    thickness = number("thickness", thickness)

    def profile(z: np.ndarray, radii: np.ndarray) -> np.ndarray:
        return _pattern(lens)(z, radii) * 0.5 ** ((2 * z[:, None] / thickness) ** 2)

    reach = min(1.6 * thickness, 8 * lens.axial_width)
    return _render(profile, lens, spacing, shape, reach, _cone_radius(lens, 0.7 * reach))


def _pattern(lens: Lens) -> Profile:
    return lambda z, radii: lens.intensity(lens.focus + z, radii)


def _cone_radius(lens: Lens, defocus: float) -> float:
    """The radius that holds most of the light at this distance from focus."""
    slope = min(np.tan(np.arcsin(lens.na / lens.immersion_index)), 1.2)
    return float(slope * defocus + 4 * lens.airy_radius)


def _render(
    profile: Profile, lens: Lens, spacing: PerAxis, shape: Shape, axial: float, lateral: float
) -> np.ndarray:
    """Turn a profile about the axis and integrate it over pixels.

    `axial` and `lateral` are how far the PSF reaches, in micrometres, if no shape is given.
    """
    ndim = count_axes(spacing, shape)
    if ndim not in (2, 3):
        raise InputError("A microscope's PSF is 2-D or 3-D; give spacing as (y, x) or (z, y, x).")
    voxel = np.array(per_axis("spacing", spacing, ndim))
    if voxel[-2:].max() > 200 * lens.nyquist:
        raise InputError(
            f"Pixels of {voxel[-1]:g} µm are far larger than this PSF. Give the pixel size in "
            "the sample, in micrometres (0.065 for 65 nm)."
        )
    axial += lens.ray_foci[1] - lens.ray_foci[0]
    if ndim == 2:
        lateral = min(lateral, 12 * lens.airy_radius)
    wanted = np.array([axial, lateral, lateral])[-ndim:] / voxel
    core = 3 * np.array([lens.axial_width, lens.airy_radius, lens.airy_radius])[-ndim:] / voxel
    size = psf_shape(shape, list(np.minimum(wanted, np.maximum(core, _MAX_AUTOMATIC_REACH))))

    # One quadrant is computed, and mirrored.
    y, x = (np.arange(n // 2 + 1) * step for n, step in zip(size[-2:], voxel[-2:], strict=True))
    step = lens.nyquist / 24
    count = int(np.hypot(y[-1] + voxel[-2], x[-1] + voxel[-1]) / step) + 3
    if count > 200_000:
        raise InputError("The PSF would span thousands of wavelengths; give a smaller shape.")
    z = centres(size[0], voxel[0]) if ndim == 3 else np.zeros(1)
    table = profile(z, np.arange(count) * step)
    across, weights = pixel_nodes(voxel[-1], lens.nyquist)
    quadrant = np.zeros((z.size, y.size * x.size))
    for dy, weight in zip(*pixel_nodes(voxel[-2], lens.nyquist), strict=True):
        radii = np.hypot((y + dy)[:, None], x + across[:, None, None])
        quadrant += weight * _sum_at(table, radii.reshape(across.size, -1) / step, weights)
    rows, columns = (np.abs(np.arange(n) - n // 2) for n in size[-2:])
    psf = quadrant.reshape(z.size, y.size, x.size)[:, rows][:, :, columns]
    return normalised(np.ascontiguousarray(psf).reshape(size))


def _sum_at(table: np.ndarray, columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Σᵢ weights[i] × table[:, columns[i]], interpolating between whole columns."""
    left = columns.astype(np.intp)
    share = columns - left
    target = np.broadcast_to(np.arange(columns.shape[1]), columns.shape)
    values = np.stack([1 - share, share]) * weights[:, None]
    places = (np.stack([target, target]).ravel(), np.stack([left, left + 1]).ravel())
    matrix = scipy.sparse.csr_array((values.ravel(), places), (columns.shape[1], table.shape[1]))
    return (matrix @ table.T).T
