"""The CD4-stage model: infection, progression through five stages, and diagnosis.

    P'   = incidence - primary_rate P
    U_k' = stage_shares_k primary_rate P + q_(k-1) U_(k-1) - (q_k + d_k) U_k

U_k are the undiagnosed, q the progression rates and d the diagnosis rates. Stages 1 to 4 are CD4
bands and stage 5 is AIDS. Time is in years.

With c the share of diagnoses that have a CD4 count, each year's expected counts are integrals of

    diagnoses in CD4 band k:  c d_k U_k
    AIDS at diagnosis:        d_5 U_5
    AIDS cases:               d_5 U_5 + q_4 D_4

where D_k are the diagnosed, who progress as if untreated. This is the model of the ECDC HIV
Modelling Tool (van Sighem and others 2015).
"""

from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxhiv.models.base import Order
from jaxhiv.models.cd4.curves import CD4_STAGES, DiagnosisSchedule
from jaxhiv.models.cd4.waiting import time_to_diagnosis
from jaxhiv.models.counts import CountData, CountErrors, CountModel, NegativeBinomial, Poisson
from jaxhiv.numerics.compartments import NODES, chain, period_totals
from jaxhiv.parameters import (
    NON_NEGATIVE,
    POSITIVE,
    PROBABILITY,
    RATE,
    REAL,
    SIMPLEX,
    Constraint,
    Scalar,
    parameter,
)
from jaxhiv.programs import jit

Yearly = Float[Array, " year"]
ByStage = Float[Array, "year stage"]

SERIES = ("cd4_1", "cd4_2", "cd4_3", "cd4_4", "hiv_aids", "aids", "diagnoses")
CD4_LABELS = tuple(f"CD4 {stage}" for stage in CD4_STAGES)
SERIES_LABELS = (*CD4_LABELS, "AIDS at diagnosis", "AIDS cases", "All diagnoses")
STAGES = (*CD4_STAGES, "AIDS")
# Places in `STAGES`.
_BELOW_200, _AIDS = 3, 4
# No stage is diagnosed faster than AIDS is. Sparse counts would otherwise have no finite optimum.
FASTEST_DIAGNOSIS = 12.0
_DIAGNOSIS_RATE = Constraint("0 or more", NON_NEGATIVE.holds, lower=0.0, upper=FASTEST_DIAGNOSIS)
TREND_YEARS = 5
_LEAST_VARIANCE = 0.01
# For starting values: rough numbers of infections for each case counted in each of `SERIES`.
_INFECTIONS_PER_CASE = np.array([5, 5, 5, 5, 5, 2, 1])
_DISPERSION_OF_SERIES = np.array([name == "aids" for name in SERIES], dtype=int)
_AXES = {
    "undiagnosed_by_stage": "undiagnosed_stage",
    "diagnoses_by_stage": "stage",
    "registered_by_stage": "stage",
    "expected": "series",
    "diagnosis_rates": "cd4_stage",
    "time_to_diagnosis_quartiles": "quartile",
}
# What adds up over groups, and the ratios of such sums.
_PEOPLE = ("infections", "imported_infections", "imported_undiagnosed", "diagnosed", "living")
_OTHER_SUMS = ("change_in_infections", "undiagnosed_by_stage", "person_years_to_diagnosis")
SUMS = (*_PEOPLE, "undiagnosed", "expected", *_OTHER_SUMS)
RATIOS = {
    "share_diagnosed": ("diagnosed", "living"),
    "time_to_diagnosis": ("person_years_to_diagnosis", "infections"),
}
_WAITS = ("time_to_diagnosis", "time_to_diagnosis_if_diagnosed", "time_to_diagnosis_quartiles")
RANGES = (
    dict.fromkeys([*SUMS, *_AXES, "undiagnosed_deaths"], NON_NEGATIVE)
    | dict.fromkeys(_WAITS, POSITIVE)
    | dict.fromkeys(["undiagnosed", "imported_undiagnosed", "imported_infections"], RATE)
    | {"share_diagnosed": PROBABILITY, "change_in_infections": REAL}
)


class Migration(NamedTuple):
    """Yearly counts of people whom the model does not explain, but who count among the living.

    `imported_infections` arrive undiagnosed, and become `imported_diagnoses` later.
    """

    emigrants: Yearly
    diagnosed_abroad: Yearly
    imported_diagnoses: Yearly
    imported_infections: Yearly


class CD4Data(CountData):
    """Counts by year and `SERIES`, the share of diagnoses with a CD4 count, and reported deaths.

    `completeness` is the share of each count that has been reported so far.
    """

    cd4_share: Yearly
    deaths: Yearly
    completeness: Float[Array, "year series"] | None = None
    migration: Migration | None = None


class LogNormalPrior(eqx.Module):
    """Logarithms scatter about those of `centre` with standard deviation `sd`. Zeros stay 0."""

    centre: Float[Array, " stage"]
    sd: Scalar

    def log_density(self, values: Float[Array, " stage"], *, relative: bool) -> Scalar:
        """Up to a constant. With `relative`, as for shares, a common factor costs nothing."""
        used = self.centre > 0
        log_ratios = jnp.log(jnp.where(used, values, 1) / jnp.where(used, self.centre, 1))
        if relative:
            log_ratios -= used * log_ratios.sum() / used.sum()
        return -jnp.sum((log_ratios / self.sd) ** 2) / 2

    def redrawn(self, key: PRNGKeyArray, truth: Float[Array, " stage"]) -> Self:
        """The prior that someone might hold if `truth` were true."""
        return type(self)(truth * jnp.exp(self.sd * jax.random.normal(key, truth.shape)), self.sd)


class _Course(NamedTuple):
    infections: Yearly
    undiagnosed: Float[Array, "year undiagnosed_stage"]
    diagnoses: ByStage
    aids_cases: Yearly
    undiagnosed_deaths: Yearly
    diagnosed_deaths: Yearly
    diagnosis_rates: Float[Array, "stage year"]


class CD4Model(CountModel):
    """Expected diagnoses by stage and AIDS cases, in each year from `first_year`.

    `errors` is "poisson", "negative-binomial", or "two-step", which fits as Poisson but simulates
    with `overdispersion` (of diagnoses, and of AIDS cases). `years_to_register` is how long those
    diagnosed in each year had to survive to enter a register that began later.
    """

    basis: Float[Array, "weight node year"]
    schedule: DiagnosisSchedule
    first_year: int = eqx.field(static=True)
    incidence_weights: Array = parameter(NON_NEGATIVE, axes=("weight",))
    diagnosis_levels: Array = parameter(_DIAGNOSIS_RATE, axes=("level",))
    progression_rates: Array = parameter(
        POSITIVE, axes=("stage",), default=(1 / 6.37, 1 / 2.86, 1 / 3.54, 1 / 2.3, 0.529101)
    )
    stage_shares: Array = parameter(SIMPLEX, axes=("stage",), default=(0.58, 0.23, 0.16, 0.03, 0))
    primary_rate: Scalar = parameter(POSITIVE, default=12 / 2.9)
    aids_diagnosis_rate: Scalar = parameter(POSITIVE, default=12.0)
    extra_stage_4_rate: Scalar = parameter(NON_NEGATIVE, default=0.0)
    overdispersion: Array = parameter(NON_NEGATIVE, axes=("counts",), default=(0.0, 0.0))
    errors: str = eqx.field(static=True, default="poisson")
    years_to_register: Int[Array, " year"] | None = None
    rates_prior: LogNormalPrior | None = None
    shares_prior: LogNormalPrior | None = None

    def predict(self, data: CD4Data) -> Float[Array, "year series"]:
        course = self._course()
        return _expected(course, self._registered(course), data)

    def count_errors(self) -> CountErrors:
        return self.scatter() if self.errors == "negative-binomial" else Poisson()

    def fisher_weights(self, expected: Array, data: CountData) -> Array:
        # Where none are expected or seen, the exact weight is infinite and would trap the search.
        floor = jnp.where(data.counts == 0, _LEAST_VARIANCE, 0)
        return super().fisher_weights(jnp.maximum(expected, floor), data)

    def scatter(self) -> CountErrors:
        """The distribution that the counts are taken to follow, however they are fitted."""
        if self.errors == "poisson":
            return Poisson()
        return NegativeBinomial(self.overdispersion[_DISPERSION_OF_SERIES])

    def simulate_data(self, key: PRNGKeyArray, data: CD4Data) -> CD4Data:
        counts = self.scatter().sample(key, self.predict(data))
        return eqx.tree_at(lambda old: old.counts, data, jnp.where(data.seen, counts, jnp.nan))

    def log_prior(self) -> Scalar:
        total = jnp.zeros(())
        if self.rates_prior is not None:
            total += self.rates_prior.log_density(self.progression_rates, relative=False)
        if self.shares_prior is not None:
            total += self.shares_prior.log_density(self.stage_shares, relative=True)
        return total

    def perturb_prior(self, key: PRNGKeyArray) -> Self:
        rates_key, shares_key = jax.random.split(key)
        rates_prior, shares_prior = self.rates_prior, self.shares_prior
        if rates_prior is not None:
            rates_prior = rates_prior.redrawn(rates_key, self.progression_rates)
        if shares_prior is not None:
            shares_prior = shares_prior.redrawn(shares_key, self.stage_shares)
        return eqx.tree_at(
            lambda model: [model.rates_prior, model.shares_prior],
            self,
            [rates_prior, shares_prior],
            is_leaf=lambda node: node is None,
        )

    def derived(self, data: CD4Data) -> dict[str, Array]:
        """Flows in each year, stocks at its end, and rates and waiting times at its start.

        Infections and whatever is by stage are local. `change_in_infections` is over five years.
        """
        course = self._course()
        registered = self._registered(course)
        waiting = time_to_diagnosis(
            self.primary_rate, self.stage_shares, self.progression_rates, course.diagnosis_rates
        )
        migration = data.migration
        if migration is None:
            nobody = jnp.zeros_like(course.infections)
            migration = Migration(nobody, nobody, nobody, nobody)
        imported = jnp.cumsum(migration.imported_infections - migration.imported_diagnoses).clip(0)
        undiagnosed = course.undiagnosed.sum(axis=1) + imported
        net_arrivals = (
            migration.diagnosed_abroad + migration.imported_diagnoses - migration.emigrants
        )
        diagnosed = jnp.maximum(
            jnp.cumsum(course.diagnoses.sum(axis=1) + net_arrivals - data.deaths), 0
        )
        earlier = jnp.pad(course.infections, (TREND_YEARS, 0))[:-TREND_YEARS]
        living = undiagnosed + diagnosed
        return {
            "infections": course.infections,
            "change_in_infections": course.infections - earlier,
            "imported_infections": migration.imported_infections,
            "imported_undiagnosed": imported,
            "undiagnosed": undiagnosed,
            "diagnosed": diagnosed,
            "living": living,
            "share_diagnosed": diagnosed / jnp.where(living > 0, living, 1),
            "undiagnosed_deaths": course.undiagnosed_deaths,
            "undiagnosed_by_stage": course.undiagnosed,
            "diagnoses_by_stage": course.diagnoses,
            "registered_by_stage": registered,
            "expected": _expected(course, registered, data),
            "diagnosis_rates": course.diagnosis_rates[:-1].T,
            "time_to_diagnosis": waiting.mean,
            "time_to_diagnosis_if_diagnosed": waiting.mean_if_diagnosed,
            "time_to_diagnosis_quartiles": waiting.quartiles.T,
            "person_years_to_diagnosis": waiting.mean * course.infections,
        }

    def derived_constraints(self) -> dict[str, Constraint]:
        return dict(RANGES)

    def derived_order(self, data: CD4Data) -> Order:
        return Order(at_most=(("undiagnosed", "living"), ("diagnosed", "living")))

    @jit
    def by_year_of_infection(self) -> dict[str, Float[Array, "cohort year ..."]]:
        """The undiagnosed by stage, diagnoses and deaths of those infected in each year."""
        course = jax.vmap(self._course)(jnp.eye(self.basis.shape[-1]))
        return {
            "undiagnosed": course.undiagnosed,
            "diagnoses": course.diagnoses.sum(axis=-1),
            "diagnosed_deaths": course.diagnosed_deaths,
        }

    def derived_axes(self, name: str) -> tuple[str, ...]:
        return ("year", _AXES[name]) if name in _AXES else ("year",)

    def starting_values(self, data: CD4Data) -> dict[str, Array]:
        """Constant incidence of the size that gives as many cases as were counted."""
        # Levels that differ keep the search off the kink where the lowest stage changes.
        levels = np.linspace(0.1, 0.3, self.diagnosis_levels.size)
        needs_cd4 = np.arange(len(SERIES)) < len(CD4_STAGES)
        counts = data.counts / jnp.where(needs_cd4, data.cd4_share[:, None], 1)
        typical = jnp.nanmean(counts * _INFECTIONS_PER_CASE)
        return {
            "incidence_weights": jnp.full_like(self.incidence_weights, typical),
            "diagnosis_levels": jnp.asarray(levels),
            "overdispersion": jnp.full(2, 0.01),
        }

    def free_parameters(self) -> tuple[str, ...]:
        names = ["incidence_weights", "diagnosis_levels"]
        if self.errors == "negative-binomial":
            names.append("overdispersion")
        if self.rates_prior is not None:
            names.append("progression_rates")
        if self.shares_prior is not None:
            names.append("stage_shares")
        return tuple(names)

    def axis_labels(self) -> dict[str, tuple[str, ...]]:
        return {
            "year": tuple(str(self.first_year + year) for year in range(self.basis.shape[-1])),
            "level": self.schedule.labels,
            "stage": STAGES,
            "cd4_stage": CD4_STAGES,
            "undiagnosed_stage": ("primary", *STAGES),
            "series": SERIES,
            "counts": ("diagnoses", "aids"),
            "quartile": ("p25", "p50", "p75"),
        }

    @jit
    def _course(self, years_of_infection: Yearly | float = 1.0) -> _Course:
        """Solve the equations, with each year's incidence multiplied by `years_of_infection`."""
        progression = self.progression_rates
        incidence = jnp.tensordot(self.incidence_weights, self.basis, 1) * years_of_infection
        rates = self.schedule.rates(self.diagnosis_levels)
        rates = rates.at[_BELOW_200].add(self.extra_stage_4_rate * self.schedule.after_first)
        rates = jnp.concatenate([rates, jnp.full_like(rates[:1], self.aids_diagnosis_rate)])
        # The compartments are primary infection, in which nobody is diagnosed, and then the stages.
        below_200, aids = _BELOW_200 + 1, _AIDS + 1
        diagnosis = jnp.pad(rates[:, 1:], ((1, 0), (0, 0), (0, 0)))
        # A second copy, never diagnosed, holds everyone in a stage; the difference is diagnosed.
        leaving = jnp.stack([diagnosis, jnp.zeros_like(diagnosis)], axis=2)
        leaving += jnp.append(self.primary_rate, progression)[:, None, None, None]
        entering = jnp.append(0, self.primary_rate * self.stage_shares)
        occupancy = chain(incidence[:, None], leaving, jnp.append(0, progression), entering)
        undiagnosed, everyone = occupancy[:, :, 0], occupancy[:, :, 1]
        diagnoses = period_totals(jnp.swapaxes(diagnosis * undiagnosed, 0, 1))[1:].T
        aids_after_diagnosis = progression[_BELOW_200] * period_totals(
            everyone[below_200] - undiagnosed[below_200]
        )
        course = _Course(
            infections=period_totals(incidence),
            undiagnosed=undiagnosed[:, -1].T,
            diagnoses=diagnoses,
            aids_cases=diagnoses[:, _AIDS] + aids_after_diagnosis,
            undiagnosed_deaths=progression[_AIDS] * period_totals(undiagnosed[aids]),
            diagnosed_deaths=progression[_AIDS] * period_totals(everyone[aids] - undiagnosed[aids]),
            diagnosis_rates=rates[:, 0],
        )
        # Polynomials can dip just below 0 where incidence rises from 0.
        return jax.tree.map(lambda values: jnp.where(values < 0, 0, values), course)

    def _registered(self, course: _Course) -> ByStage:
        """The diagnoses of those who survived until the register began."""
        if self.years_to_register is None:
            return course.diagnoses
        # Under a constant unit inflow, the outflow of the last k stages is the chance of having
        # passed through them all by then.
        rates = self.progression_rates[::-1]
        ones = jnp.ones((len(NODES), len(self.years_to_register)), rates.dtype)
        occupancy = chain(ones, rates[:, None, None] * ones, rates, jnp.zeros_like(rates))
        died = jnp.pad((rates[:, None] * occupancy[:, -1])[::-1].T, ((1, 0), (0, 0)))
        return course.diagnoses * jnp.maximum(1 - died[self.years_to_register], 0)


def _expected(course: _Course, registered: ByStage, data: CD4Data) -> Float[Array, "year series"]:
    with_cd4 = registered[:, :_AIDS] * data.cd4_share[:, None]
    counts = jnp.column_stack(
        [with_cd4, registered[:, _AIDS], course.aids_cases, registered.sum(1)]
    )
    return counts if data.completeness is None else counts * data.completeness
