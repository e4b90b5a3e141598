"""Cooley and others' risk-group model of HIV transmission."""

import dataclasses
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxhiv.errors import InputError
from jaxhiv.models.counts import CountErrors, CountModel, NegativeBinomial, Poisson
from jaxhiv.models.transmission import summaries
from jaxhiv.models.transmission.checks import check_parts, check_shapes
from jaxhiv.models.transmission.dynamics import run
from jaxhiv.models.transmission.exits import Durations
from jaxhiv.models.transmission.infectivity import InfectivityProfile
from jaxhiv.models.transmission.interventions import Intervention
from jaxhiv.models.transmission.plan import Trajectory, Yearly
from jaxhiv.models.transmission.planning import plan
from jaxhiv.models.transmission.prior import CalibrationPrior
from jaxhiv.models.transmission.starts import steady_contact_rates
from jaxhiv.parameters import (
    NON_NEGATIVE,
    POSITIVE,
    PROBABILITY,
    RATE,
    SIMPLEX,
    Constraint,
    Scalar,
    parameter,
)

# One number for everyone, or one for each group.
PerGroup = Float[Array, "*group"]
BetweenGroups = Float[Array, "group source"]

_GROUP, _PAIR = ("group",), ("group", "source")


def _durations(value: Any) -> Any:
    return tuple(value) if isinstance(value, list) else value


class Transmission(CountModel):
    """Susceptible, infected and AIDS in each group, from the start of `first_year`. In years:

        S' = recruitment at_risk - (mortality + force_of_infection) S
        force_of_infection[i] = contact_rates[i] risk[i]
        risk[i] = sum over j of mixing[i, j] infectivity[i, j] (I[j] + A[j]) / N[j]

    Of those infected, `aids_share` (rho) reach AIDS after `incubation`, and the rest die without it
    after `non_aids_death`, by default the same duration, unless `mortality` (mu) takes them first.
    AIDS ends in death after `aids_survival`. A duration may be a tuple with one for each group.
    Without `mixing`, contacts go to each group in proportion to its size N. `contact_rates` (a) has
    a row for each year from the first; the last row continues.
    """

    # Groups differ hugely in size, so their rates trade off along narrow, curved valleys.
    curved: ClassVar[bool] = True

    _: dataclasses.KW_ONLY
    groups: tuple[str, ...] = eqx.field(static=True, converter=tuple)
    first_year: int = eqx.field(static=True)
    last_year: int = eqx.field(static=True)
    steps_per_year: int = eqx.field(static=True, default=12)
    at_risk: Float[Array, " group"] = parameter(POSITIVE, axes=_GROUP)
    initial_infected: PerGroup = parameter(RATE, axes=_GROUP, default=1.0)
    contact_rates: Yearly = parameter(RATE, axes=("year", "group"))
    infectivity: BetweenGroups = parameter(PROBABILITY, axes=_PAIR)
    mixing: BetweenGroups | None = parameter(SIMPLEX, axes=_PAIR, default=None)
    mortality: PerGroup = parameter(NON_NEGATIVE, axes=_GROUP, default=0.0)
    recruitment: PerGroup = parameter(NON_NEGATIVE, axes=_GROUP, default=0.0)
    aids_share: PerGroup = parameter(PROBABILITY, axes=_GROUP, default=1.0)
    incubation: Durations = eqx.field(converter=_durations)
    non_aids_death: Durations | None = eqx.field(converter=_durations, default=None)
    aids_survival: Durations = eqx.field(converter=_durations)
    infectivity_profile: InfectivityProfile | None = None
    aids_infectivity: PerGroup = parameter(NON_NEGATIVE, axes=_GROUP, default=1.0)
    interventions: dict[str, Intervention] = eqx.field(default_factory=dict)
    errors: CountErrors = eqx.field(default_factory=Poisson)
    prior: CalibrationPrior | None = None

    def __check_init__(self) -> None:
        check_shapes(self)
        check_parts(self)

    @property
    def years(self) -> range:
        """The calendar years that are simulated."""
        return range(self.first_year, self.last_year + 1)

    def yearly_contact_rates(self) -> Yearly:
        """The contact rates of every simulated year."""
        later = len(self.years) - len(self.contact_rates)
        return jnp.concatenate([self.contact_rates, jnp.repeat(self.contact_rates[-1:], later, 0)])

    def simulate(self, *, years: int | None = None, plain: bool = False) -> Trajectory:
        """The epidemic in its first `years` years, by default all.

        `plain` replaces every fast recursion by the direct convolution that it equals.
        """
        if years is not None and not 0 < years <= len(self.years):
            raise InputError(
                f"The model covers {len(self.years)} years, not {years}. Change its last_year."
            )
        # A NumPy integer would be traced, where the loop needs a fixed length.
        return _trajectory(self, int(years or len(self.years)), plain)

    def without_interventions(self) -> Self:
        """The baseline against which infections averted are counted."""
        return dataclasses.replace(self, interventions={})

    def predict(self, data: Any) -> Yearly:
        """Expected AIDS cases, for counts that have a row for each year from the first."""
        if data.counts.shape[1:] != (len(self.groups),):
            raise InputError(
                f"The counts have shape {data.counts.shape}. Give a row for each year from "
                f"{self.first_year}, with NaN where unobserved, and {len(self.groups)} columns."
            )
        return self.simulate(years=len(data.counts)).aids_cases

    def count_errors(self) -> CountErrors:
        return self.errors

    def log_prior(self) -> Scalar:
        if self.prior is None:
            return jnp.zeros(())
        return -0.5 * jnp.sum(self.prior.deviations(self.parameters()) ** 2)

    def perturb_prior(self, key: PRNGKeyArray) -> Self:
        if self.prior is None:
            return self
        return eqx.tree_at(lambda old: old.prior, self, self.prior.redrawn(key, self.parameters()))

    def starting_values(self, data: Any) -> dict[str, Array]:
        return {"contact_rates": steady_contact_rates(self, data)}

    def free_parameters(self) -> tuple[str, ...]:
        dispersion = ["errors.overdispersion"] if isinstance(self.errors, NegativeBinomial) else []
        return ("contact_rates", *(self.prior.centres if self.prior else ()), *dispersion)

    def derived(self, data: Any = None) -> dict[str, Array]:
        """Headline numbers at the end, "totals.X" by year, and "projection.X" by year and group."""
        return self.summary_of(self.simulate())

    def summary_of(self, path: Trajectory) -> dict[str, Array]:
        """The derived quantities, when the model's trajectory is already at hand."""
        averted = None
        if self.interventions:
            averted = self.without_interventions().simulate().infections - path.infections
        return summaries.summarise(path, self.initial_infected, averted)

    def derived_constraints(self) -> dict[str, Constraint]:
        return dict.fromkeys(summaries.NEVER_NEGATIVE, RATE)

    def derived_axes(self, name: str) -> tuple[str, ...]:
        return ("year",) if name.startswith("totals.") else ("year", "group")

    def axis_labels(self) -> dict[str, tuple[str, ...]]:
        return {"group": self.groups, "source": self.groups, "year": tuple(map(str, self.years))}


@eqx.filter_jit
def _trajectory(model: Transmission, years: int, plain: bool) -> Trajectory:
    return run(plan(model, years, plain)).trajectory
