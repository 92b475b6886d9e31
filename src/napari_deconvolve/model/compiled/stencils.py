"""The hypersurface penalty on a slab of a stack, with the same rounding as its NumPy form.

`weights` holds 1/distance² for each of the three axes, or 0 for one that is absent.
"""

import numpy as np

from .jit import In1, In3, Out3, Real, exact_kernel, inner


@inner
def _beside(index: int, step: int, length: int, periodic: bool) -> int:
    """Past a free boundary a pixel is its own neighbour."""
    if 0 <= index + step < length:
        return index + step
    return length - 1 - index if periodic else index


@inner
def _framed(line: np.ndarray, periodic: bool, out: np.ndarray) -> None:
    """Copy a line, with the neighbour of each end beside it."""
    n, middle = len(line), out[1:]
    for i in range(n):
        middle[i] = line[i]
    out[0], out[n + 1] = line[_beside(0, -1, n, periodic)], line[_beside(n - 1, 1, n, periodic)]


@exact_kernel
def lengths(
    x: In3, first: int, weights: In1, delta_squared: Real, periodic: bool, out: Out3
) -> None:
    """Store √(|∇x|² + δ²) for the planes from `first`, which may be −1, the first's neighbour."""
    depth, height, width = x.shape
    wz, wy, wx = weights[0], weights[1], weights[2]
    framed = np.empty(width + 2, np.float32)
    right = framed[2:]
    for plane in range(len(out)):
        z = first + plane if first + plane >= 0 else _beside(0, -1, depth, periodic)
        for y in range(height):
            line, result = x[z, y], out[plane, y]
            above, below = (
                x[_beside(z, 1, depth, periodic), y],
                x[z, _beside(y, 1, height, periodic)],
            )
            _framed(line, periodic, framed)
            for i in range(width):
                dz, dy, dx = above[i] - line[i], below[i] - line[i], right[i] - line[i]
                result[i] = np.sqrt(
                    delta_squared + wz * (dz * dz) + wy * (dy * dy) + wx * (dx * dx)
                )


@exact_kernel
def split(
    x: In3, first: int, weights: In1, total: Real, periodic: bool, inverse: In3, u: Out3, v: Out3
) -> None:
    """Store U and V for the planes from `first`, given 1/ψ from one plane earlier."""
    depth, height, width = x.shape
    wz, wy, wx = weights[0], weights[1], weights[2]
    left, own_left = np.empty(width + 2, np.float32), np.empty(width + 2, np.float32)
    right = left[2:]
    for plane in range(len(u)):
        z = first + plane
        for y in range(height):
            earlier_y = _beside(y, -1, height, periodic)
            line, own = x[z, y], inverse[plane + 1, y]
            _framed(line, periodic, left)
            _framed(own, periodic, own_left)
            next_z, next_y = (
                x[_beside(z, 1, depth, periodic), y],
                x[z, _beside(y, 1, height, periodic)],
            )
            last_z, last_y = x[_beside(z, -1, depth, periodic), y], x[z, earlier_y]
            own_z, own_y = inverse[plane, y], inverse[plane + 1, earlier_y]
            pull, push = u[plane, y], v[plane, y]
            for i in range(width):
                later = wz * next_z[i] + wy * next_y[i] + wx * right[i]
                earlier = wz * own_z[i] * last_z[i] + wy * own_y[i] * last_y[i]
                pull[i] = later * own[i] + (earlier + wx * own_left[i] * left[i])
            for i in range(width):
                pairs = total * own[i] + wz * own_z[i] + wy * own_y[i] + wx * own_left[i]
                push[i] = pairs * line[i]
