"""The risk-group model of HIV transmission of Cooley, Hamill, Reade-Christopher and van der Horst.

`Transmission` gives its equations, `dynamics.py` the scheme that solves them, and `prior.py` the
prior under which it is calibrated.
"""

import dataclasses
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxhiv.durations import Duration
from jaxhiv.errors import InputError, suggestion
from jaxhiv.models.base import Model, Order
from jaxhiv.models.counts import CountErrors, Poisson
from jaxhiv.models.tallies import Tally
from jaxhiv.models.transmission import summaries
from jaxhiv.models.transmission.dynamics import run
from jaxhiv.models.transmission.exits import each
from jaxhiv.models.transmission.forces import YearlyForces
from jaxhiv.models.transmission.infectivity import InfectivityByStage
from jaxhiv.models.transmission.plan import Trajectory
from jaxhiv.models.transmission.planning import plan
from jaxhiv.models.transmission.prior import CalibrationPrior
from jaxhiv.models.transmission.risk_groups import RiskGroups
from jaxhiv.models.transmission.starts import steady_contact_rates
from jaxhiv.parameters import RATE, Constraint, Scalar
from jaxhiv.programs import jit


class Transmission(RiskGroups):
    """Susceptible, infected and AIDS in each group, from the start of `first_year`. In years:

        S' = recruitment at_risk - (mortality + force_of_infection) S
        force_of_infection[i] = contact_rates[i] risk[i]
        risk[i] = sum over j of mixing[i, j] infectivity[i, j] (I[j] + A[j]) / N[j]

    Of those infected, `aids_share` (rho) reach AIDS after `incubation`, and the rest die without it
    after `non_aids_death`, by default the same duration, unless `mortality` (mu) takes them first.
    AIDS ends in death after `aids_survival`. A duration may be a tuple with one for each group.
    Without `mixing`, contacts go to each group in proportion to its size N. `contact_rates` (a) has
    a row for each year from the first; the last row continues.

    It is fitted to `CountData` of AIDS cases by year and group, or to what `observe` attaches.
    """

    # Groups differ hugely in size, so their rates trade off along narrow, curved valleys.
    curved: ClassVar[bool] = True

    _: dataclasses.KW_ONLY
    errors: CountErrors = eqx.field(default_factory=Poisson)
    prior: CalibrationPrior | None = None

    def __check_init__(self) -> None:
        _check_shapes(self)
        _check_parts(self)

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

    def outputs(self) -> dict[str, Array]:
        return summaries.outputs(self.simulate(), self.initial_infected)

    def stocks(self) -> tuple[str, ...]:
        return summaries.STOCKS

    def ratios(self) -> dict[str, tuple[str, str]]:
        return {"prevalence": ("living_with_hiv", "alive")}

    def fitted_years(self, data: Any) -> int:
        """How many years from the first the data need."""
        if self.observations:
            return self.observed_years()
        if data.counts.shape[1:] != (len(self.groups),):
            raise InputError(
                f"The counts have shape {data.counts.shape}. Give a row for each year from "
                f"{self.first_year}, with NaN where unobserved, and {len(self.groups)} columns."
            )
        return len(data.counts)

    def predict(self, data: Any) -> Array:
        """Expected AIDS cases by year from the first, or else the attached observations."""
        return self.expected_along(self.simulate(years=self.fitted_years(data)))

    def expected_along(self, path: Trajectory) -> Array:
        """The prediction, when the trajectory of the fitted years is already at hand."""
        if not self.observations:
            return path.aids_cases
        return self.expected_from(summaries.outputs(path, self.initial_infected))

    def count_errors(self) -> CountErrors:
        return super().count_errors() if self.observations else self.errors

    def predictive_checks(self, data: Any, key: PRNGKeyArray) -> dict[str, Tally]:
        if self.observations:
            return super().predictive_checks(data, key)
        return Model.predictive_checks(self, data, key)

    def log_prior(self) -> Scalar:
        return jnp.zeros(()) if self.prior is None else self.prior.log_density(self.parameters())

    def sampling_coordinates(self, data: Any, free: tuple[str, ...]) -> YearlyForces | None:
        if len(self.contact_rates) > self.fitted_years(data):
            return None
        # A subclass may predict or weigh its data in another way.
        return YearlyForces(shares_run=type(self) is Transmission)

    def perturb_prior(self, key: PRNGKeyArray) -> Self:
        if self.prior is None:
            return self
        return eqx.tree_at(lambda old: old.prior, self, self.prior.redrawn(key, self.parameters()))

    def starting_values(self, data: Any) -> dict[str, Array]:
        if self.prior is not None:
            return {"contact_rates": self.prior.first_rates}
        return {"contact_rates": steady_contact_rates(self, data)}

    def free_parameters(self) -> tuple[str, ...]:
        names = ["contact_rates"]
        if self.prior is not None:
            names += self.prior.free_parameters()
        prefix = "observations." if self.observations else "errors."
        for name in self.parameters():
            if name.startswith(prefix) and "overdispersion" in name:
                names.append(name)
        return tuple(names)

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

    def derived_order(self, data: Any) -> Order:
        return summaries.ORDER

    def derived_axes(self, name: str) -> tuple[str, ...]:
        return ("year",) if name.startswith("totals.") else ("year", "group")

    def axis_labels(self) -> dict[str, tuple[str, ...]]:
        return {"group": self.groups, "source": self.groups, "year": tuple(map(str, self.years))}


@jit
def _trajectory(model: Transmission, years: int, plain: bool) -> Trajectory:
    return run(plan(model, years, plain)).trajectory


def _check_shapes(model: RiskGroups) -> None:
    count = len(model.groups)
    years = len(model.years)
    if not count or len(set(model.groups)) < count:
        raise InputError(f"groups must be distinct names, not {list(model.groups)}.")
    if not years or model.steps_per_year < 1:
        raise InputError("last_year must not precede first_year; steps_per_year must be 1 or more.")
    rows = len(model.contact_rates) if model.contact_rates.ndim else 0
    allowed: dict[tuple[str, ...], tuple[list[tuple[int, ...]], str]] = {
        ("group",): ([(), (count,)], f"one number, or {count}"),
        ("group", "source"): ([(count, count)], f"{count} rows of {count} numbers"),
        ("year", "group"): (
            [(min(max(rows, 1), years), count)],
            f"from 1 to {years} rows of {count} numbers",
        ),
    }
    for name, declaration in model.declarations().items():
        if "." in name:
            continue
        shapes, wanted = allowed[declaration.axes]
        if name == "at_risk":
            shapes, wanted = [(count,)], f"{count} numbers"
        shape = declaration.value.shape
        if shape not in shapes:
            raise InputError(f"{name} has shape {shape}. Give {wanted}, by group.")


def _check_parts(model: RiskGroups) -> None:
    for name in ("incubation", "non_aids_death", "aids_survival"):
        value = getattr(model, name)
        if value is None and name == "non_aids_death":
            continue
        parts = each(value)
        are_durations = all(isinstance(part, Duration) for part in parts)
        if len(parts) not in (1, len(model.groups)) or not are_durations:
            raise InputError(f"{name} must be a Duration, or a tuple with one for each group.")
    if isinstance(model.infectivity_profile, InfectivityByStage):
        for part in each(model.incubation) + each(model.non_aids_death or ()):
            model.infectivity_profile.stages_of(part)
    for name, change in model.interventions.items():
        for group in set(change.groups or ()) - set(model.groups):
            hint = suggestion(group, model.groups)
            raise InputError(f"interventions.{name}.groups: there is no group '{group}'. {hint}")
