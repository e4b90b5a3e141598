"""Wald intervals by the delta method, on a scale that respects each quantity's range."""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array
from scipy.special import expit, logit

from jaxhiv.errors import shortlist
from jaxhiv.inference.fitting import Fit
from jaxhiv.inference.objective import value_and_jacobian
from jaxhiv.inference.options import Interval, Intervals, Uncertainty
from jaxhiv.inference.quantities import constraint_of, quantities_at
from jaxhiv.parameters import PROBABILITY, SIMPLEX, Constraint
from jaxhiv.programs import jit

Quantities = dict[str, Array]
Information = Callable[[Fit, Quantities, Quantities], Array]


def wald_intervals(
    fitted: Fit, options: Uncertainty, information: Information | None = None
) -> Intervals:
    """Intervals from the curvature at the optimum, or from `information(fit, values, slopes)`."""
    values, errors = jax.device_get(_values_and_errors(fitted, information))
    by_name = {
        name: wald_interval(
            values[name], errors[name], options.z_score, constraint_of(fitted, name)
        )
        for name in values
    }
    warnings = []
    if on_bound := fitted.labels(fitted.on_bound):
        warnings.append(
            f"{shortlist(on_bound)}: estimated on a bound, where a Wald interval is undefined. "
            "The other intervals take that value as known; profile or bootstrap intervals do not."
        )
    return Intervals(by_name, warnings)


@jit
def _values_and_errors(fitted: Fit, information: Information | None) -> tuple[Quantities, ...]:
    values, slopes = value_and_jacobian(lambda at: quantities_at(fitted, at), fitted.position)
    if information is not None:
        fitted = dataclasses.replace(fitted, information=information(fitted, values, slopes))
    # As one long vector, the errors compile once and not once for each quantity.
    errors = fitted.spread().standard_error(jax.vmap(lambda row: ravel_pytree(row)[0])(slopes))
    _, unravel = ravel_pytree(values)
    return values, unravel(errors) | fitted.standard_errors()


def wald_interval(value: np.ndarray, se: np.ndarray, z_score: float, rule: Constraint) -> Interval:
    """Limits `z_score` standard errors to either side, on the scale that suits `rule`.

    They are value * exp(+-z se / value) for a positive quantity, and
    expit(logit(value) +- z se / (value (1 - value))) for a share.
    """
    offsets = np.multiply.outer([-z_score, z_score], se)
    with np.errstate(all="ignore"):
        if rule.is_logarithmic:
            limits = np.where(value > 0, value * np.exp(offsets / value), (value + offsets).clip(0))
        elif rule in (PROBABILITY, SIMPLEX):
            inside = expit(logit(value) + offsets / (value * (1 - value)))
            limits = np.where((value > 0) & (value < 1), inside, (value + offsets).clip(0, 1))
        else:
            limits = (value + offsets).clip(rule.lower, rule.upper)
    return Interval(value, se, limits[0], limits[1])


def identification_warnings(fitted: Fit) -> list[str]:
    """Name the parameters along which the likelihood is flat."""
    names = fitted.labels(fitted.spread().unidentified())
    if not names:
        return []
    return [
        f"The data do not identify {shortlist(names)}: other values fit equally well, so the "
        "interval is unbounded. Fix such a parameter, or add data that bear on it."
    ]
