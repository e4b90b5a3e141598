"""The normal distribution nearest to the posterior, by NumPyro's variational inference (SVI)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float
from numpyro.infer import SVI, Trace_ELBO
from scipy.special import logsumexp

from jaxhiv import progress
from jaxhiv.inference.bayes.pareto import smooth
from jaxhiv.inference.bayes.target import Point, Setting, Target
from jaxhiv.numerics.compiler.sharding import map_sharded
from jaxhiv.parameters import Scalar
from jaxhiv.programs import jit

_STEPS = 4000
_LEARNING_RATE = 0.02
# A short start keeps the first draws where the likelihood is finite.
_FIRST_SCALE = 0.3
# The diagnostics use at least this many draws.
_LEAST_JUDGED = 4000


class Approximation(NamedTuple):
    """Independent draws, and two measures of their importance ratios to the posterior.

    `gap` estimates the Kullback-Leibler divergence: 0 for a perfect fit, 0.5 for one that is off
    by a standard deviation. `pareto_k` is their tail index.
    """

    points: Float[np.ndarray, "draw moving"]
    gap: float
    pareto_k: float


def approximate(setting: Setting, draws: int, seed: int) -> Approximation:
    """Maximise the evidence lower bound over normal distributions of any covariance."""
    target, start, root = setting.target, setting.start, setting.root
    with progress.task("Fitting the variational approximation"):
        centre, factor = jax.device_get(_optimise(target, start, root, np.uint32(seed)))
        noise = np.random.default_rng(seed).normal(size=(max(draws, _LEAST_JUDGED), len(start)))
        points = start + (centre + noise @ factor.T) @ root.T
        log_densities = np.asarray(map_sharded(Target.log_density, target, points, chunk=8))
    # Up to a constant, the log of the posterior's density over the approximation's.
    log_ratios = log_densities + (noise**2).sum(axis=1) / 2
    if not np.isfinite(log_ratios).all():
        return Approximation(points[:draws], np.inf, np.inf)
    # log mean(ratio) - mean(log ratio): the log evidence less its lower bound.
    gap = logsumexp(log_ratios - log_ratios.mean()) - np.log(len(log_ratios))
    return Approximation(points[:draws], float(gap), smooth(log_ratios).pareto_k)


@jit
def _optimise(
    target: Target, start: np.ndarray, root: np.ndarray, seed: np.uint32
) -> tuple[Point, Array]:
    """The mean and the Cholesky factor of the approximation, in whitened coordinates."""
    size = start.size

    def model() -> None:
        white = numpyro.sample("white", dist.ImproperUniform(dist.constraints.real, (), (size,)))
        numpyro.factor("posterior", target.log_density(start + root @ white))

    def guide() -> None:
        centre = numpyro.param("centre", jnp.zeros(size))
        log_scales = numpyro.param("log_scales", jnp.full(size, np.log(_FIRST_SCALE)))
        factor = _cholesky_factor(
            log_scales, numpyro.param("off_diagonal", jnp.zeros((size, size)))
        )
        numpyro.sample("white", dist.MultivariateNormal(centre, scale_tril=factor))

    def rate(step: Array) -> Scalar:
        """A cosine decay to 0."""
        return _LEARNING_RATE * (1 + jnp.cos(np.pi * step / _STEPS)) / 2

    fitter = SVI(model, guide, numpyro.optim.ClippedAdam(rate), Trace_ELBO())

    def advance(state: Any, _: None) -> tuple[Any, dict[str, Array]]:
        return fitter.stable_update(state)[0], {}

    with numpyro.validation_enabled(False):
        state = jax.lax.scan(advance, fitter.init(jax.random.key(seed)), length=_STEPS)[0]
    fitted = fitter.get_params(state)
    return fitted["centre"], _cholesky_factor(fitted["log_scales"], fitted["off_diagonal"])


def _cholesky_factor(log_scales: Point, off_diagonal: Float[Array, "moving moving"]) -> Array:
    """A Cholesky factor. Its many small elements move slowly, so that their noise stays small."""
    size = len(off_diagonal)
    return jnp.exp(log_scales)[:, None] * (
        jnp.eye(size) + jnp.tril(off_diagonal, -1) / np.sqrt(size)
    )
