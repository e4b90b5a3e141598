"""The time from infection to diagnosis, with each year's diagnosis rates held fixed.

The general phase-type quantile bisects a matrix exponential, which is too slow to repeat for every
year of every replicate.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhiv.programs import jit

QUARTILES = (0.25, 0.5, 0.75)
# Steps from an hour to 128 years, each twice the last, and the fastest rate that they resolve.
_STEPS = 2.0 ** np.arange(-13, 8)
_FASTEST = 1e3


class TimeToDiagnosis(NamedTuple):
    """`mean` is the ECDC tool's: those who die undiagnosed add only their primary infection."""

    mean: Float[Array, " year"]
    mean_if_diagnosed: Float[Array, " year"]
    quartiles: Float[Array, "quartile year"]


def time_to_diagnosis(
    primary_rate: Float[Array, ""],
    shares: Float[Array, " stage"],
    progression: Float[Array, " stage"],
    diagnosis: Float[Array, "stage year"],
) -> TimeToDiagnosis:
    """Means and quartiles. Quartiles are of everyone infected, and infinite if never reached.

    For stage k, with progression rate q, diagnosis rate d and l = q + d, let r be the chance of
    reaching it undiagnosed, and y the mean of (time in stages by its end, or 0 if not reached):

        r_k = shares_k + r_(k-1) q_(k-1) / l_(k-1)
        y_k = y_(k-1) q_(k-1) / l_(k-1) + r_k / l_k

    The chance of ever being diagnosed is the sum of r d / l, and the mean is 1 / primary_rate plus
    the sum of y d / l.
    """
    leaving = progression[:, None] + diagnosis

    def pass_through(carried: tuple[Array, Array], stage: tuple[Array, ...]) -> tuple[tuple, tuple]:
        share, onward, diagnosing, leaving = stage
        arriving, years_before = carried
        reaching = arriving + share
        years = years_before + reaching / leaving
        moving, diagnosed = onward / leaving, diagnosing / leaving
        return (reaching * moving, years * moving), (reaching * diagnosed, years * diagnosed)

    nobody = jnp.zeros_like(leaving[0])
    stages = (shares, progression, diagnosis, leaving)
    _, by_stage = jax.lax.scan(pass_through, (nobody, nobody), stages)
    ever_diagnosed, years = (part.sum(0) for part in by_stage)

    quartiles = _quartiles(_generator(primary_rate, shares, progression, diagnosis))
    reached = np.array(QUARTILES)[:, None] < ever_diagnosed
    return TimeToDiagnosis(
        mean=1 / primary_rate + years,
        mean_if_diagnosed=1 / primary_rate + years / ever_diagnosed,
        quartiles=jnp.where(reached, quartiles, jnp.inf),
    )


def diagnosed_by_year(
    primary_rate: Float[Array, ""],
    shares: Float[Array, " stage"],
    progression: Float[Array, " stage"],
    diagnosis: Float[np.ndarray, "stage year"],
    longest: int,
) -> Float[np.ndarray, "wait year"]:
    """The chance of diagnosis in each of the first years after infection. Not traceable."""
    from scipy.linalg import expm

    generator = np.asarray(jit(_generator)(primary_rate, shares, progression, diagnosis))
    times = np.arange(longest + 1)[:, None, None, None]
    return np.diff(expm(times * np.moveaxis(generator, -1, 0))[..., 0, -1], axis=0)


def _generator(
    primary_rate: Float[Array, ""],
    shares: Float[Array, " stage"],
    progression: Float[Array, " stage"],
    diagnosis: Float[Array | np.ndarray, "stage year"],
) -> Float[Array, "state state year"]:
    """Rates between primary infection, the stages and, last, having been diagnosed."""
    states = np.eye(len(shares) + 2, dtype=shares.dtype)
    primary, stage, diagnosed = states[0], states[1:-1], states[-1]
    next_stage = np.vstack([stage[1:], 0 * primary])
    untreated = primary_rate * jnp.outer(primary, shares @ stage - primary)
    untreated += (stage.T * progression) @ (next_stage - stage)
    diagnosing = np.einsum("ki,kj->ijk", stage, diagnosed - stage)
    return untreated[..., None] + diagnosing @ jnp.minimum(diagnosis, _FASTEST)


@jax.custom_jvp
def _quartiles(generator: Float[Array, "state state year"]) -> Float[Array, "quartile year"]:
    """The times at which the share diagnosed reaches each quartile, by bisection.

    With C(h) = exp(generator h) - I, scaling and squaring gives C(2 h) = 2 C(h) + C(h)^2 for each
    of `_STEPS`. From the longest to the shortest, a step is taken if it stays below the quartile.
    """
    steps = _STEPS.astype(generator.dtype)
    identity = np.eye(len(generator), dtype=generator.dtype)[..., None]
    scaled = generator * steps[0]
    # Keeping the identity apart saves the digits of short steps.
    _, changes = jax.lax.scan(
        lambda change, _: (2 * change + _product(change, change), change),
        scaled + _product(scaled, scaled) / 2,
        length=len(steps),
    )
    targets = np.array(QUARTILES, generator.dtype)[:, None]

    def advance(now: tuple[Array, Array], step: tuple) -> tuple[tuple, None]:
        time, state = now
        length, change = step
        moved = state + _product(state, change)
        below_quartile = moved[:, -1] < targets
        return (
            time + below_quartile * length,
            jnp.where(below_quartile[:, None], moved, state),
        ), None

    state = jnp.broadcast_to(identity[0], (len(QUARTILES), *generator.shape[1:]))
    start = (jnp.zeros_like(state[:, 0]), state)
    (time, state), _ = jax.lax.scan(advance, start, (steps, changes), reverse=True)
    # The last, linear step carries the derivatives.
    density = _product(state, generator)[:, -1]
    return time + (targets - state[:, -1]) / jnp.maximum(density, 1e-30)


@_quartiles.defjvp
def _quartile_slopes(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Years are independent, so one reverse pass for each quartile serves every parameter."""
    times, pull_back = jax.vjp(_quartiles.fun, *primals)
    cotangents = jnp.ones_like(times) * np.eye(len(times), dtype=times.dtype)[..., None]
    (slopes,) = jax.vmap(pull_back)(cotangents)
    return times, jnp.einsum("qijy,ijy->qy", slopes, *tangents)


def _product(rows: Float[Array, "row state year"], matrix: Array) -> Float[Array, "row state year"]:
    """A matrix product for each year, written out so that it vectorises along the years."""
    return sum((rows[:, k, None] * matrix[k] for k in range(len(matrix))), jnp.zeros(()))
