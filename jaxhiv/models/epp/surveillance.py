"""Antenatal and household surveillance, and its likelihood.

Proportions are normal on the probit scale, and incidence on the log scale. Observations stand in
one order throughout: sites, then censuses, then surveys.
"""

import math
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp, ndtr, ndtri
from jax.scipy.stats import expon, norm
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxhiv.models.epp import outputs
from jaxhiv.models.epp.country import Country
from jaxhiv.models.epp.projection import Projection
from jaxhiv.models.epp.state import ratio
from jaxhiv.numerics.quadrature import gauss_legendre
from jaxhiv.parameters import POSITIVE, REAL, Parametrised, Scalar, parameter

Values = Float[Array, " observation"]

PREVALENCE, ART_COVERAGE, INCIDENCE = "survey", "survey_art", "survey_incidence"
_MEAN_EXTRA_VARIANCE = 0.015
# The variance between sites has an inverse gamma prior, cut off at 0.3 and left unnormalised
# (Alkema, Raftery and Clark 2007). Below 1e-4 its density is less than exp(-100).
_SITE_VARIANCES, _SHAPE, _SCALE, _NODES = (1e-4, 0.3), 0.58, 1 / 93, 128


class Antenatal(NamedTuple):
    """Tests of pregnant women. `year` counts from the projection's first."""

    year: Int[Array, " test"]
    prevalence: Float[Array, " test"]
    size: Float[Array, " test"]

    def probits(self) -> tuple[Values, Values]:
        """The observations and their sampling variances."""
        share = (self.prevalence * self.size + 0.5) / (self.size + 1)
        probit = ndtri(share)
        return probit, 2 * math.pi * jnp.exp(probit**2) * share * (1 - share) / self.size

    def with_probits(self, probits: Values) -> Self:
        prevalence = (ndtr(probits) * (self.size + 1) - 0.5) / self.size
        return self._replace(prevalence=prevalence.clip(0, 1))


class Surveys(NamedTuple):
    """Household surveys. `covers` marks the ages and sexes of an estimate of prevalence."""

    year: Int[Array, " survey"]
    value: Float[Array, " survey"]
    se: Float[Array, " survey"]
    covers: Float[Array, "survey age sex"]


class Surveillance(eqx.Module):
    """One region's data. `site` numbers the clinics, and `routine` marks routine testing there.

    With `as_eppasm`, a calendar projection is compared with each census as it stood at the end of
    the year before, and tiny antenatal prevalences are rounded as that package rounds them.
    """

    sites: Antenatal
    site: Int[Array, " test"]
    routine: Bool[Array, " test"]
    census: Antenatal
    surveys: Surveys
    site_count: int = eqx.field(static=True)
    survey_kinds: tuple[str, ...] = eqx.field(static=True)
    last_year: int = eqx.field(static=True)
    as_eppasm: bool = eqx.field(static=True, default=False)

    def split(self, values: Values) -> list[Values]:
        """Those of the sites, of the censuses and of the surveys."""
        return jnp.split(values, np.cumsum([len(self.site), len(self.census.year)]))

    def values(self) -> Values:
        return jnp.concatenate([self.sites.prevalence, self.census.prevalence, self.surveys.value])

    def to_scale(self, values: Values) -> Values:
        """Proportions and rates on the scales on which they are normal."""
        # A model may have no epidemic at all, and must still have a finite likelihood.
        values = values.clip(1e-100, 1 - 1e-12)
        return jnp.where(self._is_rate(), jnp.log(values), ndtri(values))

    def from_scale(self, scaled: Values) -> Values:
        return jnp.where(self._is_rate(), jnp.exp(scaled), ndtr(scaled))

    def scaled_surveys(self) -> tuple[Values, Values]:
        """The surveys' estimates and standard errors, by the delta method."""
        scaled = self.split(self.to_scale(self.values()))[2]
        is_rate = np.array(self.survey_kinds) == INCIDENCE
        return scaled, self.surveys.se / jnp.where(is_rate, self.surveys.value, norm.pdf(scaled))

    def modelled(self, projection: Projection, country: Country) -> Values:
        """What each observation measures, in the projection and without any bias."""

        def mid_year(values: Array) -> Array:
            return (values + outputs.last_year(values)) / 2 if country.calendar else values

        antenatal = outputs.antenatal_prevalence(projection, country, self.as_eppasm)
        lagged = self.as_eppasm and country.calendar
        census = outputs.last_year(antenatal) if lagged else mid_year(antenatal)
        years, kinds = self.surveys.year, np.array(self.survey_kinds)
        moments = jnp.stack([jnp.maximum(years - 1, 0), years]) if country.calendar else years[None]
        negative, positive = (
            (people[moments] * self.surveys.covers).sum(axis=(2, 3)) for people in projection[:2]
        )
        surveys = ratio(positive, positive + negative).mean(axis=0)
        if ART_COVERAGE in self.survey_kinds:
            coverage = mid_year(outputs.art_coverage_15_49(projection))
            surveys = jnp.where(kinds == ART_COVERAGE, coverage[years], surveys)
        if INCIDENCE in self.survey_kinds:
            incidence = outputs.yearly_totals(projection, country)["incidence_15_49"]
            surveys = jnp.where(kinds == INCIDENCE, incidence[years], surveys)
        clinics = [mid_year(antenatal)[self.sites.year], census[self.census.year]]
        return jnp.concatenate([*clinics, surveys])

    def _is_rate(self) -> Bool[np.ndarray, " observation"]:
        antenatal = [False] * (len(self.site) + len(self.census.year))
        return np.array(antenatal + [kind == INCIDENCE for kind in self.survey_kinds])


class Clinics(Parametrised):
    """How antenatal data depart from the population. Each is None without data that bear on it.

    `bias` is the sites' excess on the probit scale, and `routine_bias` the further excess of their
    routine testing. The variances are added to those of sampling. `fertility_scale` multiplies the
    fertility of women with HIV, in the projection as well.
    """

    bias: Scalar | None = parameter(REAL, default=None)
    site_variance: Scalar | None = parameter(POSITIVE, default=None)
    fertility_scale: Scalar | None = parameter(POSITIVE, default=None)
    census_variance: Scalar | None = parameter(POSITIVE, default=None)
    routine_bias: Scalar | None = parameter(REAL, default=None)

    @classmethod
    def typical(cls, data: Surveillance) -> Self:
        """The centre of the prior, for the parameters that these data need."""
        values: dict = {"routine_bias": 0.0} if np.any(data.routine) else {}
        if len(data.site):
            values |= {"bias": 0.15, "site_variance": _MEAN_EXTRA_VARIANCE}
        if len(data.census.year):
            values |= {"fertility_scale": 1.0, "census_variance": _MEAN_EXTRA_VARIANCE}
        return cls(**values)

    def log_prior(self) -> Scalar:
        """With the variances and the fertility scale as their logarithms."""
        total = jnp.zeros(())
        for variance in (self.site_variance, self.census_variance):
            if variance is not None:
                total += expon.logpdf(variance, scale=_MEAN_EXTRA_VARIANCE) + jnp.log(variance)
        log_scale = None if self.fertility_scale is None else jnp.log(self.fertility_scale)
        for value, mean in ((self.bias, 0.15), (log_scale, 0.0), (self.routine_bias, 0.0)):
            if value is not None:
                total += norm.logpdf(value, mean)
        return total

    def offsets(self, data: Surveillance) -> Values:
        """What each observation is expected to exceed the population by, on its scale."""
        sites = _or_zero(self.bias) + _or_zero(self.routine_bias) * data.routine
        return jnp.pad(sites, (0, len(data.census.year) + len(data.survey_kinds)))

    def log_likelihoods(self, expected: Values, data: Surveillance) -> Float[Array, " 3"]:
        """Of the sites, the censuses and the surveys, given their scaled expectations."""
        observed, variance = self._scaled(data)
        parts = data.split(norm.logpdf(observed, expected, jnp.sqrt(variance)))
        site_effects = logsumexp(self._site_terms(expected, data)) if len(data.site) else 0.0
        return jnp.stack([parts[0].sum() + site_effects, parts[1].sum(), parts[2].sum()])

    def replicate(self, key: PRNGKeyArray, expected: Values, data: Surveillance) -> Surveillance:
        """New observations at new sites, which vary as much as the data's own."""
        keys = jax.random.split(key, 3)
        noise = jnp.sqrt(self._scaled(data)[1]) * jax.random.normal(keys[0], expected.shape)
        sites, census, _ = data.split(expected + noise)
        if len(data.site):
            node = jax.random.categorical(keys[1], self._site_terms(expected, data))
            spread = jnp.sqrt(jnp.asarray(_site_variance_rule()[0])[node])
            sites += spread * jax.random.normal(keys[2], (data.site_count,))[data.site]
        surveys = data.surveys._replace(value=data.split(data.from_scale(expected + noise))[2])
        drawn = (data.sites.with_probits(sites), data.census.with_probits(census), surveys)
        return eqx.tree_at(lambda old: (old.sites, old.census, old.surveys), data, drawn)

    def _scaled(self, data: Surveillance) -> tuple[Values, Values]:
        """Every observation on its scale, and its variance apart from the sites' effects."""
        sites, census, surveys = data.sites.probits(), data.census.probits(), data.scaled_surveys()
        variances = [
            sites[1] + _or_zero(self.site_variance),
            census[1] + _or_zero(self.census_variance),
            surveys[1] ** 2,
        ]
        return jnp.concatenate([sites[0], census[0], surveys[0]]), jnp.concatenate(variances)

    def _site_terms(self, expected: Values, data: Surveillance) -> Float[Array, " node"]:
        """Logs of the terms of the integral over the variance of each site's normal effect."""
        observed, variance = (data.split(part)[0] for part in self._scaled(data))
        precision, pull = (
            jax.ops.segment_sum(part / variance, data.site, data.site_count)[:, None]
            for part in (jnp.ones_like(variance), observed - data.split(expected)[0])
        )
        between, log_weights = _site_variance_rule()
        by_site = between * pull**2 / (1 + between * precision) - jnp.log(1 + between * precision)
        return by_site.sum(axis=0) / 2 + log_weights


def _site_variance_rule() -> tuple[np.ndarray, np.ndarray]:
    """Nodes for the variance between sites, and the logs of their weights times its prior."""
    nodes, weights = gauss_legendre(_NODES)
    least, most = np.log(_SITE_VARIANCES)
    logs = least + nodes * (most - least)
    return np.exp(logs), np.log(weights * (most - least)) - _SHAPE * logs - _SCALE / np.exp(logs)


def _or_zero(value: Scalar | None) -> Scalar:
    return jnp.zeros(()) if value is None else value
