"""A hazard that is constant between breakpoints."""

from collections.abc import Iterable
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxhiv.durations.base import Duration, infinite_where
from jaxhiv.errors import InputError, shortlist
from jaxhiv.numerics.quadrature import gauss_legendre
from jaxhiv.numerics.special import Tails, Values, exprel, log1mexp, safe_log
from jaxhiv.parameters import RATE, Scalar, parameter


class PiecewiseHazard(Duration):
    """`hazards[k]` holds from `breaks[k - 1]` up to `breaks[k]`, and the last one continues.

    The breaks are fixed numbers, by default 1, 2, ... If the last hazard is 0, those who reach
    it never have the event.
    """

    hazards: Float[Array, " piece"] = parameter(RATE, axes=("piece",))
    breaks: tuple[float, ...] = eqx.field(static=True, default=())

    _holds_at_start: ClassVar[bool] = True

    def __init__(
        self, hazards: ArrayLike | Iterable, breaks: Iterable[float] | None = None
    ) -> None:
        self.hazards = hazards  # type: ignore[assignment]
        shape = hazards.shape if hasattr(hazards, "shape") else (len(jax.tree.leaves(hazards)),)
        count = shape[-1] if shape else 0
        self.breaks = tuple(map(float, range(1, count) if breaks is None else breaks))

    def __check_init__(self) -> None:
        if self.hazards.ndim != 1 or not self.hazards.size:
            raise InputError("PiecewiseHazard: hazards must be a list of one or more numbers.")
        if len(self.breaks) != len(self.hazards) - 1:
            raise InputError(
                f"PiecewiseHazard: {len(self.hazards)} hazards need {len(self.hazards) - 1} breaks,"
                f" not {len(self.breaks)}. Give only the times between pieces, without 0."
            )
        if not (np.isfinite(self.breaks).all() and (np.diff((0, *self.breaks)) > 0).all()):
            raise InputError(
                "PiecewiseHazard: breaks must be finite, above 0 and increasing, not "
                f"{shortlist(self.breaks)}."
            )

    def rescaled(self, factor: ArrayLike) -> Self:
        if isinstance(factor, jax.core.Tracer):
            raise InputError(
                "PiecewiseHazard: the breaks are fixed, so it cannot be rescaled by a traced "
                "factor. Divide the times by the factor instead."
            )
        return type(self)(self.hazards / factor, np.multiply(self.breaks, factor))

    def _jumps(self) -> tuple[float, ...]:
        return self.breaks

    def _starts(self) -> Float[np.ndarray, " piece"]:
        return np.array((0, *self.breaks), self.hazards.dtype)

    def _cumulative_hazard(self, t: Values) -> Values:
        # A product with the time spent in each piece: under vmap, one matrix product and no gather.
        widths = np.diff(self._starts(), append=np.inf).astype(t.dtype)
        elapsed = t[..., None] - self._starts()
        spent = jnp.where(elapsed < 0, 0, jnp.where(elapsed >= widths, widths, elapsed))
        return jnp.matmul(spent, self.hazards, precision="highest")

    def _log_tails(self, t: Values) -> Tails:
        log_survival = -self._cumulative_hazard(t)
        return log1mexp(log_survival), log_survival

    def _log_hazard(self, t: Values) -> Values:
        piece = (t[..., None] >= self._starts()[1:]).sum(axis=-1)
        return jnp.where(jnp.isnan(t), t, safe_log(self.hazards)[piece])

    def _log_density(self, t: Values) -> Values:
        return self._log_hazard(t) - self._cumulative_hazard(t)

    def _quantile(self, p: Values) -> Values:
        starts = jnp.asarray(self._starts())
        cumulative_hazard = -jnp.log1p(-p)
        at_starts = self._cumulative_hazard(starts)
        piece = (cumulative_hazard[..., None] > at_starts[1:]).sum(axis=-1)
        hazard = self.hazards[piece]
        within = (cumulative_hazard - at_starts[piece]) / jnp.where(hazard > 0, hazard, 1)
        return jnp.where(hazard > 0, starts[piece] + within, jnp.inf)

    def _moments(self) -> tuple[Scalar, Scalar]:
        """From E T = integral of S(t), and E T^2 = 2 integral of t S(t), piece by piece."""
        starts = self._starts()
        widths = np.diff(starts)
        may_never_happen = self.hazards[-1] == 0
        decay = self.hazards[:-1] * widths
        last_stay = 1 / jnp.where(may_never_happen, 1, self.hazards[-1])
        # Within each piece: the integrals of survival, and of time times survival.
        stay = jnp.append(widths * exprel(-decay), last_stay)
        weighted = jnp.append(widths**2 * _ramp_integral(decay), last_stay**2)
        entering = jnp.exp(-self._cumulative_hazard(jnp.asarray(starts)))
        mean = (entering * stay).sum()
        second_moment = 2 * (entering * (starts * stay + weighted)).sum()
        return infinite_where(may_never_happen, mean, second_moment - mean**2)


def _ramp_integral(decay: Values) -> Values:
    """The integral of u exp(-decay u) over (0, 1). Its closed form cancels near decay 0."""
    small = decay < 1
    nodes, weights = (part.astype(decay.dtype) for part in gauss_legendre(8))
    near = (weights * nodes * jnp.exp(-decay[..., None] * nodes)).sum(axis=-1)
    far = jnp.where(small, 1, decay)
    return jnp.where(small, near, (1 - (1 + far) * jnp.exp(-far)) / far**2)
