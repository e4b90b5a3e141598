"""The age-structured model of adult HIV behind UNAIDS's estimates, known as EPP-ASM.

`projection.py` has the yearly demography, `hiv_steps.py` the equations of HIV, `treatment.py` the
allocation of ART, `curves.py` the transmission rate and `surveillance.py` the likelihood.
"""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxhiv.models.base import Model
from jaxhiv.models.coordinates import Coordinates
from jaxhiv.models.epp import outputs
from jaxhiv.models.epp.coordinates import HybridGrowth, LogSeed
from jaxhiv.models.epp.country import STEPS, Country
from jaxhiv.models.epp.curves import CURVES, Curve, RHybrid
from jaxhiv.models.epp.projection import Projection, project
from jaxhiv.models.epp.scenarios import ArtScenarios
from jaxhiv.models.epp.schedule import Demand, Force, target_demand
from jaxhiv.models.epp.surveillance import Clinics, Surveillance, Values
from jaxhiv.parameters import NON_NEGATIVE, PROBABILITY, RATE, Constraint, Scalar, parameter

SCENARIO_OUTPUTS = ("living", "infections", "aids_deaths", "on_art")
AVERTED = {"infections_averted": "infections", "deaths_averted": "aids_deaths"}
_BY_AGE = ("living_by_age", "population_by_age")


class AgeStructured(Model):
    """Adults by age, sex, CD4 stage and time on ART (Eaton and others 2019).

    Without a `curve`, infections follow the country's given incidence; with one, they arise by
    transmission. A fit estimates the curve and `clinics`. The other parameters are for sweeps:
    `infection_multiplier` acts on the given incidence or on the transmission rate, and
    `art_infectiousness` is relative to that of the untreated. `scenarios` are projected beside
    the file's own targets, and play no part in the likelihood.
    """

    country: Country
    curve: Curve | None
    clinics: Clinics
    scenarios: ArtScenarios | None
    art_infectiousness: Scalar = parameter(PROBABILITY)
    infection_multiplier: Scalar = parameter(RATE, default=1.0)
    progression_multiplier: Scalar = parameter(RATE, default=1.0)
    mortality_off_art_multiplier: Scalar = parameter(RATE, default=1.0)
    mortality_on_art_multiplier: Scalar = parameter(RATE, default=1.0)

    @classmethod
    def from_incidence(cls, country: Country, scenarios: ArtScenarios | None = None) -> Self:
        """The model that follows the country's given incidence."""
        return cls(country, None, Clinics(), scenarios, country.art_infectiousness)

    @classmethod
    def for_data(
        cls,
        country: Country,
        data: Surveillance,
        curve: str = "r-hybrid",
        epidemic_start: float = 1975.0,
        scenarios: ArtScenarios | None = None,
    ) -> Self:
        """The model to fit to `data`, with the "r-hybrid" or "r-spline" curve at typical values."""
        typical = CURVES[curve].typical(epidemic_start, data.last_year, int(country.years[-1]))
        return cls(country, typical, Clinics.typical(data), scenarios, country.art_infectiousness)

    def project(self) -> Projection:
        """Every state and flow in every year, under the file's own ART targets."""
        return self._project(self.country, target_demand(self.country))

    def _project(self, country: Country, demand: Demand, plain: bool = False) -> Projection:
        country = dataclasses.replace(
            country,
            art_infectiousness=self.art_infectiousness,
            progression=self.progression_multiplier * country.progression,
            mortality_off=self.mortality_off_art_multiplier * country.mortality_off,
            mortality_on=self.mortality_on_art_multiplier * country.mortality_on,
        )
        scale = self.clinics.fertility_scale
        scale = jnp.ones(()) if scale is None else scale
        return project(country, self._force(country), demand, scale, plain)

    def _force(self, country: Country) -> Force:
        if self.curve is None:
            incidence = self.infection_multiplier * country.incidence[1:, None]
            return Force(jnp.repeat(incidence, STEPS, axis=1), None)
        return self.curve.force(country, self.infection_multiplier)

    def linear_predictor(self, data: Surveillance) -> Values:
        """The expected probits, or for incidence logs. A fit takes few derivatives of it."""
        return self.predictor(data, plain=True)

    def predictor(self, data: Surveillance, plain: bool = False) -> Values:
        """The same, by default from the form of the projection that is quick in batches."""
        country = self.country.until(data.last_year)
        return self._expected(self._project(country, target_demand(country), plain), country, data)

    def _expected(self, projection: Projection, country: Country, data: Surveillance) -> Values:
        return data.to_scale(data.modelled(projection, country)) + self.clinics.offsets(data)

    def log_likelihood_at(self, predictor: Values, data: Surveillance) -> Scalar:
        return self.clinics.log_likelihoods(predictor, data).sum()

    def predict(self, data: Surveillance) -> Values:
        """For a site's observation, what a typical site would show."""
        return data.from_scale(self.predictor(data))

    def observed(self, data: Surveillance) -> Values:
        return data.values()

    def log_likelihood(self, data: Surveillance) -> Scalar:
        return self.log_likelihood_at(self.predictor(data), data)

    def simulate_data(self, key: PRNGKeyArray, data: Surveillance) -> Surveillance:
        return self.clinics.replicate(key, self.predictor(data), data)

    def log_prior(self) -> Scalar:
        return self.clinics.log_prior() + (0.0 if self.curve is None else self.curve.log_prior())

    def free_parameters(self) -> tuple[str, ...]:
        return tuple(name for name in self.parameters() if name.startswith(("curve.", "clinics.")))

    def sampling_coordinates(self, data: Any, free: tuple[str, ...]) -> Coordinates | None:
        if isinstance(self.curve, RHybrid):
            return HybridGrowth()
        return None if self.curve is None else LogSeed()

    def derived(self, data: Surveillance | None = None) -> dict[str, Array]:
        """Totals and proportions by year; people by age in the last year of the data, or else of
        the projection; each scenario's totals, and what it averts."""
        scenarios = self.scenarios
        if scenarios is None:
            return self._outputs(self.country, target_demand(self.country), data)
        # The file's own targets come first, so that all cases share one compiled projection.
        coverage = jnp.pad(scenarios.coverage, (1, 0))
        active = (np.arange(len(coverage)) > 0).astype(float)
        cases = jax.lax.map(
            lambda case: self._outputs(*scenarios.applied(self.country, *case), data),
            (coverage, active),
        )
        baseline = {name: values[0] for name, values in cases.items()}
        by_scenario = {f"scenario_{name}": cases[name][1:] for name in SCENARIO_OUTPUTS}
        averted = {
            name: (cases[flow][0] - cases[flow][1:]).sum(axis=1) for name, flow in AVERTED.items()
        }
        return baseline | by_scenario | averted

    def _outputs(
        self, country: Country, demand: Demand, data: Surveillance | None
    ) -> dict[str, Array]:
        projection = self._project(country, demand)
        predictor = None if data is None else self._expected(projection, country, data)
        return _summary(projection, country, data, predictor)

    def predictor_and_derived(self, data: Surveillance) -> tuple[Values, dict[str, Array]]:
        """`predictor` and `derived`, which without scenarios share one projection."""
        if self.scenarios is not None:
            return self.predictor(data), self.derived(data)
        projection = self.project()
        country = self.country
        predictor = self._expected(projection, country, data)
        return predictor, _summary(projection, country, data, predictor)

    def derived_constraints(self) -> dict[str, Constraint]:
        counts = (*SCENARIO_OUTPUTS, *(f"scenario_{name}" for name in SCENARIO_OUTPUTS), *_BY_AGE)
        shares = dict.fromkeys((*outputs.RATIOS, "antenatal_prevalence", "expected"), PROBABILITY)
        return dict.fromkeys(counts, NON_NEGATIVE) | shares

    def derived_axes(self, name: str) -> tuple[str, ...]:
        if name in _BY_AGE:
            return ("age", "sex")
        if name in AVERTED:
            return ("art_scenario",)
        if name == "expected":
            return ("observation",)
        return ("art_scenario", "year") if name.startswith("scenario_") else ("year",)

    def axis_labels(self) -> dict[str, tuple[str, ...]]:
        return {
            "year": tuple(map(str, self.country.years)),
            "age": outputs.AGE_BANDS,
            "sex": ("male", "female"),
            "level": ("initial", "final"),
            "art_scenario": () if self.scenarios is None else self.scenarios.names(),
        }


def _summary(
    projection: Projection, country: Country, data: Surveillance | None, predictor: Values | None
) -> dict[str, Array]:
    year = -1 if data is None else data.last_year - country.first_year
    living, negative = projection.positive[year], projection.negative[year]
    quantities = outputs.yearly_totals(projection, country) | {
        "antenatal_prevalence": outputs.antenatal_prevalence(projection, country),
        "living_by_age": outputs.in_age_bands(living),
        "population_by_age": outputs.in_age_bands(living + negative),
    }
    if data is not None and predictor is not None:
        quantities["expected"] = data.from_scale(predictor)
    return quantities
