"""Proposals fitted to weighted draws: Student mixtures, in coordinates that straighten them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import gammaln, logsumexp, softmax

from jaxhiv.inference.bayes.bends import Bend, Logs, Points, fit_bends
from jaxhiv.inference.bayes.pareto import Weights, effective_size

FREEDOM = 10.0
_ITERATIONS, _MOST_COMPONENTS, _MOST_FITTED = 15, 8, 6000
_WIDE_SHARE, _WIDENING = 0.05, 2.0
_STRETCHED_SHARE, _STRETCH = 0.15, 2.5


class StudentMixture(NamedTuple):
    """`roots` are Cholesky factors of the components' scale matrices."""

    shares: Float[np.ndarray, " component"]
    centres: Float[np.ndarray, "component size"]
    roots: Float[np.ndarray, "component size size"]

    def sample(self, rng: np.random.Generator, count: int) -> Points:
        chosen = rng.choice(len(self.shares), count, p=self.shares)
        noise = rng.normal(size=(count, self.centres.shape[1]))
        noise /= np.sqrt(rng.chisquare(FREEDOM, (count, 1)) / FREEDOM)
        return self.centres[chosen] + np.einsum("nij,nj->ni", self.roots[chosen], noise)

    def near(
        self, points: Points, strides: Float[np.ndarray, " draw"], rng: np.random.Generator
    ) -> Points:
        """A reversible move from each point. A stride of 0 stays, and 1 redraws its component."""
        chosen = choose(softmax(self.log_terms(points), axis=0).T, rng)
        offsets, roots = points - self.centres[chosen], self.roots[chosen]
        distances = np.sum(np.linalg.solve(roots, offsets[..., None]) ** 2, axis=(1, 2))
        # A Student distribution is a normal one with a random variance, drawn here given the point.
        variances = (FREEDOM + distances) / rng.chisquare(FREEDOM + points.shape[1], len(points))
        noise = np.einsum("nij,nj->ni", roots, rng.normal(size=points.shape))
        moves = np.sqrt(1 - strides**2) * offsets.T + strides * np.sqrt(variances) * noise.T
        return self.centres[chosen] + moves.T

    def log_density(self, points: Points) -> Float[np.ndarray, " draw"]:
        return logsumexp(self.log_terms(points), axis=0)

    def log_terms(self, points: Points) -> Float[np.ndarray, "component draw"]:
        """The log of each component's share times its density."""
        size = points.shape[1]
        white = (points - self.centres[:, None]) @ np.linalg.inv(self.roots).swapaxes(1, 2)
        constant = gammaln((FREEDOM + size) / 2) - gammaln(FREEDOM / 2)
        constant -= size / 2 * np.log(FREEDOM * np.pi)
        volumes = np.log(np.diagonal(self.roots, axis1=1, axis2=2)).sum(axis=1)
        distances = np.einsum("cni,cni->cn", white, white)
        heights = np.log(self.shares) + constant - volumes
        return heights[:, None] - (FREEDOM + size) / 2 * np.log1p(distances / FREEDOM)

    def with_wide_tails(self, points: Points, weights: Weights) -> "StudentMixture":
        """With components as wide as all the draws: one wider still, and one along each coordinate.

        They bound the weights where the fit falls short. A draw that is far out in every direction
        seldom has any density, so most go far in one alone.
        """
        (centre, covariance), size = _moments(points, weights), points.shape[1]
        along = covariance / np.sqrt(np.diag(covariance))[:, None]
        stretched = covariance + (_STRETCH**2 - 1) * along[:, :, None] * along[:, None]
        roots = np.linalg.cholesky([_WIDENING**2 * covariance, *stretched])
        shares = np.append(_WIDE_SHARE, np.full(size, _STRETCHED_SHARE / size))
        return StudentMixture(
            np.append((1 - shares.sum()) * self.shares, shares),
            np.vstack([self.centres, np.tile(centre, (size + 1, 1))]),
            np.concatenate([self.roots, roots]),
        )


class Proposal(NamedTuple):
    """A mixture in the coordinates that the `bends` give, one after the other."""

    mixture: StudentMixture
    bends: Sequence[Bend] = ()

    @classmethod
    def around_zero(cls, root: Float[np.ndarray, "size size"]) -> "Proposal":
        """One component, of scale matrix `root @ root.T`."""
        lower = np.linalg.qr(root.T).R.T
        lower = lower * np.sign(np.diag(lower))
        return cls(StudentMixture(np.ones(1), np.zeros((1, len(root))), lower[None]))

    @classmethod
    def fitted(
        cls, points: Points, weights: Weights, effective: float, rng: np.random.Generator
    ) -> "Proposal":
        """With wide tails, and as many bends and components as `effective` draws can support."""
        components = int(np.clip(effective // (10 + 4 * points.shape[1]), 1, _MOST_COMPONENTS))
        repeats = np.bincount(resample(weights, _MOST_FITTED, rng), minlength=len(weights))
        points, weights = points[repeats > 0], repeats[repeats > 0] / _MOST_FITTED
        bends, straight = fit_bends(points, weights, min(effective, _MOST_FITTED))
        mixture = _fit_mixture(straight, weights, components, rng)
        return cls(mixture.with_wide_tails(straight, weights), bends)

    def sample(self, rng: np.random.Generator, count: int) -> Points:
        return self._restored(self.mixture.sample(rng, count))

    def near(self, points: Points, strides: Logs, rng: np.random.Generator) -> Points:
        return self._restored(self.mixture.near(self._straightened(points)[0], strides, rng))

    def log_density(self, points: Points) -> Logs:
        straight, log_jacobian = self._straightened(points)
        return self.mixture.log_density(straight) + log_jacobian

    def _straightened(self, points: Points) -> tuple[Points, Logs]:
        total = np.zeros(len(points))
        for bend in self.bends:
            points, log_jacobian = bend.straightened(points)
            total += log_jacobian
        return points, total

    def _restored(self, points: Points) -> Points:
        for bend in reversed(self.bends):
            points = bend.restored(points)
        return points


def resample(weights: Weights, count: int, rng: np.random.Generator) -> Int[np.ndarray, " count"]:
    """Systematic resampling, which repeats each draw as nearly as can be in proportion."""
    cumulative = np.cumsum(weights)
    return np.searchsorted(cumulative, (np.arange(count) + rng.random()) / count * cumulative[-1])


def choose(
    chances: Float[np.ndarray, "row option"], rng: np.random.Generator
) -> Int[np.ndarray, " row"]:
    """One option in each row."""
    return (chances.cumsum(axis=1)[:, :-1] < rng.random((len(chances), 1))).sum(axis=1)


def _fit_mixture(
    points: Points, weights: Weights, components: int, rng: np.random.Generator
) -> StudentMixture:
    """Expectation maximisation, with each component's covariance as its scale matrix.

    That leaves the tails wider than the draws'. Each covariance is drawn towards that of all the
    draws, the more so the fewer effective draws it rests on.
    """
    size, overall = points.shape[1], _moments(points, weights)[1]
    centres = points[rng.choice(len(points), components, replace=False, p=weights)]
    roots = np.repeat(np.linalg.cholesky(overall)[None], components, axis=0)
    mixture = StudentMixture(np.full(components, 1 / components), centres, roots)
    for _ in range(_ITERATIONS if components > 1 else 1):
        owned = softmax(mixture.log_terms(points), axis=0) * weights
        owned = owned[owned.sum(axis=1) > 1e-3]
        centres, roots = np.empty((len(owned), size)), np.empty((len(owned), size, size))
        for place, own in enumerate(owned):
            centres[place], covariance = _moments(points, own / own.sum())
            trust = effective_size(own) / (effective_size(own) + size / 2)
            roots[place] = np.linalg.cholesky(trust * covariance + (1 - trust) * overall)
        mixture = StudentMixture(owned.sum(axis=1) / owned.sum(), centres, roots)
    return mixture


def _moments(points: Points, weights: Weights) -> tuple[np.ndarray, np.ndarray]:
    mean = weights @ points
    covariance = (weights * (points - mean).T) @ (points - mean)
    return mean, covariance + np.diag(1e-12 * np.diag(covariance) + 1e-100)
