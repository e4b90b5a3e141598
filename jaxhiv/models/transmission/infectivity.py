"""Infectivity that changes between infection and AIDS, relative to the infectivity matrix."""

import abc

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhiv.durations import Duration, PhaseType, Shifted
from jaxhiv.errors import InputError
from jaxhiv.parameters import NON_NEGATIVE, Parametrised, parameter

Ages = Float[np.ndarray, " age"]


class InfectivityProfile(Parametrised):
    """How infectious someone is at each time since infection."""

    @abc.abstractmethod
    def expected(self, duration: Duration, ages: Ages, step: float) -> Float[Array, " age"]:
        """Relative infectivity over the step centred on each age, counting 0 once it has ended."""


class InfectivityByTime(InfectivityProfile):
    """`relative[k]` holds from `breaks[k - 1]` to `breaks[k]` years; the last continues."""

    relative: Float[Array, " piece"] = parameter(NON_NEGATIVE, axes=("piece",))
    breaks: tuple[float, ...] = eqx.field(
        static=True, default=(), converter=lambda times: tuple(map(float, times))
    )

    def __check_init__(self) -> None:
        increasing = (np.diff((0, *self.breaks, np.inf)) > 0).all()
        if self.relative.shape != (len(self.breaks) + 1,) or not increasing:
            raise InputError(
                f"{self.relative.size} relative infectivities need {self.relative.size - 1} "
                f"increasing breaks above 0, not {list(self.breaks)}. Give the years since "
                "infection at which infectivity changes."
            )

    def expected(self, duration: Duration, ages: Ages, step: float) -> Float[Array, " age"]:
        # Averaging over the step keeps second order wherever the breaks fall.
        earliest = np.maximum(ages - step / 2, 0)[:, None]
        latest = (ages + step / 2)[:, None]
        share_in_piece = np.diff(np.clip((0, *self.breaks, np.inf), earliest, latest)) / (
            latest - earliest
        )
        dtype = self.relative.dtype
        return (share_in_piece.astype(dtype) * self.relative).sum(-1) * duration.survival(
            ages.astype(dtype)
        )


class InfectivityByStage(InfectivityProfile):
    """One value for each stage of a staged incubation. A delay counts as the first stage."""

    relative: Float[Array, " stage"] = parameter(NON_NEGATIVE, axes=("stage",))

    def expected(self, duration: Duration, ages: Ages, step: float) -> Float[Array, " age"]:
        stages, delay = self.stages_of(duration)
        waited = ages.astype(self.relative.dtype) - delay
        return (stages.occupancy(waited) * self.relative).sum(axis=-1)

    def stages_of(self, duration: Duration) -> tuple[PhaseType, Array | float]:
        """The staged part of the duration, and the delay before it."""
        stages = duration.base if isinstance(duration, Shifted) else duration
        if not isinstance(stages, PhaseType):
            raise InputError(
                f"Infectivity by stage needs a staged incubation, not a {type(stages).__name__}. "
                'Use one such as "longini", or give infectivity by time since infection.'
            )
        if self.relative.shape != stages.exit_rates().shape:
            raise InputError(
                f"The incubation has {len(stages.exit_rates())} stages, but there are "
                f"{self.relative.size} relative infectivities. Give one for each stage before AIDS."
            )
        delay = duration.shift if isinstance(duration, Shifted) else 0.0
        return stages, delay

    def mean(self, duration: Duration) -> Float[Array, ""]:
        """The average over all time spent between infection and AIDS."""
        stages, delay = self.stages_of(duration)
        shares = stages.initial_shares()
        # The mean time in each stage is shares @ inverse(-generator).
        stays = jnp.linalg.solve(-stages.generator().T, shares) + delay * shares
        return stays @ self.relative / stays.sum()
