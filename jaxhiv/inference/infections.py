"""A back-calculation in one compiled call: the choice of smoothing, the fit and its errors."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import ndtri

from jaxhiv.inference.objective import value_and_jacobian
from jaxhiv.inference.options import Interval, Uncertainty
from jaxhiv.inference.smoothing import Search, Smoothed, fit_smoothed
from jaxhiv.models.backcalc.model import QUANTITIES, BackCalculation, CaseSeries
from jaxhiv.programs import jit
from jaxhiv.runtime import require_float64

Curves = dict[str, Interval]
Moments = Float[Array | np.ndarray, "2 quantity period"]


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
    options = Uncertainty("wald", level)
    found, moments = estimate(Search.of(smoothing, *model.smoothing_range()), (model, data))
    converged = np.asarray(found.fit.status) == 0
    freedom, log_likelihood = float(found.degrees_of_freedom), float(found.fit.log_likelihood)
    return InfectionFit(
        wald_curves(np.where(converged, moments, np.nan), options),
        bool(converged),
        float(found.weight),
        freedom,
        2 * (freedom - log_likelihood),
    )


@jit
def estimate(search: Search, pair: tuple[BackCalculation, CaseSeries]) -> tuple[Smoothed, Moments]:
    """The stripped fit, and each quantity's values and standard errors."""
    model, data = pair
    found = fit_smoothed(model.tabulated(data), data, search, smoothed="components")
    fit = found.fit

    def quantities(position: jax.Array) -> Float[Array, "quantity period"]:
        derived = fit.space.place(fit.model, position).derived(data)
        return jnp.stack([derived[name] for name in QUANTITIES])

    values, slopes = value_and_jacobian(quantities, fit.position)
    return found.stripped(), jnp.stack([values, fit.spread().standard_error(slopes)])


def wald_curves(moments: Moments, options: Uncertainty) -> Curves:
    """Limits that are symmetric on the log scale."""
    values, errors = np.asarray(moments)
    with np.errstate(all="ignore"):
        factors = np.exp(ndtri(options.tails[1]) * np.where(values > 0, errors / values, 0))
        parts = zip(values, errors, values / factors, values * factors, strict=True)
    return {name: Interval(*part) for name, part in zip(QUANTITIES, parts, strict=True)}
