"""Draws of a fitted duration's parameters, by which its uncertainty flows into other models."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxhiv.durations import Duration
from jaxhiv.inference.fitting import Fit
from jaxhiv.inference.monte_carlo import normal_positions
from jaxhiv.inference.options import Intervals, Uncertainty
from jaxhiv.programs import jit

MOST_DRAWS = 200


def reported_model(fitted: Fit, intervals: Intervals) -> Any:
    """The model at its estimates: the posterior medians if there are any, or else the optimum."""
    if intervals.posterior is None:
        return fitted.model
    return fitted.model.replace({name: intervals[name].value for name in fitted.space.names})


def duration_draws(
    fitted: Fit, intervals: Intervals, options: Uncertainty, duration_of: Callable[[Any], Duration]
) -> dict[str, list[Any]]:
    """Up to 200 values of each parameter of `duration_of(model)`, by dotted name.

    They are the bootstrap or posterior draws in `intervals` if it has any, and otherwise come from
    the normal approximation in the fit's free coordinates. There are none without an optimum,
    without uncertainty, or when a parameter is not identified.
    """
    if options.method == "none" or fitted.reason:
        return {}
    if intervals.draws:
        drawn: Any = {name: intervals.draws[name][:MOST_DRAWS] for name in fitted.space.names}
    elif fitted.is_identified:
        drawn = normal_positions(fitted, MOST_DRAWS, options.seed)
    else:
        return {}
    parameters = jax.device_get(_parameters(fitted, drawn, duration_of))
    is_finite = np.all([_finite_rows(values) for values in parameters.values()], axis=0)
    if not is_finite.any():
        return {}
    return {name: values[is_finite].tolist() for name, values in parameters.items()}


def _finite_rows(draws: Float[np.ndarray, "draw ..."]) -> Bool[np.ndarray, " draw"]:
    return np.isfinite(draws).all(axis=tuple(range(1, draws.ndim)))


@jit
def _parameters(
    fitted: Fit, drawn: Any, duration_of: Callable[[Any], Duration]
) -> dict[str, Array]:
    """`drawn` holds the free parameters' values by name, or else their coordinates."""
    values = drawn if isinstance(drawn, dict) else jax.vmap(fitted.space.values)(drawn)
    return jax.vmap(lambda draw: duration_of(fitted.model.replace(draw)).parameters())(values)
