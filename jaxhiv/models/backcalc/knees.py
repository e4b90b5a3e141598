"""Coordinates for a curve of rates that are logarithmic below a knee, and linear above it.

Counts pin down sums of a back-calculation's rates, and such a ridge is straight in the rates but
bent in their logarithms. The smoothing prior's ridges are straight in the logarithms. No metric
suits both, so each rate changes scale where the counts come to bind it more tightly than the prior.

    rate = knee log(1 + exp(z))

The coordinate z is log(rate / knee) for small rates, and rate / knee for large ones.
"""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhiv.models.coordinates import Coordinates, Recovered

Curve = Float[Array, " period"]

# Below this, softplus is the exponential to rounding.
_EXPONENTIAL_BELOW = -36.0


class Knees(Coordinates):
    """Each rate is its knee times the softplus of its coordinate.

    The model's orthonormal `basis` turns its components into log rates.
    """

    parameter: ClassVar[str] = "components"

    log_knees: Curve

    def of(self, model: Any, data: Any) -> Curve:
        logs = model.basis @ model.components - self.log_knees
        ratios = jnp.exp(jnp.maximum(logs, _EXPONENTIAL_BELOW))
        # The inverse softplus, log(exp(ratio) - 1), in a form that holds at both extremes.
        return logs + ratios - jnp.log(ratios / -jnp.expm1(-ratios))

    def recover(self, model: Any, data: Any, point: Curve) -> Recovered:
        logs = _log_softplus(point)
        components = (self.log_knees + logs) @ model.basis
        log_jacobian = (jax.nn.log_sigmoid(point) - logs).sum()
        return Recovered(components, log_jacobian)


def _log_softplus(values: Curve) -> Curve:
    return jnp.where(
        values < _EXPONENTIAL_BELOW,
        values,
        jnp.log(jax.nn.softplus(jnp.maximum(values, _EXPONENTIAL_BELOW))),
    )


def find_knees(model: Any, data: Any, free: tuple[str, ...]) -> Knees | None:
    """For a back-calculation with a component for each rate.

    A free duration scales many rates at once, and that ridge is straighter in the logarithms.
    """
    others = {name for name in free if not name.startswith("errors.")} - {Knees.parameter}
    if others or len(model.basis) != len(model.components):
        return None

    def expected(shifts: Curve) -> Curve:
        return model.replace({"components": model.components + shifts @ model.basis}).predict(data)

    # The precision of each log rate when all else is known: from the counts and from the smoothing.
    origin = jnp.zeros(len(model.basis))
    # A variance of at least 1 keeps the normal approximation from being too sure of a count of 0.
    weights = jnp.minimum(model.fisher_weights(expected(origin), data), 1)
    data_precision = weights @ jax.jacfwd(expected)(origin) ** 2
    prior_precision = model.smoothing * model.basis**2 @ model.roughness
    # The counts' precision for a log rate grows as the rate squared. Even a flat prior would
    # keep the logarithm until a rate is one standard error from 0.
    precision_ratio = jnp.fmax(
        data_precision / (1 + prior_precision), jnp.exp(2 * _EXPONENTIAL_BELOW)
    )
    return Knees(model.basis @ model.components - jnp.log(precision_ratio) / 2)
