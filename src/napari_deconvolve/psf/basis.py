"""A few non-negative kernels whose blends stand for many; each costs a convolution."""

import numpy as np

TOLERANCE = 0.01
"""The most by which a blend may differ from its kernel, as a share of that kernel's norm."""

_EXACT_UP_TO = 4
_SWEEPS = 150


def few_kernels(kernels: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Factor kernels of sum 1 into weights and fewer kernels, all non-negative and of sum 1.

    Principal components would be as few, but their blends can be negative, which multiplicative
    solvers cannot bear. Returns the kernels, the weights and the largest relative error.
    """
    count = len(kernels)
    rows = kernels.reshape(count, -1)
    if (rows == rows[0]).all():
        return kernels[:1], np.ones((count, 1)), 0.0
    if count > _EXACT_UP_TO:
        gram = rows @ rows.T
        values, vectors = np.linalg.eigh(gram)
        # No factorisation has a smaller error than the principal components.
        left = np.cumsum(vectors**2 * values, axis=1)[:, ::-1] / gram.diagonal()[:, None]
        size = max(int(np.sum(left.mean(axis=0) > TOLERANCE**2)), 1)
        while size < 0.7 * count:
            basis, weights = _factored(rows, _extremes(gram, size))
            errors = np.linalg.norm(weights @ basis - rows, axis=1) / np.sqrt(gram.diagonal())
            if errors.max() <= TOLERANCE:
                return basis.reshape(-1, *kernels.shape[1:]), weights, float(errors.max())
            size += 1 + size // 6
    return kernels, np.eye(count), 0.0


def _extremes(gram: np.ndarray, size: int) -> list[int]:
    """Rows that span the rest best: the pivots of a Cholesky factorisation."""
    rest, chosen = gram.copy(), []
    for _ in range(size):
        chosen.append(pivot := int(rest.diagonal().argmax()))
        rest -= np.outer(rest[pivot], rest[pivot]) / max(rest[pivot, pivot], 1e-12 * gram.max())
    return chosen


def _factored(rows: np.ndarray, start: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """Hierarchical alternating least squares, from some of the rows."""
    basis = rows[start]
    weights = np.maximum(np.linalg.lstsq(basis @ basis.T, basis @ rows.T)[0], 0)
    for _ in range(int(np.clip(2e8 // rows.size, 10, _SWEEPS))):
        for factor, other, data, repeats in (
            (weights, basis, rows.T, 8),
            (basis, weights, rows, 2),
        ):
            gram, target = other @ other.T, other @ data
            for k in list(range(len(start))) * repeats:
                step = (target[k] - gram[k] @ factor) / max(gram[k, k], 1e-300)
                factor[k] = np.maximum(factor[k] + step, 0)
    sums = basis.sum(axis=1)
    shares = (weights.T * sums)[:, sums > 0]
    return basis[sums > 0] / sums[sums > 0, None], shares / shares.sum(axis=1, keepdims=True)
