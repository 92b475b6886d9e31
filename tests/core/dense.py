"""The model written out with dense matrices and loops, to check the real one against."""

from itertools import product

import numpy as np
from scipy.optimize import minimize


def blur_matrix(shape, psf, boundary):
    """Return H, the object's shape, and the field's place in it; the origin is the middle."""
    origin = np.array(psf.shape) // 2
    periodic = boundary == "periodic"
    before = 0 * origin if periodic else np.array(psf.shape) - 1 - origin
    object_shape = shape if periodic else tuple(np.add(shape, psf.shape) - 1)
    matrix = np.zeros((np.prod(shape), np.prod(object_shape)))
    for row, pixel in enumerate(np.ndindex(shape)):
        for index in np.ndindex(psf.shape):
            source = np.add(pixel, before) - (index - origin)
            matrix[row, np.ravel_multi_index(source, object_shape, mode="wrap")] += psf[index]
    field = tuple(slice(b, b + n) for b, n in zip(before, shape, strict=True))
    return matrix / psf.sum(), object_shape, field


def differences(shape, offset, periodic):
    """Return the matrix of x[j + offset] − x[j], with zero rows where there is no such pixel."""
    matrix = np.zeros((np.prod(shape),) * 2)
    for row, pixel in enumerate(np.ndindex(shape)):
        other = np.add(pixel, offset)
        if periodic or ((other >= 0) & (other < shape)).all():
            matrix[row, np.ravel_multi_index(other, shape, mode="wrap")] += 1
            matrix[row, row] -= 1
    return matrix


def bends(shape, periodic, spacing):
    """Return a matrix for each entry of the Hessian; one that reaches past the edge is zero."""
    unit = np.eye(len(shape), dtype=int)
    matrices = np.zeros((len(shape) ** 2, np.prod(shape), np.prod(shape)))
    for matrix, (a, b) in zip(matrices, product(range(len(shape)), repeat=2), strict=True):
        taps = [(0 * unit[a], 1), (unit[a] + unit[b], 1), (unit[a], -1), (unit[b], -1)]
        for row, pixel in enumerate(np.ndindex(shape)):
            places = [(pixel + step - unit[a] * (a == b), factor) for step, factor in taps]
            if periodic or all(((at >= 0) & (at < shape)).all() for at, _ in places):
                for at, factor in places:
                    matrix[row, np.ravel_multi_index(at, shape, mode="wrap")] += factor
        matrix *= min(spacing) ** 2 / (spacing[a] * spacing[b])
    return matrices


def penalty_function(name, shape, periodic, spacing, delta, prior, background):
    """Return f₁ as a function of the flattened object; it also takes complex numbers."""

    def slopes(offsets):
        lengths = [np.linalg.norm(np.multiply(o, spacing)) / min(spacing) for o in offsets]
        pairs = zip(offsets, lengths, strict=True)
        return np.array([differences(shape, o, periodic) / length for o, length in pairs])

    along = slopes(np.eye(len(shape), dtype=int))
    around = slopes([o for o in product((-1, 0, 1), repeat=len(shape)) if any(o)])
    hessian = bends(shape, periodic, spacing)

    def curvature(x):
        return np.sqrt(((hessian @ np.sqrt(x + background + 3 / 8)) ** 2).sum(0) + 0.01).sum(0)

    return {
        "curvature": curvature,
        None: lambda x: 0 * x.sum(0),
        "tikhonov": lambda x: (x**2).sum(0) / 2,
        "tikhonov-gradient": lambda x: ((along @ x) ** 2).sum((0, 1)) / 2,
        "hypersurface": lambda x: np.sqrt(((along @ x) ** 2).sum(0) + delta**2).sum(0),
        "mrf": lambda x: np.sqrt((around @ x) ** 2 + delta**2).sum((0, 1)) / 2,
        "entropy": lambda x: (x * np.log(x / prior) - x + prior).sum(0),
    }[name]


def misfit(noise, y, m, variance):
    """Return the misfit of each pixel."""
    if noise == "poisson":
        return y * np.log(np.maximum(y, 1e-300) / m) + m - y
    return (m - y) ** 2 / 2 / (variance if noise == "gaussian" else m)


def least_value(function, start):
    """Minimise over x ≥ 0 with L-BFGS-B; the function takes its points as columns."""

    def with_gradient(x):
        values = function(x[:, None] + 1e-20j * np.eye(x.size))
        return values[0].real, values.imag * 1e20

    options = {"maxiter": 5000, "ftol": 1e-14, "gtol": 1e-9, "maxcor": 40}
    bounds = [(1e-12, None)] * start.size
    return minimize(with_gradient, start, jac=True, bounds=bounds, options=options).fun
