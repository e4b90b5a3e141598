"""Proposals fitted to weighted draws: Student mixtures, in coordinates that straighten them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import gammaln, logsumexp, softmax

from jaxhiv.inference.bayes.bends import Bend, Logs, Points, fit_bends
from jaxhiv.inference.bayes.pareto import Weights, effective_size

# The degrees of freedom of every component.
FREEDOM = 10.0
_EM_ITERATIONS = 15
_MOST_COMPONENTS = 8
# A mixture is fitted to a resample of this many draws.
_MOST_FITTED = 6000
# A component with less of the weight is dropped.
_LEAST_SHARE = 1e-3
# The share and the relative SD of the component that is wider in every direction.
_WIDE_SHARE, _WIDENING = 0.05, 2.0
# The same for the components that are stretched along one coordinate, which divide that share.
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
        """A Crank-Nicolson move from each point, which is reversible with respect to the mixture.

        About the centre of a component, x' = sqrt(1 - stride**2) x + stride * noise. A stride of 0
        stays, and 1 redraws from that component.
        """
        chosen = choose(softmax(self.log_terms(points), axis=0).T, rng)
        offsets, roots = points - self.centres[chosen], self.roots[chosen]
        mahalanobis = np.sum(np.linalg.solve(roots, offsets[..., None]) ** 2, axis=(1, 2))
        # A Student distribution is a normal one with a random variance, drawn here given the point.
        variances = (FREEDOM + mahalanobis) / rng.chisquare(FREEDOM + points.shape[1], len(points))
        noise = np.einsum("nij,nj->ni", roots, rng.normal(size=points.shape))
        moves = np.sqrt(1 - strides**2) * offsets.T + strides * np.sqrt(variances) * noise.T
        return self.centres[chosen] + moves.T

    def log_density(self, points: Points) -> Float[np.ndarray, " draw"]:
        return logsumexp(self.log_terms(points), axis=0)

    def log_terms(self, points: Points) -> Float[np.ndarray, "component draw"]:
        """The log of each component's share times its density."""
        size = points.shape[1]
        whitened = (points - self.centres[:, None]) @ np.linalg.inv(self.roots).swapaxes(1, 2)
        log_constant = gammaln((FREEDOM + size) / 2) - gammaln(FREEDOM / 2)
        log_constant -= size / 2 * np.log(FREEDOM * np.pi)
        log_determinants = np.log(np.diagonal(self.roots, axis1=1, axis2=2)).sum(axis=1)
        mahalanobis = np.einsum("cni,cni->cn", whitened, whitened)
        log_peaks = np.log(self.shares) + log_constant - log_determinants
        return log_peaks[:, None] - (FREEDOM + size) / 2 * np.log1p(mahalanobis / FREEDOM)

    def with_wide_tails(self, points: Points, weights: Weights) -> "StudentMixture":
        """With components as wide as all the draws: one wider still, and one along each coordinate.

        They bound the weights where the fit is too narrow (a defensive mixture: Hesterberg 1995).
        A draw that is far out in every direction seldom has any density, so most go far in one.
        """
        size = points.shape[1]
        centre, covariance = _moments(points, weights)
        # Row i is the regression of all coordinates on one SD of coordinate i.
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
        draws_per_component = 10 + 4 * points.shape[1]
        components = int(np.clip(effective // draws_per_component, 1, _MOST_COMPONENTS))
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
    """The indices of a systematic resample, which repeats each draw in proportion to its weight."""
    cumulative = np.cumsum(weights)
    return np.searchsorted(cumulative, (np.arange(count) + rng.random()) / count * cumulative[-1])


def choose(
    chances: Float[np.ndarray, "row option"], rng: np.random.Generator
) -> Int[np.ndarray, " row"]:
    """A categorical draw from each row of probabilities."""
    return (chances.cumsum(axis=1)[:, :-1] < rng.random((len(chances), 1))).sum(axis=1)


def _fit_mixture(
    points: Points, weights: Weights, components: int, rng: np.random.Generator
) -> StudentMixture:
    """Expectation maximisation (EM), with each component's covariance as its scale matrix.

    That leaves the tails wider than the draws'. Each covariance is shrunk towards that of all the
    draws, the more so the fewer effective draws it rests on.
    """
    size = points.shape[1]
    _, overall = _moments(points, weights)
    centres = points[rng.choice(len(points), components, replace=False, p=weights)]
    roots = np.repeat(np.linalg.cholesky(overall)[None], components, axis=0)
    mixture = StudentMixture(np.full(components, 1 / components), centres, roots)
    for _ in range(_EM_ITERATIONS if components > 1 else 1):
        responsibilities = softmax(mixture.log_terms(points), axis=0) * weights
        responsibilities = responsibilities[responsibilities.sum(axis=1) > _LEAST_SHARE]
        centres = np.empty((len(responsibilities), size))
        roots = np.empty((len(responsibilities), size, size))
        for component, memberships in enumerate(responsibilities):
            centres[component], covariance = _moments(points, memberships / memberships.sum())
            effective = effective_size(memberships)
            weight = effective / (effective + size / 2)
            roots[component] = np.linalg.cholesky(weight * covariance + (1 - weight) * overall)
        shares = responsibilities.sum(axis=1) / responsibilities.sum()
        mixture = StudentMixture(shares, centres, roots)
    return mixture


def _moments(points: Points, weights: Weights) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the covariance, with a ridge that keeps it positive definite."""
    mean = weights @ points
    covariance = (weights * (points - mean).T) @ (points - mean)
    return mean, covariance + np.diag(1e-12 * np.diag(covariance) + 1e-100)
