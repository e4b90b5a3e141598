"""The ways in which one part of a joint model takes what another estimates."""

import abc
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhiv.durations import Duration, Shifted, Staged
from jaxhiv.errors import InputError
from jaxhiv.models.base import Model
from jaxhiv.models.incubation import Incubation
from jaxhiv.models.partners import PartnerModel, couples
from jaxhiv.models.stages import StageModel
from jaxhiv.models.transmission import InfectivityByStage

Parts = Mapping[str, Model]


class Link(eqx.Module):
    """Sets something in the part `target`, or in its data, from the part `source`."""

    source: str = eqx.field(static=True)
    target: str = eqx.field(static=True)

    @abc.abstractmethod
    def replaces(self) -> tuple[str, ...]:
        """The target's parameters, or modules of them, that no longer count."""

    @abc.abstractmethod
    def model(self, source: Any, target: Any) -> Model:
        """The target model under this link."""

    def data(self, source: Any, target: Any, data: Any) -> Any:
        """The target's data under this link."""
        return data


class SameValue(Link):
    """The target's parameter `parameter` equals the source's `origin`."""

    origin: str = eqx.field(static=True)
    parameter: str = eqx.field(static=True)

    def replaces(self) -> tuple[str, ...]:
        return (self.parameter,)

    def model(self, source: Model, target: Model) -> Model:
        return target.replace({self.parameter: source.parameters()[self.origin]})


class SameDuration(Link):
    """The duration that the source estimates, times `factor`, is the target's `role`.

    A partner study holds its incubation in its data, which are worked out anew with `averaging`.
    Its `stage_shares` follow the mean stays of a staged source if `staged`: all three, or with a
    source of two stages the last two.
    """

    role: str = eqx.field(static=True, default="incubation")
    factor: float = eqx.field(static=True, default=1.0)
    shifted: bool = eqx.field(static=True, default=False)
    averaging: str = eqx.field(static=True, default="rate")
    stage_shares: tuple[float, ...] = eqx.field(static=True, default=())
    staged: bool = eqx.field(static=True, default=False)

    def replaces(self) -> tuple[str, ...]:
        return (self.role,)

    def duration(self, source: Model) -> Duration:
        """In the target's unit of time."""
        declared_duration = getattr(source, "duration", None)
        if isinstance(source, Incubation):
            duration = Shifted(source.duration, source.shift) if self.shifted else source.duration
        elif isinstance(source, StageModel):
            chain = _chain(source)
            duration = Staged(source.rates[np.array(chain)]) if chain else source.duration()
        elif isinstance(declared_duration, Duration):
            duration = declared_duration
        else:
            raise InputError(
                f"'{self.source}' estimates no duration. Take the {self.role} of '{self.target}' "
                "from an incubation or a stages data set, or a model with a field `duration`."
            )
        return duration if self.factor == 1 else duration.rescaled(self.factor)

    def model(self, source: Model, target: Model) -> Model:
        if isinstance(target, PartnerModel):
            return target
        return eqx.tree_at(lambda old: getattr(old, self.role), target, self.duration(source))

    def data(self, source: Model, target: Model, data: Any) -> Any:
        if not isinstance(target, PartnerModel):
            return data
        duration = self.duration(source)
        times = (data.before, data.after, data.last_negative, data.first_positive)
        averaging: Any = self.averaging
        recomputed = couples(
            *times, incubation=duration, stage_shares=self.shares(duration), averaging=averaging
        )
        return data._replace(in_stages=recomputed.in_stages, chances=recomputed.chances)

    def shares(self, duration: Duration) -> Float[Array, " 3"]:
        """The shares of an index case's incubation that stages 1 to 3 take."""
        stated_shares = jnp.array(self.stage_shares)
        if not (self.staged and isinstance(duration, Staged) and duration.rates.size in (2, 3)):
            return stated_shares
        # The stages that the source has divide the rest in proportion to their mean stays.
        kept = stated_shares[: 3 - duration.rates.size]
        return jnp.append(kept, (1 - kept.sum()) / duration.rates / (1 / duration.rates).sum())


class SameInfectivity(Link):
    """A partner study's rates by stage are a transmission model's relative infectivities.

    They are scaled to average 1 before AIDS, so that the infectivity matrix keeps its meaning. An
    incubation of two stages stands for stages 2 and 3.
    """

    def replaces(self) -> tuple[str, ...]:
        return ("infectivity_profile", "aids_infectivity")

    def model(self, source: Model, target: Any) -> Model:
        if not isinstance(source, PartnerModel):
            raise InputError(
                f"'{self.source}' estimates no infectivity. Take it from a partners data set."
            )
        rates = source.stage_rates()[0]
        duration = target.incubation
        stages = duration.base if isinstance(duration, Shifted) else duration
        if not (isinstance(stages, Staged) and stages.rates.size in (2, 3)):
            raise InputError(
                f"Infectivity by stage needs an incubation of two or three stages in "
                f"'{self.target}'. Take its incubation from a stages data set, or use longini."
            )
        before_aids = rates[3 - stages.rates.size : 3]
        mean = InfectivityByStage(before_aids).mean(duration)
        return eqx.tree_at(
            lambda old: (old.infectivity_profile, old.aids_infectivity),
            target,
            (InfectivityByStage(before_aids / mean), rates[3] / mean),
            is_leaf=lambda node: node is None,
        )


def _chain(model: StageModel) -> list[int]:
    """The moves from the start to a target, if there is no other way out of any state between."""
    moves: list[int] = []
    state = model.start
    while state not in model.targets:
        exits = [place for place, (origin, _) in enumerate(model.moves) if origin == state]
        if len(exits) != 1 or exits[0] in moves:
            return []
        moves.append(exits[0])
        state = model.moves[exits[0]][1]
    return moves
