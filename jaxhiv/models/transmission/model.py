"""Cooley and others' risk-group model of HIV transmission."""

import dataclasses
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxhiv.durations import Duration
from jaxhiv.errors import InputError, suggestion
from jaxhiv.models.counts import CountErrors, CountModel, NegativeBinomial, Poisson
from jaxhiv.models.transmission.dynamics import Trajectory, Yearly, run
from jaxhiv.models.transmission.exits import Durations, each
from jaxhiv.models.transmission.infectivity import InfectivityByStage, InfectivityProfile
from jaxhiv.models.transmission.interventions import Intervention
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
_HEADLINES = ("ever_infected", "living_with_hiv", "cumulative_aids_cases", "cumulative_hiv_deaths")
_COLUMNS = (*(name for name in Trajectory._fields if name != "force_of_infection"), *_HEADLINES)


def _durations(value: Any) -> Any:
    return tuple(value) if isinstance(value, list) else value


class Transmission(CountModel):
    """Susceptible, infected and AIDS in each group, from the start of `first_year`. In years:

        S' = recruitment at_risk - (mortality + force_of_infection) S
        force_of_infection[i] = contact_rates[i] sum_j mixing[i, j] infectivity[i, j] (I + A)[j] / N[j]

    Of those infected, `aids_share` (rho) reach AIDS after `incubation`, and the rest die without it
    after `non_aids_death`, by default the same duration, unless `mortality` (mu) takes them first.
    AIDS ends in death after `aids_survival`. A duration may be a tuple with one for each group.
    Without `mixing`, contacts go to each group in proportion to its size N. `contact_rates` (a) has
    a row for each year from the first; the last row continues.
    """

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
        _check_shapes(self)
        _check_parts(self)

    @property
    def years(self) -> range:
        """The calendar years that are simulated."""
        return range(self.first_year, self.last_year + 1)

    def yearly_contact_rates(self) -> Yearly:
        """The contact rates of every simulated year."""
        later = len(self.years) - len(self.contact_rates)
        return jnp.concatenate([self.contact_rates, jnp.repeat(self.contact_rates[-1:], later, 0)])

    @eqx.filter_jit
    def simulate(self, *, years: int | None = None, plain: bool = False) -> Trajectory:
        """The epidemic in its first `years` years, by default all.

        `plain` replaces every fast recursion by the direct convolution that it equals.
        """
        if years is not None and not 0 < years <= len(self.years):
            raise InputError(
                f"The model covers {len(self.years)} years, not {years}. Change its last_year."
            )
        return run(plan(self, years or len(self.years), plain))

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
        path = self.simulate()
        columns = {name: found for name, found in path._asdict().items() if name in _COLUMNS} | {
            "ever_infected": self.initial_infected + _running_total(path.infections),
            "living_with_hiv": path.infected + path.aids,
            "cumulative_aids_cases": _running_total(path.aids_cases),
            "cumulative_hiv_deaths": _running_total(path.aids_deaths + path.non_aids_deaths),
        }
        headlines = list(_HEADLINES)
        if self.interventions:
            baseline = self.without_interventions().simulate().infections
            columns["baseline_infections"] = baseline
            columns["infections_averted"] = _running_total(baseline - path.infections)
            headlines.append("infections_averted")
        return (
            {name: columns[name][-1].sum() for name in headlines}
            | {"peak_yearly_infections": path.infections.sum(axis=1).max()}
            | {f"totals.{name}": values.sum(axis=1) for name, values in columns.items()}
            | {f"projection.{name}": values for name, values in columns.items()}
        )

    def derived_constraints(self) -> dict[str, Constraint]:
        tables = (f"{table}.{name}" for table in ("totals", "projection") for name in _COLUMNS)
        return dict.fromkeys([*_HEADLINES, "peak_yearly_infections", *tables], RATE)

    def derived_axes(self, name: str) -> tuple[str, ...]:
        return ("year",) if name.startswith("totals.") else ("year", "group")

    def axis_labels(self) -> dict[str, tuple[str, ...]]:
        return {"group": self.groups, "source": self.groups, "year": tuple(map(str, self.years))}


def _running_total(flows: Yearly) -> Yearly:
    # A product with a triangle: on the CPU, `cumsum` costs several simulations.
    return jnp.matmul(np.tri(len(flows), dtype=flows.dtype), flows, precision="highest")


def _check_shapes(model: Transmission) -> None:
    count, years = len(model.groups), len(model.years)
    if not count or len(set(model.groups)) < count:
        raise InputError(f"groups must be distinct names, not {list(model.groups)}.")
    if not years or model.steps_per_year < 1:
        raise InputError("last_year must not precede first_year; steps_per_year must be 1 or more.")
    rows = len(model.contact_rates) if model.contact_rates.ndim else 0
    allowed: dict[tuple[str, ...], tuple[list[tuple[int, ...]], str]] = {
        _GROUP: ([(), (count,)], f"one number, or {count}"),
        _PAIR: ([(count, count)], f"{count} rows of {count} numbers"),
        ("year", "group"): (
            [(min(max(rows, 1), years), count)],
            f"from 1 to {years} rows of {count} numbers",
        ),
    }
    for name, found in model.declarations().items():
        if "." in name:
            continue
        shapes, wanted = allowed[found.axes]
        if name == "at_risk":
            shapes, wanted = [(count,)], f"{count} numbers"
        if found.value.shape not in shapes:
            raise InputError(f"{name} has shape {found.value.shape}. Give {wanted}, by group.")


def _check_parts(model: Transmission) -> None:
    for name in ("incubation", "non_aids_death", "aids_survival"):
        value = getattr(model, name)
        if value is None and name == "non_aids_death":
            continue
        parts = each(value)
        if len(parts) not in (1, len(model.groups)) or not all(
            isinstance(part, Duration) for part in parts
        ):
            raise InputError(f"{name} must be a Duration, or a tuple with one for each group.")
    if isinstance(model.infectivity_profile, InfectivityByStage):
        for part in each(model.incubation) + each(model.non_aids_death or ()):
            model.infectivity_profile.stages_of(part)
    for name, change in model.interventions.items():
        for group in set(change.groups or ()) - set(model.groups):
            hint = suggestion(group, model.groups)
            raise InputError(f"interventions.{name}.groups: there is no group '{group}'. {hint}")
