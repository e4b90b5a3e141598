"""Mixtures of multivariate Student distributions, fitted to weighted draws."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float
from scipy.special import gammaln, logsumexp, softmax

from jaxhiv.inference.bayes.pareto import Weights, effective_size

Points = Float[np.ndarray, "draw size"]

FREEDOM = 10.0
_ITERATIONS = 15
_WIDE_SHARE, _WIDENING = 0.1, 2.0


class StudentMixture(NamedTuple):
    """`roots` are Cholesky factors of the components' scale matrices."""

    shares: Float[np.ndarray, " component"]
    centres: Float[np.ndarray, "component size"]
    roots: Float[np.ndarray, "component size size"]

    @classmethod
    def standard(cls, size: int) -> Self:
        return cls(np.ones(1), np.zeros((1, size)), np.eye(size)[None])

    def sample(self, rng: np.random.Generator, count: int) -> Points:
        chosen = rng.choice(len(self.shares), count, p=self.shares)
        noise = rng.normal(size=(count, self.centres.shape[1]))
        noise /= np.sqrt(rng.chisquare(FREEDOM, (count, 1)) / FREEDOM)
        return self.centres[chosen] + np.einsum("nij,nj->ni", self.roots[chosen], noise)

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

    def with_wide_tails(self) -> "StudentMixture":
        """With a wider copy of each component, which bounds the weights where it falls short."""
        shares = np.outer([1 - _WIDE_SHARE, _WIDE_SHARE], self.shares).ravel()
        roots = np.concatenate([self.roots, _WIDENING * self.roots])
        return StudentMixture(shares, np.tile(self.centres, (2, 1)), roots)


def fit_mixture(
    points: Points, weights: Weights, components: int, rng: np.random.Generator
) -> StudentMixture:
    """Expectation maximisation, with each component's covariance as its scale matrix.

    That leaves the tails wider than the draws'. Each covariance is drawn towards that of all the
    draws, the more so the fewer effective draws it rests on.
    """
    size, weights = points.shape[1], weights / weights.sum()
    overall = _moments(points, weights)[1] + 1e-10 * np.eye(size)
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
    return mean, (weights * (points - mean).T) @ (points - mean)
