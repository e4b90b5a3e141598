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
# The limits of the sums are traced at no more than this many evenly spaced periods.
_MOST_TRACED_PERIODS = 100
# The standard deviation given to a direction that the counts and the prior both leave free.
_FREE_DEVIATION = 3e4
# A cap on half-widths on the log scale, which keeps exp finite. Limits near it count as infinite.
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
    z_score = np.asarray(Uncertainty("wald", level).z_score)
    smoothed, limits = estimate((search, z_score), (model, data))
    converged = bool(np.asarray(smoothed.fit.status) == 0)
    freedom = float(smoothed.degrees_of_freedom)
    log_likelihood = float(smoothed.fit.log_likelihood)
    curves = as_curves(np.where(converged, limits, np.nan))
    aic = 2 * (freedom - log_likelihood)
    return InfectionFit(curves, converged, float(smoothed.weight), freedom, aic)


def as_curves(limits: Limits) -> Curves:
    """The intervals by name."""
    return {
        name: Interval(*quantity_limits)
        for name, quantity_limits in zip(QUANTITIES, np.asarray(limits), strict=True)
    }


@jit
def estimate(
    choices: tuple[Search, ArrayLike], pair: tuple[BackCalculation, CaseSeries]
) -> tuple[Smoothed, Limits]:
    """The fit without its model's tables, and Wald limits on the log scale.

    `choices` holds the search for the smoothing weight, and the z-score of the limits. The limits
    of a quantity q are q exp(-z se / q) and q exp(z se / q), with its standard error by the delta
    method. Those of the sums are then taken from whole curves: see `_limiting_rates`.
    """
    search, z_score = choices
    model, data = pair
    smoothed = fit_smoothed(model.tabulated(data), data, search, smoothed="components")
    model = smoothed.fit.model
    spread = smoothed.fit.spread()
    components = smoothed.fit.space.slices()["components"]
    # The covariance of the log infection rates is root @ root.T.
    root = model.basis @ (spread.root + _FREE_DEVIATION * spread.flat)[components]
    rates = jnp.exp(model.basis @ model.components)

    def quantities(rates: Float[Array, " past"]) -> Float[Array, "quantity period"]:
        return jnp.stack(list(model.derived_from_rates(data, rates).values()))

    values, linearised = jax.linearize(quantities, rates)
    # Each quantity's change along each column of the root. Their norm is its standard error.
    gradients = jax.vmap(linearised, in_axes=1, out_axes=2)(rates[:, None] * root)
    standard_errors = jnp.linalg.norm(gradients, axis=2)
    log_half_widths = jnp.minimum(
        z_score * jnp.where(values > 0, standard_errors / values, 0), _LOG_OF_UNBOUNDED
    )
    limits = values * jnp.exp(jnp.stack([-log_half_widths, log_half_widths]))

    periods = values.shape[1]
    spaced = np.linspace(0, periods - 1, min(periods, _MOST_TRACED_PERIODS)).round().astype(int)
    traced = np.s_[: _SUMS.stop, np.union1d(spaced, len(rates) - 1)]
    curves = _limiting_rates(rates, root * z_score, gradients[traced], log_half_widths[traced])
    sums = jax.vmap(quantities)(curves)[:, _SUMS]
    limits = limits.at[:, _SUMS].set(jnp.stack([sums.min(axis=0), sums.max(axis=0)]))
    limits = jnp.where(limits > np.exp(_LOG_OF_UNBOUNDED / 2), jnp.inf, limits)
    return smoothed.stripped(), jnp.stack([values, standard_errors, *limits], axis=1)


def _limiting_rates(
    rates: Float[Array, " past"],
    root: Float[Array, "past free"],
    gradients: Float[Array, "quantity period free"],
    log_half_widths: Float[Array, "quantity period"],
) -> Float[Array, "curve past"]:
    """The most likely curves of infection on which each quantity reaches its log-scale limits.

    Limits from separate standard errors can make a cumulative count fall, or imply negative
    infections. Limits taken as the extremes over one set of whole curves cannot.

    For a quantity with gradient g, the most likely change in the log rates that moves it by z
    standard errors is z R g / |g|, where R is the covariance's root. `root` is z R.
    """
    directions = gradients / (jnp.linalg.norm(gradients, axis=2, keepdims=True) + 1e-300)
    log_changes = jnp.array([-1.0, 1.0])[:, None, None, None] * (directions @ root.T)
    # One period's infections move on the log scale. A sum is linear in the rates, so for it they
    # move in a straight line, as far as takes it to its limit, and stop at 0.
    period_factors = jnp.exp(jnp.minimum(log_changes[:, 0], _LOG_OF_UNBOUNDED))
    log_limits = jnp.stack([-log_half_widths, log_half_widths])[:, _SUMS, :, None]
    stretch = jnp.where(log_limits == 0, 1, jnp.expm1(log_limits) / log_limits)
    sum_factors = jnp.clip(1 + stretch * log_changes[:, _SUMS], 0, period_factors.max(axis=(0, 1)))
    factors = [
        jnp.ones(len(rates)),
        *(block.reshape(-1, len(rates)) for block in (period_factors, sum_factors)),
    ]
    return rates * jnp.vstack(factors)
