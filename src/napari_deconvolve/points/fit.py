"""Fitting flux, position and width of sources by Gauss–Newton steps.

Each source is fitted in its own window, over a quadratic background of its own, to the data less
all other sources. Neighbours that overlap much take their steps from one sparse system.
"""

from collections.abc import Generator
from itertools import combinations_with_replacement

import numpy as np
import scipy

from .catalogue import Catalogue
from .field import Field
from .profile import batches, outer, scatter

_MOST_STEPS = 10
_COUPLED = 1.5  # widths of the PSF, within which sources take their steps together
_SETTLED = 0.3  # a step of this many standard errors ends a source's fit

# The dilation's prior: its standard deviation about 1, and its bounds.
DILATION_SPREAD = 0.1
NARROWEST, WIDEST = 0.7, 1.45

# A pair is told from an elongated source from this separation on, in widths of the PSF.
CLOSEST = 0.45


def fit(field: Field, sources: Catalogue) -> Generator[None, None, None]:
    """Refit the stale sources in place, and keep the field's light up to date in their windows."""
    weights = 1 / (field.variance + field.model_error() ** 2)
    stale = sources.stale.copy()
    for multiple in np.unique(sources.window[stale])[::-1]:
        members = np.flatnonzero(stale & (sources.window == multiple))
        members = members[_neighbourly_order(sources.position[members] / field.profile.widths)]
        radius = field.profile.window(multiple)
        for rows in batches(len(members), radius):
            batch = _Batch(field, weights, sources[members[rows]], radius)
            for _ in range(_MOST_STEPS):
                yield
                if not batch.step():
                    break
            sources[members[rows]] = batch.judged()


def close_pairs(position: np.ndarray, distance: float) -> np.ndarray:
    """Return the indices of all pairs within a distance, a row each, in a fixed order."""
    pairs = scipy.spatial.KDTree(position).query_pairs(distance, output_type="ndarray")
    return pairs[np.lexsort(pairs.T)]


def _neighbourly_order(position: np.ndarray) -> np.ndarray:
    """Return an order in which the members of each coupled group follow each other."""
    first, second = close_pairs(position, _COUPLED).T
    links = scipy.sparse.coo_array((np.ones(len(first)), (first, second)), (len(position),) * 2)
    _, groups = scipy.sparse.csgraph.connected_components(links, directed=False)
    return np.lexsort((position[:, 0], groups))


def background_terms(radius: np.ndarray) -> np.ndarray:
    """Return the monomials up to the second degree in a flattened window, a row each."""
    axes = np.meshgrid(*(np.linspace(-1, 1, 2 * r + 1) for r in radius), indexing="ij")
    linear = [axis.ravel() for axis, r in zip(axes, radius, strict=True) if r > 1]
    squares = [a * b for a, b in combinations_with_replacement(linear, 2)]
    return np.array([np.ones(axes[0].size), *linear, *squares], np.float32)


def taper(radius: np.ndarray) -> np.ndarray:
    """Return weights that round off a flattened window's corners."""
    squared = outer([(np.arange(-r, r + 1)[None] / (r + 1)) ** 2 for r in radius], np.add)[0]
    return np.clip(3 * (1.2 - squared), 0, 1).astype(np.float32)


class _Batch:
    """Sources with windows of one size. The parameters are log flux, position and dilation."""

    def __init__(
        self, field: Field, weights: np.ndarray, sources: Catalogue, radius: np.ndarray
    ) -> None:
        self.field, self.sources, self.radius = field, sources, radius
        profile = self.profile = field.profile
        self.centre = profile.centre(sources.position)
        self.indices, self.inside = profile.boxes(self.centre, radius)
        self.data = field.data.take(self.indices)
        self.weights = weights.take(self.indices) * self.inside * taper(radius)
        self.background = background_terms(radius)
        self.active = np.arange(len(sources))
        self.slopes = self._slopes(self.active)
        self.ndim = len(radius)
        self.count = self.slopes.shape[1]
        self.home = sources.position.copy()
        pairs = close_pairs(sources.position / profile.widths, _COUPLED * sources.window[0])
        self.pairs = np.concatenate([pairs, pairs[:, ::-1]])
        # Weak priors on flux and position only damp the steps; that on the dilation also pulls.
        spreads = [30.0, *(0.7 * profile.widths), *[DILATION_SPREAD] * sources.dilation.shape[1]]
        self.prior = np.array(spreads) ** -2.0

    def step(self) -> bool:
        """Move the active sources; return whether any is still on its way."""
        rows, sources, count = self.active, self.sources, self.count
        design = self._design(rows, self.slopes[rows])
        weighted = design * self.weights[rows, None]
        covariance = _inverse(weighted @ design.swapaxes(1, 2), self.prior)[:, :count]
        pull = (weighted @ self._residual(rows)[..., None]).astype(float)
        widths = slice(1 + self.ndim, count)
        pull[:, widths, 0] -= self.prior[widths] * (sources.dilation[rows] - 1)
        steps = self._coupled((covariance @ pull)[..., 0], covariance, weighted)
        moved = self._move(steps)
        errors = np.sqrt(np.abs(np.diagonal(covariance, axis1=1, axis2=2)))
        moving = np.zeros(len(sources), bool)
        moving[rows] = (np.abs(moved) > _SETTLED * np.minimum(errors, 0.2)).any(axis=1)
        sources.stale[rows] = moving[rows]
        moving[self.pairs[moving[self.pairs[:, 0]], 1]] = True
        self.active = np.flatnonzero(moving)
        return bool(self.active.size)

    def judged(self) -> Catalogue:
        """Return the sources with their errors, and with what tells points from other peaks."""
        sources, ndim, count = self.sources, self.ndim, self.count
        rows = np.arange(len(sources))
        design = self._design(rows, self.slopes)
        residual = self._residual(rows)
        weighted = design * self.weights[:, None]
        normal = weighted @ design.swapaxes(1, 2)
        covariance = _inverse(normal, self.prior)
        fitted = (covariance @ (weighted @ residual[..., None]))[:, count:, 0]
        residual -= fitted.astype(np.float32) @ self.background
        image = self.slopes[:, 0]
        core = np.sqrt(np.abs(image)) * (self.weights > 0)
        misfit = np.sum(core * self.weights * residual**2, 1) / np.maximum(core.sum(1), 1e-30)
        misfit = np.sqrt(np.maximum(misfit, 1))

        noise = np.where(self.weights > 0, self.field.variance.take(self.indices), 0)
        estimator = (covariance[:, :1].astype(np.float32) @ weighted)[:, 0]
        sources.flux_error = sources.flux * np.sqrt(np.sum(estimator**2 * noise, axis=1))
        widths = np.arange(1 + ndim, count)
        sources.dilation_error = misfit[:, None] * np.sqrt(np.abs(covariance[:, widths, widths]))
        known = self.prior.copy()
        known[widths] = 1e12
        sources.significance = 1 / (misfit * np.sqrt(np.abs(_inverse(normal, known)[:, 0, 0])))
        top = image.argmax(axis=1)
        own = image[rows, top]
        others = self.field.light.take(self.indices[rows, top]) - own
        sources.prominence = own / np.maximum(others, 1e-3 * own + 1e-30)
        sources.elongation[:] = 0
        strong = np.flatnonzero((sources.flux > 12 * sources.flux_error) & ~sources.saturated)
        if strong.size and (self.radius[self.profile.free] > 1).all():
            sources.elongation[strong] = self._elongation(strong, residual[strong])
        return sources

    def _slopes(self, rows: np.ndarray) -> np.ndarray:
        """Return the derivatives of each source's image; the first is that image itself."""
        part = self.sources[rows]
        stamps = self.profile.stamps(
            part.position, part.dilation, self.centre[rows], self.radius, slopes=True
        )
        stamps *= (self.inside[rows] * part.flux[:, None].astype(np.float32))[:, None]
        return stamps

    def _design(self, rows: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        shared = np.broadcast_to(self.background, (len(rows), *self.background.shape))
        return np.concatenate([slopes, shared], axis=1)

    def _residual(self, rows: np.ndarray) -> np.ndarray:
        """Return data less light, less its mean so that a high level costs no precision."""
        residual, weights = (
            self.data[rows] - self.field.light.take(self.indices[rows]),
            self.weights[rows],
        )
        level = np.sum(residual * weights, axis=1) / np.maximum(weights.sum(axis=1), 1e-30)
        return residual - level[:, None]

    def _coupled(
        self, alone: np.ndarray, covariance: np.ndarray, weighted: np.ndarray
    ) -> np.ndarray:
        """Correct each step for those of the close neighbours."""
        rank = np.full(len(self.sources), -1)
        rank[self.active] = np.arange(len(self.active))
        own, other = self.pairs[(rank[self.pairs] >= 0).all(axis=1)].T
        if not own.size:
            return alone
        count, sides = self.count, 2 * self.radius + 1
        shift = self.centre[own] - self.centre[other]
        places = [shift[:, axis, None] + np.arange(side) for axis, side in enumerate(sides)]
        strides = np.cumprod([1, *sides[:0:-1]])[::-1]
        there = outer([p * stride for p, stride in zip(places, strides, strict=True)], np.add)
        shared = outer(
            [(p >= 0) & (p < n) for p, n in zip(places, sides, strict=True)], np.logical_and
        )
        pixels = self.slopes.shape[2]
        table = np.concatenate(
            [self.slopes.swapaxes(1, 2).reshape(-1, count), np.zeros((1, count), "f4")]
        )
        seen = table.take(np.where(shared, there + other[:, None] * pixels, -1), axis=0)
        blocks = (covariance.astype(np.float32) @ weighted)[rank[own]] @ seen

        involved, ends = np.unique(rank[[own, other]], return_inverse=True)
        first, second = ends.reshape(2, -1, 1, 1) * count
        inner = np.arange(count)
        at = np.broadcast_arrays(first + inner[:, None], second + inner)
        size = len(involved) * count
        system = scipy.sparse.csc_array(
            (blocks.ravel(), (at[0].ravel(), at[1].ravel())), (size, size), float
        )
        system = system + 1.02 * scipy.sparse.eye_array(size, format="csc")
        steps = alone.copy()
        try:
            together = scipy.sparse.linalg.splu(system).solve(alone[involved].ravel())
        except RuntimeError:  # Singular: two sources coincide.
            together = 0.5 * alone[involved]
        steps[involved] = together.reshape(-1, count)
        return steps

    def _move(self, steps: np.ndarray) -> np.ndarray:
        """Take the steps as far as they can be trusted, and return what was taken."""
        rows, sources, profile, ndim = self.active, self.sources, self.profile, self.ndim
        steps = np.nan_to_num(steps)
        limits = np.array([np.inf, *(0.25 * profile.widths), *[0.12] * (self.count - ndim - 1)])
        steps[:, 1:] /= np.maximum(np.abs(steps / limits).max(axis=1, keepdims=True), 1)
        growth = steps[:, 0].clip(-0.6, 1.5)
        position, dilation = sources.position[rows], sources.dilation[rows]
        leash = np.maximum(0.7 * profile.widths, 1)
        beyond = 0.5 + 0.7 * profile.widths
        there = (position + steps[:, 1 : 1 + ndim]).clip(
            self.home[rows] - leash, self.home[rows] + leash
        )
        there = (there + profile.offset).clip(-beyond, np.array(self.field.data.shape) - 1 + beyond)
        sources.flux[rows] *= 1 + growth
        sources.position[rows] = np.where(profile.free, there - profile.offset, position)
        sources.dilation[rows] = (dilation + steps[:, 1 + ndim :]).clip(NARROWEST, WIDEST)
        slopes = self._slopes(rows)
        scatter(self.field.light, self.indices[rows], slopes[:, 0] - self.slopes[rows, 0])
        self.slopes[rows] = slopes
        return np.column_stack(
            [growth, sources.position[rows] - position, sources.dilation[rows] - dilation]
        )

    def _elongation(self, rows: np.ndarray, residual: np.ndarray) -> np.ndarray:
        """Return half the offset of the pair that each source is, or zero if it is none.

        A source of covariance C, in units of the PSF's width, adds ½ΣCᵢⱼ∂ᵢ∂ⱼP to a point's image.
        A pair has one large eigenvalue, the square of half its offset, and no other.
        """
        profile, ndim = self.profile, self.ndim
        axes = np.flatnonzero(profile.free)
        part, widths = self.sources[rows], profile.widths
        second = {}
        for i in axes:
            nudge = 0.25 * (np.arange(ndim) == i)
            ahead, behind = (
                profile.stamps(
                    part.position + s, part.dilation, self.centre[rows], self.radius, slopes=True
                )
                for s in (nudge, -nudge)
            )
            for j in axes[axes >= i]:
                scale = part.flux[:, None] * widths[i] * widths[j] * (1 if i == j else 2)
                second[i, j] = (ahead[:, 1 + j] - behind[:, 1 + j]) * scale.astype(np.float32)
        terms = np.concatenate([np.stack([*second.values()], 1), self.slopes[rows, : 1 + ndim]], 1)
        design = self._design(rows, terms)
        weighted = design * self.weights[rows, None]
        covariance = _inverse(weighted @ design.swapaxes(1, 2), np.ones(terms.shape[1]))
        moments = (covariance @ (weighted @ residual[..., None]))[..., 0]
        spread = np.zeros((len(rows), ndim, ndim))
        for k, (i, j) in enumerate(second):
            spread[:, i, j] = spread[:, j, i] = moments[:, k]
        spread[:, axes, axes] += (part.dilation[:, profile.dilated[axes]] ** 2 - 1) / 2.355**2
        values, vectors = np.linalg.eigh(spread)
        across = values[:, -2] if len(axes) > 1 else np.zeros(len(rows))
        excess = values[:, -1] - across
        error = np.sqrt(np.abs(np.diagonal(covariance, axis1=1, axis2=2))[:, : len(second)].max(1))
        pair = (excess > (CLOSEST / 2) ** 2) & (excess > 4 * error) & (across < 0.4 * excess)
        return vectors[:, :, -1] * widths * np.sqrt(np.where(pair, excess, 0).clip(0, 0.3))[:, None]


def _inverse(normal: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """Invert normal matrices, with a prior on the first parameters and a ridge on all."""
    normal = normal.astype(float)
    diagonal = np.einsum("nii->ni", normal)
    diagonal *= 1 + 1e-5
    diagonal[:, : len(prior)] += prior
    diagonal += 1e-30
    return np.linalg.inv(normal)
