"""PSFs that vary over the field or with depth."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy

from ..errors import InputError
from ..notes import Note
from .basis import few_kernels
from .checks import check_size, real_array
from .prepare import PreparedPsf, prepare

MAX_GRID_PSFS = 1024
_NODES = 9  # along each axis, for scattered positions


@dataclass(frozen=True, kw_only=True)
class VaryingPsf(PreparedPsf):
    """A blend of a few `kernels`, each non-negative, of sum 1 and with the same origin.

    `nodes` has the positions of a grid along each axis of the frame, and `weights` the share of
    each kernel (last axis) at each node. They are interpolated linearly, and held beyond the grid.
    """

    kernels: np.ndarray
    nodes: tuple[np.ndarray, ...]
    weights: np.ndarray

    @property
    def varies(self) -> bool:
        return True

    def at(self, position: Sequence[float]) -> np.ndarray:
        if len(position) != len(self.nodes):
            raise InputError(f"A position in this PSF's frame has {len(self.nodes)} coordinates.")
        shares = self.shares([np.array([p]) for p in position])
        return np.tensordot(shares.ravel(), self.kernels, 1)

    def within(self, window: Sequence[slice]) -> "VaryingPsf":
        centre = [(side.start + side.stop - 1) / 2 for side in window]
        nodes = tuple(n - side.start for n, side in zip(self.nodes, window, strict=True))
        return replace(self, kernel=self.at(centre), nodes=nodes)

    def shares(self, positions: Sequence[np.ndarray]) -> np.ndarray:
        """Return each kernel's weight (first axis) on the grid of these positions along each axis.

        An axis along which the PSF is constant has length 1.
        """
        shares = self.weights
        for nodes, along in zip(self.nodes, positions, strict=True):
            tents = [np.interp(along, nodes, row) for row in np.eye(len(nodes))]
            shares = np.tensordot(shares, tents if len(nodes) > 1 else [[1.0]], (0, 0))
        return shares


def blended(
    kernels: np.ndarray,
    origin: tuple[int, ...],
    nodes: Sequence[Any],
    notes: Sequence[Note] = (),
    **description: Any,
) -> PreparedPsf:
    """The PSF that has these kernels at the nodes of a grid, whose axes come first."""
    ndim = len(origin)
    flat = kernels.reshape(-1, *kernels.shape[ndim:]).astype(float)
    flat /= flat.sum(axis=tuple(range(1, ndim + 1)), keepdims=True)
    basis, weights, error = few_kernels(flat)
    if error > 1e-9:
        text = (
            f"The PSF varies as a blend of {len(basis)} kernels, which matches it within "
            f"{100 * error:.2g}% everywhere."
            if len(basis) > 1
            else f"The PSF varies by only {100 * error:.2g}%, so one was used for the whole field."
        )
        notes = [*notes, Note("psf-blend", text)]
    if len(basis) == 1:
        return PreparedPsf(basis[0], origin, tuple(notes), **description)
    axes = tuple(np.asarray(along, float) for along in nodes)
    weights = weights.reshape(*map(len, axes), -1)
    psf = VaryingPsf(
        basis[0], origin, tuple(notes), kernels=basis, nodes=axes, weights=weights, **description
    )
    return replace(psf, kernel=psf.at([(along[0] + along[-1]) / 2 for along in axes]))


def grid(psfs: Any, positions: Any, *, origin: str | Sequence[int] = "auto") -> PreparedPsf:
    """A PSF that varies, from PSFs measured at positions in the field or in depth.

    It is interpolated linearly between the positions, and stays as it is beyond them.

    Parameters
    ----------
    psfs : sequence of array_like
        On the image's pixels; 2-D or 3-D, of any shapes. Each is prepared like any PSF.
    positions : array_like
        In pixels of the image, a row for each PSF: (y, x), (z, y, x), or for a stack z alone.
        They may form a grid or be scattered.
    origin : "auto", "middle" or index
        The pixel of each PSF at which a point stays in place.

    Returns
    -------
    PreparedPsf
        To be passed as `psf`. ``at(position)`` gives the kernel at any position.

    Examples
    --------
    >>> from napari_deconvolve.psf import gaussian, widths
    >>> psf = grid([gaussian(fwhm=3), gaussian(fwhm=4)], [(0, 0), (0, 511)])
    >>> round(widths(psf.at((100, 256)))[0], 1)
    3.3
    """
    places = real_array("list of positions", positions).astype(float)
    if places.ndim > 2:  # Rows and columns of positions, and of PSFs.
        places, psfs = places.reshape(-1, places.shape[-1]), [psf for row in psfs for psf in row]
    places = places.reshape(-1, 1) if places.ndim < 2 else places
    count = len(psfs) if hasattr(psfs, "__len__") else 0
    if count != len(places) or not np.isfinite(places).all():
        raise InputError(
            f"There are {count} PSFs for {len(places)} positions. Give each one finite position."
        )
    if count > MAX_GRID_PSFS:
        raise InputError(f"{count} PSFs are past the limit of {MAX_GRID_PSFS}. Give fewer.")
    if len(np.unique(places, axis=0)) < count:
        raise InputError("Two PSFs have the same position. Give each its own.")
    pixels = [psf.data if hasattr(psf, "metadata") else psf for psf in psfs]
    prepared = [prepare(psf, origin=origin) for psf in pixels]
    kernels, centre = on_one_origin(prepared)
    ndim = len(centre)
    axes = {ndim: range(ndim), **({1: [0], 2: [1, 2]} if ndim == 3 else {})}.get(places.shape[1])
    if axes is None:
        raise InputError(
            f"The positions have {places.shape[1]} coordinates, and the PSFs {ndim} axes. "
            "Give (y, x), or for a stack (z, y, x) or z alone."
        )
    full = np.zeros((count, ndim))
    full[:, list(axes)] = places
    nodes, shares = _on_grid(full)
    check_size((len(shares), *kernels.shape[1:]), "Give fewer or smaller PSFs.")
    first = {n.code: n for psf in prepared[::-1] for n in psf.notes if n.code != "psf-trimmed"}
    at_nodes = np.tensordot(shares, kernels, 1).reshape(*map(len, nodes), *kernels.shape[1:])
    return blended(at_nodes, centre, nodes, list(first.values()), summary=f"Grid of {count} PSFs")


def on_one_origin(psfs: Sequence[PreparedPsf]) -> tuple[np.ndarray, tuple[int, ...]]:
    """The kernels padded to one shape with their origins on one pixel, and that pixel."""
    if len({psf.kernel.ndim for psf in psfs}) > 1:
        raise InputError("Some of the PSFs have more axes than others. Give all 2-D or all 3-D.")
    before = np.array([psf.origin for psf in psfs])
    after = np.array([psf.kernel.shape for psf in psfs]) - before
    origin = before.max(axis=0)
    check_size((len(psfs), *(origin + after.max(axis=0))), "Give fewer or smaller PSFs.")
    pads = np.stack([origin - before, after.max(axis=0) - after], axis=-1)
    kernels = [np.pad(psf.kernel, pad) for psf, pad in zip(psfs, pads, strict=True)]
    return np.array(kernels), tuple(origin.tolist())


def node_positions(nodes: Sequence[np.ndarray]) -> np.ndarray:
    """A row of coordinates for each node of a grid."""
    return np.stack(np.meshgrid(*nodes, indexing="ij"), axis=-1).reshape(-1, len(nodes))


def _on_grid(places: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    """A grid that spans the places, and at each of its nodes the share of each place."""
    nodes = [np.unique(along) for along in places.T]
    if np.prod([len(along) for along in nodes]) == len(places):
        return nodes, np.eye(len(places))[np.lexsort(places.T[::-1])]
    nodes = [n if len(n) <= _NODES else np.linspace(n[0], n[-1], _NODES) for n in nodes]
    wanted = node_positions(nodes)
    # Of the blends that have the node as their centre, that of the nearest places: barycentric
    # weights in a Delaunay triangle, or beyond the places those of the nearest point of their hull.
    shares = []
    for node in wanted:
        offsets = (places - node) / np.ptp(places, axis=0).max()
        rows = [1e3 * np.ones(len(places)), *(30 * offsets.T), np.sum(offsets**2, axis=1) + 0.1]
        share = scipy.optimize.nnls(np.array(rows), np.eye(len(rows))[0] * 1e3)[0]
        shares.append(share / share.sum())
    return nodes, np.array(shares)
