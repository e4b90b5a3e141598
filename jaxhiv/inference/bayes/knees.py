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
from jaxhiv.models.base import Model
from jaxhiv.models.counts import CountModel
from jaxhiv.models.joint import JointModel

Curve = Float[Array, " period"]
Basis = Float[Array, "period period"]

# Below this, softplus is the exponential to rounding.
_DEEP = -36.0


class Knees(eqx.Module):
    """A point's elements from `first` on are one curve, whose rates are knee * softplus(element).

    The orthonormal `basis` turns the model's coordinates into log rates.
    """

    first: int = eqx.field(static=True)
    basis: Basis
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
) -> tuple[Knees, ...]:
    """One for each curve of the model that has no element held or `walled`."""
    held, slices, found = np.asarray(fitted.held), fitted.space.slices(), []
    for name, basis in _curves(fitted.model).items():
        if name not in slices or (held | walled)[slices[name]].any():
            continue
        basis = np.asarray(basis)
        by_counts, by_prior = jax.device_get(_precisions(fitted, position, name, basis))
        # The counts' precision for a log rate grows as the rate squared. Even a flat prior would
        # keep the logarithm until a rate is one standard error from 0.
        lead = np.fmax(by_counts / (1 + by_prior), np.exp(2 * _DEEP))
        log_knees = basis @ position[slices[name]] - np.log(lead) / 2
        found.append(Knees(int((~held[: slices[name].start]).sum()), basis, log_knees))  # type: ignore[arg-type]
    return tuple(found)


def _curves(model: Model) -> dict[str, Basis]:
    """By parameter. A very long series has fewer components than rates, and is left as it is."""
    if isinstance(model, JointModel):
        return {
            f"{part}.{name}": basis
            for part, own in model.parts.items()
            for name, basis in _curves(own).items()
        }
    if isinstance(model, BackCalculation) and len(model.basis) == len(model.components):
        return {"components": model.basis}
    return {}


@eqx.filter_jit
def _precisions(fitted: Fit, position: ArrayLike, name: str, basis: Basis) -> tuple[Curve, Curve]:
    """Of each log rate when all else is known: from the counts, and from the model's prior."""
    start = fitted.space.place(fitted.model, jnp.asarray(position))

    def moved(shifts: Curve) -> CountModel:
        return start.replace({name: start.parameters()[name] + shifts @ basis})

    origin = jnp.zeros(len(basis))
    slopes = jax.jacfwd(lambda shifts: moved(shifts).predict(fitted.data))(origin)
    # A variance of at least 1 keeps the normal law from being too sure of a count of 0.
    weights = jnp.minimum(start.fisher_weights(start.predict(fitted.data), fitted.data), 1)
    bends = jax.hessian(lambda shifts: moved(shifts).log_prior())(origin)
    return weights @ slopes**2, -jnp.diag(bends)
