"""Antenatal and household surveillance, and its likelihood.

Proportions are normal on the probit scale, and incidence on the log scale. Observations stand in
one order throughout: sites, then censuses, then surveys.

With v an observation's sampling variance on its scale:

    at site s:  probit = probit(antenatal prevalence) + bias + b_s + Normal(0, v + site_variance)
    census:     probit = probit(antenatal prevalence) + Normal(0, v + census_variance)
    survey:     value  = the model's value + Normal(0, v)

Routine testing at a site adds `routine_bias`. The site effects b_s are Normal(0, tau^2). They are
integrated out exactly, and tau^2 by quadrature (Alkema, Raftery and Clark 2007).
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
_MEAN_BIAS = 0.15
# The variance between sites has an inverse gamma prior, cut off at 0.3 and left unnormalised
# (Alkema, Raftery and Clark 2007). Below 1e-4 its density is less than exp(-100).
_SITE_VARIANCES = (1e-4, 0.3)
_SHAPE, _SCALE = 0.58, 1 / 93
_NODES = 128


class Antenatal(NamedTuple):
    """Tests of pregnant women. `year` counts from the projection's first."""

    year: Int[Array, " test"]
    prevalence: Float[Array, " test"]
    size: Float[Array, " test"]

    def probits(self) -> tuple[Values, Values]:
        """The observations and their sampling variances, by the delta method.

        For x positives among n, p = (x + 0.5) / (n + 1) and W = probit(p). The variance of W is
        p (1 - p) / (n phi(W)^2), with phi the normal density.
        """
        share = (self.prevalence * self.size + 0.5) / (self.size + 1)
        probit = ndtri(share)
        return probit, 2 * math.pi * jnp.exp(probit**2) * share * (1 - share) / self.size

    def with_probits(self, probits: Values) -> Self:
        """The inverse of `probits`: these tests with other results."""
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
        _sites, _census, scaled = self.split(self.to_scale(self.values()))
        is_rate = np.array(self.survey_kinds) == INCIDENCE
        return scaled, self.surveys.se / jnp.where(is_rate, self.surveys.value, norm.pdf(scaled))

    def modelled(self, projection: Projection, country: Country) -> Values:
        """What each observation measures, in the projection and without any bias."""

        def mid_year(values: Array) -> Array:
            return (values + outputs.last_year(values)) / 2 if country.calendar else values

        antenatal = outputs.antenatal_prevalence(projection, country, self.as_eppasm)
        lagged = self.as_eppasm and country.calendar
        census = outputs.last_year(antenatal) if lagged else mid_year(antenatal)
        years = self.surveys.year
        kinds = np.array(self.survey_kinds)
        # In a calendar projection, a survey sees the mean of its year's two ends.
        year_ends = (
            jnp.stack([jnp.maximum(years - 1, 0), years]) if country.calendar else years[None]
        )
        negative = (projection.negative[year_ends] * self.surveys.covers).sum(axis=(2, 3))
        positive = (projection.positive[year_ends] * self.surveys.covers).sum(axis=(2, 3))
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
            values |= {"bias": _MEAN_BIAS, "site_variance": _MEAN_EXTRA_VARIANCE}
        if len(data.census.year):
            values |= {"fertility_scale": 1.0, "census_variance": _MEAN_EXTRA_VARIANCE}
        return cls(**values)

    def log_prior(self) -> Scalar:
        """Exponential for the variances, and normal with SD 1 for the biases and log fertility.

        The density is that of the variances' and the fertility scale's logarithms.
        """
        total = jnp.zeros(())
        for variance in (self.site_variance, self.census_variance):
            if variance is not None:
                total += expon.logpdf(variance, scale=_MEAN_EXTRA_VARIANCE) + jnp.log(variance)
        log_scale = None if self.fertility_scale is None else jnp.log(self.fertility_scale)
        for value, mean in ((self.bias, _MEAN_BIAS), (log_scale, 0.0), (self.routine_bias, 0.0)):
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
        sites, census, surveys = data.split(norm.logpdf(observed, expected, jnp.sqrt(variance)))
        site_effects = logsumexp(self._site_terms(expected, data)) if len(data.site) else 0.0
        return jnp.stack([sites.sum() + site_effects, census.sum(), surveys.sum()])

    def replicate(self, key: PRNGKeyArray, expected: Values, data: Surveillance) -> Surveillance:
        """New observations at new sites, which vary as much as the data's own."""
        noise_key, variance_key, site_key = jax.random.split(key, 3)
        _, variance = self._scaled(data)
        noise = jnp.sqrt(variance) * jax.random.normal(noise_key, expected.shape)
        sites, census, _ = data.split(expected + noise)
        if len(data.site):
            site_variances, _ = _site_variance_rule()
            node = jax.random.categorical(variance_key, self._site_terms(expected, data))
            site_sd = jnp.sqrt(jnp.asarray(site_variances)[node])
            sites += site_sd * jax.random.normal(site_key, (data.site_count,))[data.site]
        _, _, survey_values = data.split(data.from_scale(expected + noise))
        surveys = data.surveys._replace(value=survey_values)
        drawn = (data.sites.with_probits(sites), data.census.with_probits(census), surveys)
        return eqx.tree_at(lambda old: (old.sites, old.census, old.surveys), data, drawn)

    def _scaled(self, data: Surveillance) -> tuple[Values, Values]:
        """Every observation on its scale, and its variance apart from the sites' effects."""
        sites, site_variances = data.sites.probits()
        census, census_variances = data.census.probits()
        surveys, survey_errors = data.scaled_surveys()
        variances = [
            site_variances + _or_zero(self.site_variance),
            census_variances + _or_zero(self.census_variance),
            survey_errors**2,
        ]
        return jnp.concatenate([sites, census, surveys]), jnp.concatenate(variances)

    def _site_terms(self, expected: Values, data: Surveillance) -> Float[Array, " node"]:
        """Logs of the terms of the integral over the variance of each site's normal effect.

        For a site's residuals e with variances v, let P = sum of 1 / v and S = sum of e / v.
        Integrating out an effect of variance tau^2 multiplies the site's likelihood by

            exp(tau^2 S^2 / (2 (1 + tau^2 P))) / sqrt(1 + tau^2 P)
        """
        observed, variance = (data.split(part)[0] for part in self._scaled(data))
        precision, score = (
            jax.ops.segment_sum(part / variance, data.site, data.site_count)[:, None]
            for part in (jnp.ones_like(variance), observed - data.split(expected)[0])
        )
        tau2, log_weights = _site_variance_rule()
        by_site = tau2 * score**2 / (1 + tau2 * precision) - jnp.log(1 + tau2 * precision)
        return by_site.sum(axis=0) / 2 + log_weights


def _site_variance_rule() -> tuple[np.ndarray, np.ndarray]:
    """Nodes for the variance between sites, and the logs of their weights times its prior."""
    nodes, weights = gauss_legendre(_NODES)
    least, most = np.log(_SITE_VARIANCES)
    logs = least + nodes * (most - least)
    return np.exp(logs), np.log(weights * (most - least)) - _SHAPE * logs - _SCALE / np.exp(logs)


def _or_zero(value: Scalar | None) -> Scalar:
    return jnp.zeros(()) if value is None else value
