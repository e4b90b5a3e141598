"""Expected AIDS counts as past infections spread forward by the incubation time.

With rate_j the infections per person-year in period j, and counts Poisson or negative binomial:

    E[cases_i] = completeness_i sum over j of P(AIDS in i | infected in j) rate_j person_years_j
    log prior  = (n / 2) log(smoothing) - (smoothing / 2) sum of (differences of log rate)^2

n is the number of penalised components (see `curve.py`). This is back-calculation (Brookmeyer and
Gail 1988), with the empirical Bayes smoothing of Heisterkamp, van Houwelingen and Downs (1999).
"""

import dataclasses
import math
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxhiv.durations import Duration, Exponential
from jaxhiv.errors import InputError
from jaxhiv.models.backcalc.course import LAG_STEP, ByCalendarTime, Course, cohort_chances
from jaxhiv.models.backcalc.curve import MOST_COMPONENTS, difference_components
from jaxhiv.models.backcalc.knees import Knees, find_knees
from jaxhiv.models.backcalc.treatment import Treatment, treated_chances
from jaxhiv.models.base import Order
from jaxhiv.models.counts import CountData, CountErrors, CountModel, Poisson
from jaxhiv.parameters import POSITIVE, RATE, Constraint, Scalar, parameter
from jaxhiv.programs import jit

QUANTITIES = ("infections", "cumulative", "living", "deaths", "cases")
# Longini and others' rate of death with AIDS before treatment, 0.042 a month.
UNTREATED_DEATH_RATE = 0.504
_HIGHEST_ORDER = 8
_LEAST_SMOOTHING = 0.01
# At the greatest smoothing, the prior SD of the log rates about a polynomial.
_LEAST_PRIOR_SD = 0.02


class CaseSeries(CountData):
    """AIDS counts in consecutive periods, followed by any periods to forecast. Times are years.

    `counts` and `completeness`, the share of cases reported so far, cover the past alone.
    `person_years` is the offset. A future period's infections are `carried` times those that the
    last rate would give, plus `planned`.
    """

    edges: Float[Array, " edge"]
    person_years: Float[Array, " period"]
    completeness: Float[Array, " past"]
    carried: Float[Array, " future"]
    planned: Float[Array, " future"]
    lags: int = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        edges: ArrayLike,
        counts: ArrayLike,
        *,
        population: ArrayLike = 1.0,
        completeness: ArrayLike = 1.0,
        carried: ArrayLike = 1.0,
        planned: ArrayLike = 0.0,
    ) -> Self:
        """A series from plain arrays. Periods beyond the last count are forecast."""
        times, cases = np.asarray(edges, float), np.asarray(counts, float)
        future = len(times) - 1 - len(cases)
        if future < 0 or not (np.diff(times) > 0).all():
            raise InputError("Give rising edges of periods, at least one more than the counts.")
        arrays = (
            cases,
            times,
            np.diff(times) * population,
            np.full(len(cases), completeness, float),
            np.full(future, carried, float),
            np.full(future, planned, float),
        )
        lags = math.ceil((times[-1] - times[0]) / LAG_STEP) + 4
        return cls(*arrays, lags=lags)  # type: ignore[arg-type]


class BackCalculation(CountModel):
    """E[cases in i] = completeness_i sum_j P(AIDS in i | infected in j) rate_j person_years_j.

    The log rates are `basis @ components`. Their differences of some order are independent and
    normal with precision `smoothing` (lambda in Heisterkamp and others). The prediction is
    differentiable in the incubation, whose parameters may be freed like any others.
    """

    incubation: Duration | ByCalendarTime | Course
    survival: Duration | ByCalendarTime | None
    treatment: Treatment | None
    errors: CountErrors
    basis: Float[Array, "past component"]
    roughness: Float[Array, " component"]
    prior_centre: Float[Array, " component"]
    components: Float[Array, " component"] = parameter(axes=("component",))
    smoothing: Scalar = parameter(POSITIVE)
    death_rate: Scalar = parameter(RATE)

    @classmethod
    def of(
        cls,
        data: CaseSeries,
        incubation: Duration | ByCalendarTime,
        *,
        order: int = 2,
        smoothing: float = 100.0,
        errors: CountErrors | None = None,
        survival: Duration | ByCalendarTime | None = None,
        death_rate: float = 0.0,
        treatment: Treatment | None = None,
    ) -> Self:
        """The model of a series. `survival` runs from AIDS to death, and `death_rate` is before."""
        periods = len(data.counts)
        highest = min(periods - 1, _HIGHEST_ORDER, MOST_COMPONENTS)
        if order not in range(1, highest + 1):
            raise InputError(
                f"--order is {order}. With {periods} periods, give a whole number from 1 to "
                f"{highest}."
            )
        edges = tuple(np.asarray(data.edges)[: periods + 1].tolist())
        basis, roughness = difference_components(edges, int(order))
        return cls(
            components=np.zeros(len(roughness)),  # type: ignore[arg-type]
            smoothing=smoothing,  # type: ignore[arg-type]
            death_rate=death_rate,  # type: ignore[arg-type]
            incubation=incubation,
            survival=survival or Exponential(UNTREATED_DEATH_RATE),  # type: ignore[arg-type]
            treatment=treatment,
            errors=errors or Poisson(),
            basis=basis,  # type: ignore[arg-type]
            roughness=roughness,  # type: ignore[arg-type]
            prior_centre=np.zeros(len(roughness)),  # type: ignore[arg-type]
        )

    def course(self, data: CaseSeries) -> Course:
        """Each cohort's chances of AIDS and of death."""
        if isinstance(self.incubation, Course):
            return self.incubation
        assert self.survival is not None
        past = len(data.counts)
        return _course(
            self.incubation,
            self.survival,
            self.treatment,
            self.death_rate,
            data.edges,
            data.lags,
            past,
        )

    def tabulated(self, data: CaseSeries) -> Self:
        """The model with its course worked out once: faster, but with no durations left to free."""
        return dataclasses.replace(
            self, incubation=self.course(data), survival=None, treatment=None
        )

    def smoothing_range(self) -> tuple[float, float]:
        """From a weight that barely smooths to one that allows a polynomial, give or take 2%."""
        roughness = np.asarray(self.roughness)
        least_roughness = roughness[roughness > 0][0]
        greatest = 1 / (_LEAST_PRIOR_SD**2 * len(self.basis) * least_roughness)
        return _LEAST_SMOOTHING, max(greatest, 1.0)

    def infections(self, data: CaseSeries) -> Float[Array, " period"]:
        """Infections in each period, past and future."""
        return _infections(data, jnp.exp(self.basis @ self.components))

    def predict(self, data: CaseSeries) -> Float[Array, " past"]:
        return self._reporting(data) @ jnp.exp(self.basis @ self.components)

    def count_errors(self) -> CountErrors:
        return self.errors

    def sampling_coordinates(self, data: CaseSeries, free: tuple[str, ...]) -> Knees | None:
        return find_knees(self, data, free)

    def log_prior(self) -> Scalar:
        penalty = self.roughness @ (self.components - self.prior_centre) ** 2
        return ((self.roughness > 0).sum() * jnp.log(self.smoothing) - self.smoothing * penalty) / 2

    def perturb_prior(self, key: PRNGKeyArray) -> Self:
        # Replicates come from the fitted curve, so a prior centred on 0 would smooth twice.
        precision = jnp.where(self.roughness > 0, self.smoothing * self.roughness, jnp.inf)
        centre = self.components + jax.random.normal(key, precision.shape) / jnp.sqrt(precision)
        return eqx.tree_at(lambda model: model.prior_centre, self, centre)

    def derived(self, data: CaseSeries) -> dict[str, Array]:
        """By period: `cumulative` and `living` are at its end, and `cases` are fully reported."""
        return self.derived_from_rates(data, jnp.exp(self.basis @ self.components))

    def derived_from_rates(
        self, data: CaseSeries, rates: Float[Array, " past"]
    ) -> dict[str, Array]:
        """The derived quantities at any rates of infection, in which they are linear."""
        course = self.course(data)
        infections = _infections(data, rates)
        cases = course.onset @ infections
        deaths = course.death_before_aids @ infections + course.death_after_aids @ cases
        return {
            "infections": infections,
            "cumulative": jnp.cumsum(infections),
            "living": jnp.cumsum(infections - deaths),
            "deaths": deaths,
            "cases": cases,
        }

    def derived_constraints(self) -> dict[str, Constraint]:
        return dict.fromkeys(QUANTITIES, RATE)

    def derived_order(self, data: CaseSeries) -> Order:
        cases = np.nancumsum(np.pad(data.counts, (0, len(data.carried))))
        return Order(
            rising=("cumulative",),
            at_most=(("living", "cumulative"),),
            floors={"cumulative": cases},
        )

    def derived_axes(self, name: str) -> tuple[str, ...]:
        return ("period",)

    def data_labels(self, data: CaseSeries) -> dict[str, tuple[str, ...]]:
        return {"period": tuple(f"{start:.7g}" for start in np.asarray(data.edges)[:-1])}

    def starting_values(self, data: CaseSeries) -> dict[str, Array]:
        rate = jnp.nansum(data.counts) / jnp.sum(self._reporting(data).sum(axis=1), where=data.seen)
        return {"components": jnp.log(rate) * self.basis.sum(axis=0)}

    def free_parameters(self) -> tuple[str, ...]:
        return ("components", *(f"errors.{name}" for name in self.errors.parameters()))

    def _reporting(self, data: CaseSeries) -> Float[Array, "past past"]:
        """The reported cases in each period that a unit rate in each period gives."""
        past = len(data.counts)
        onset = self.course(data).onset[:past, :past]
        return data.completeness[:, None] * onset * data.person_years[:past]


def _infections(data: CaseSeries, rates: Float[Array, " past"]) -> Float[Array, " period"]:
    infections = jnp.concatenate([rates, rates[-1] * data.carried]) * data.person_years
    return infections + jnp.pad(data.planned, (len(rates), 0))


@jit
def _course(
    incubation: Duration | ByCalendarTime,
    survival: Duration | ByCalendarTime,
    treatment: Treatment | None,
    death_rate: Scalar,
    edges: Float[Array, " edge"],
    lags: int,
    past: int,
) -> Course:
    if treatment is None:
        onset, death = cohort_chances(incubation, edges, lags, death_rate)
    else:
        onset, death = treated_chances(treatment, incubation, edges, lags, death_rate, edges[past])
    death_after_aids = cohort_chances(survival, edges, lags)[0]
    return Course(onset, death, death_after_aids)
