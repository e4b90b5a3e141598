"""A back-calculation in one compiled call: the choice of smoothing, the fit and its Wald limits."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxhiv.inference.options import Interval, Uncertainty
from jaxhiv.inference.smoothing import Search, Smoothed, fit_smoothed
from jaxhiv.models.backcalc.model import QUANTITIES, BackCalculation, CaseSeries
from jaxhiv.programs import jit
from jaxhiv.runtime import require_float64

Curves = dict[str, Interval]
# The value, standard error, lower and upper limit of each quantity.
Limits = Float[Array | np.ndarray, "quantity 4 period"]

# Among the quantities, `cumulative` and `living` follow `infections`.
_SUMS = slice(1, 3)
_MOST_PERIODS_REACHED = 100
# The standard deviation given to a direction that the counts and the prior both leave free.
_FREE_DEVIATION = 3e4
_LOG_OF_UNBOUNDED = 150.0


class InfectionFit(NamedTuple):
    """`curves` holds `infections`, `cumulative`, `living`, `deaths` and `cases` by period."""

    curves: Curves
    converged: bool
    smoothing: float
    degrees_of_freedom: float
    aic: float


def fit_infections(
    model: BackCalculation,
    data: CaseSeries,
    *,
    smoothing: str | float = "marginal",
    level: float = 0.95,
) -> InfectionFit:
    """The numbers of `backcalc` with Wald intervals, without its tables, checks and warnings.

    `smoothing` is "marginal", "aic" or a weight. Without an optimum the curves are NaN.
    """
    require_float64()
    search = Search.of(smoothing, *model.smoothing_range())
    reach = np.asarray(Uncertainty("wald", level).z_score)
    smoothed, limits = estimate((search, reach), (model, data))
    converged = bool(np.asarray(smoothed.fit.status) == 0)
    freedom, log_likelihood = float(smoothed.degrees_of_freedom), float(smoothed.fit.log_likelihood)
    curves = as_curves(np.where(converged, limits, np.nan))
    aic = 2 * (freedom - log_likelihood)
    return InfectionFit(curves, converged, float(smoothed.weight), freedom, aic)


def as_curves(limits: Limits) -> Curves:
    """The intervals by name."""
    return {name: Interval(*own) for name, own in zip(QUANTITIES, np.asarray(limits), strict=True)}


@jit
def estimate(
    choices: tuple[Search, ArrayLike], pair: tuple[BackCalculation, CaseSeries]
) -> tuple[Smoothed, Limits]:
    """The stripped fit, and limits as many standard errors out as stands beside the search."""
    (search, reach), (model, data) = choices, pair
    smoothed = fit_smoothed(model.tabulated(data), data, search, smoothed="components")
    model, spread = smoothed.fit.model, smoothed.fit.spread()
    components = smoothed.fit.space.slices()["components"]
    root = model.basis @ (spread.root + _FREE_DEVIATION * spread.flat)[components]
    rates = jnp.exp(model.basis @ model.components)

    def quantities(rates: Float[Array, " past"]) -> Float[Array, "quantity period"]:
        return jnp.stack(list(model.derived_from_rates(data, rates).values()))

    values, linear = jax.linearize(quantities, rates)
    slopes = jax.vmap(linear, 1, 2)(rates[:, None] * root)
    errors = jnp.linalg.norm(slopes, axis=2)
    reaches = jnp.minimum(reach * jnp.where(values > 0, errors / values, 0), _LOG_OF_UNBOUNDED)
    limits = values * jnp.exp(jnp.stack([-reaches, reaches]))

    periods = values.shape[1]
    spaced = np.linspace(0, periods - 1, min(periods, _MOST_PERIODS_REACHED)).round().astype(int)
    reached = np.s_[: _SUMS.stop, np.union1d(spaced, len(rates) - 1)]
    curves = _limiting_rates(rates, root * reach, slopes[reached], reaches[reached])
    sums = jax.vmap(quantities)(curves)[:, _SUMS]
    limits = limits.at[:, _SUMS].set(jnp.stack([sums.min(axis=0), sums.max(axis=0)]))
    limits = jnp.where(limits > np.exp(_LOG_OF_UNBOUNDED / 2), jnp.inf, limits)
    return smoothed.stripped(), jnp.stack([values, errors, *limits], axis=1)


def _limiting_rates(
    rates: Float[Array, " past"],
    root: Float[Array, "past free"],
    slopes: Float[Array, "quantity period free"],
    reaches: Float[Array, "quantity period"],
) -> Float[Array, "curve past"]:
    """The most likely curves of infection on which each quantity reaches its log-scale limits.

    Limits from separate standard errors can fall where a sum can only rise, or ask for negative
    infections. The extremes over one set of whole curves keep every order that curves keep.
    """
    directions = slopes / (jnp.linalg.norm(slopes, axis=2, keepdims=True) + 1e-300)
    moves = jnp.array([-1.0, 1.0])[:, None, None, None] * (directions @ root.T)
    # One period's infections move on the log scale. A sum is linear in the rates, so for it they
    # move in a straight line, as far as takes it to its limit, and stop at 0.
    single = jnp.exp(jnp.minimum(moves[:, 0], _LOG_OF_UNBOUNDED))
    signed = jnp.stack([-reaches, reaches])[:, _SUMS, :, None]
    stretch = jnp.where(signed == 0, 1, jnp.expm1(signed) / signed)
    summed = jnp.clip(1 + stretch * moves[:, _SUMS], 0, single.max(axis=(0, 1)))
    factors = [jnp.ones(len(rates)), *(each.reshape(-1, len(rates)) for each in (single, summed))]
    return rates * jnp.vstack(factors)
