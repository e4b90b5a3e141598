"""Coordinates for a curve of rates that are logarithmic below a knee, and linear above it.

Counts pin down sums of a back-calculation's rates, and such a ridge is straight in the rates but
bent in their logarithms. The smoothing prior's ridges are straight in the logarithms. No metric
suits both, so each rate changes scale where the counts come to bind it more tightly than the prior.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxhiv.inference.fitting import Fit
from jaxhiv.models.backcalc.model import BackCalculation

Curve = Float[Array, " period"]

# Below this, softplus is the exponential to rounding.
_DEEP = -36.0


class Knees(eqx.Module):
    """A point's elements from `first` on are one curve, whose rates are knee * softplus(element).

    The orthonormal `basis` turns the model's coordinates into log rates.
    """

    first: int = eqx.field(static=True)
    basis: Float[Array, "period period"]
    log_knees: Curve

    @property
    def where(self) -> slice:
        return slice(self.first, self.first + len(self.basis))

    def inside(self, point: Float[Array, " moving"]) -> Float[Array, " moving"]:
        """The point with this curve in the model's coordinates."""
        own = (self.log_knees + _log_softplus(point[self.where])) @ self.basis
        return jnp.concatenate([point[: self.first], own, point[self.where.stop :]])

    def log_slope(self, point: Float[Array, " moving"]) -> Curve:
        """The log Jacobian of `inside`."""
        own = point[self.where]
        return own - jax.nn.softplus(own) - _log_softplus(own)

    def outside(self, point: np.ndarray, root: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The inverse of `inside`, and what it makes of a root of the covariance there."""
        point, root = point.copy(), root.copy()
        logs = self.basis @ point[self.where] - self.log_knees
        ratios = np.exp(np.maximum(logs, _DEEP))
        stretch = ratios / -np.expm1(-ratios)
        point[self.where] = logs + ratios - np.log(stretch)
        root[self.where] = stretch[:, None] * (self.basis @ root[self.where])
        return point, root


def _log_softplus(values: Curve) -> Curve:
    return jnp.where(values < _DEEP, values, jnp.log(jax.nn.softplus(jnp.maximum(values, _DEEP))))


def find_knees(
    fitted: Fit, position: Float[np.ndarray, " free"], walled: Bool[np.ndarray, " free"]
) -> Knees | None:
    """For a back-calculation with a component for each rate, none of them held or `walled`.

    A free duration scales many rates at once, and that ridge is straighter in the logarithms.
    """
    model, held, slices = fitted.model, np.asarray(fitted.held), fitted.space.slices()
    free = {name for name in slices if not name.startswith("errors.")}
    if not isinstance(model, BackCalculation) or free != {"components"}:
        return None
    basis, where = np.asarray(model.basis), slices["components"]
    if len(basis) != len(model.components) or (held | walled)[where].any():
        return None
    by_counts, by_prior = jax.device_get(_precisions(fitted, position))
    # The counts' precision for a log rate grows as the rate squared. Even a flat prior would
    # keep the logarithm until a rate is one standard error from 0.
    lead = np.fmax(by_counts / (1 + by_prior), np.exp(2 * _DEEP))
    log_knees = basis @ position[where] - np.log(lead) / 2
    return Knees(int((~held[: where.start]).sum()), basis, log_knees)  # type: ignore[arg-type]


@eqx.filter_jit
def _precisions(fitted: Fit[BackCalculation], position: ArrayLike) -> tuple[Curve, Curve]:
    """Of each log rate when all else is known: from the counts, and from the smoothing."""
    start = fitted.space.place(fitted.model, jnp.asarray(position))

    def expected(shifts: Curve) -> Curve:
        moved = start.replace({"components": start.components + shifts @ start.basis})
        return moved.predict(fitted.data)

    origin = jnp.zeros(len(start.basis))
    # A variance of at least 1 keeps the normal law from being too sure of a count of 0.
    weights = jnp.minimum(start.fisher_weights(expected(origin), fitted.data), 1)
    by_counts = weights @ jax.jacfwd(expected)(origin) ** 2
    return by_counts, start.smoothing * start.basis**2 @ start.roughness
