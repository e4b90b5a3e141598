"""The regressions by which treated times and uptake are estimated from a cohort."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxhiv.models.base import Model
from jaxhiv.models.incubation import Incubation, Observations
from jaxhiv.models.tallies import Labels, Tally
from jaxhiv.parameters import PROBABILITY, Scalar, parameter

# Keeps the logarithms finite when an estimate rests on 0 or 1.
_MARGIN = 1e-12


class LocationRegression(Incubation):
    """T = covariates @ coefficients + D: covariates move the time, where they would stretch it."""

    def derived(self, data: Any) -> dict[str, Array]:
        return {"standard_deviation": jnp.sqrt(self.duration.variance())}

    def _log_probabilities(self, rows: Observations) -> Float[Array, " row"]:
        assert rows.covariates is not None and self.coefficients is not None
        effect = rows.covariates @ self.coefficients
        moved: dict[str, Any] = {}
        for name in ("lower", "upper", "truncated_below", "truncated_above"):
            times = getattr(rows, name)
            if times is not None:
                moved[name] = times - effect
        return super()._log_probabilities(dataclasses.replace(rows, covariates=None, **moved))


class Offers(eqx.Module):
    """Of the `people` in each cell of time and stage, `treated` started treatment.

    `weights` interpolate between the knots of the schedule at the cell's time.
    """

    weights: Float[Array, "cell knot"]
    stage: Int[Array, " cell"]
    people: Float[Array, " cell"]
    treated: Float[Array, " cell"]


class BinomialUptake(Model):
    """treated ~ Binomial(people, chance), with the chance linear between knots and level after."""

    chances: Float[Array, "year stage"] = parameter(PROBABILITY, axes=("year", "stage"))
    years: tuple[str, ...] = eqx.field(static=True, default=())
    stages: tuple[str, ...] = eqx.field(static=True, default=())

    def predict(self, data: Offers) -> Float[Array, " cell"]:
        chance = (data.weights * self.chances.T[data.stage]).sum(axis=1)
        return _MARGIN + (1 - 2 * _MARGIN) * chance

    def log_likelihood(self, data: Offers) -> Scalar:
        chance = self.predict(data)
        untreated = data.people - data.treated
        log_choose = gammaln(data.people + 1) - gammaln(data.treated + 1) - gammaln(untreated + 1)
        return (log_choose + data.treated * jnp.log(chance) + untreated * jnp.log1p(-chance)).sum()

    def predictive_checks(self, data: Offers, key: PRNGKeyArray) -> dict[str, Tally]:
        cells = Labels(f"cell {place + 1}" for place in range(len(data.people)))
        expected = data.people * self.predict(data)
        replicated = self.simulate_data(key, data).treated
        return {"people who start treatment": Tally(cells, data.treated, expected, replicated)}

    def simulate_data(self, key: PRNGKeyArray, data: Offers) -> Offers:
        treated = jax.random.binomial(key, data.people, self.predict(data))
        return eqx.tree_at(lambda old: old.treated, data, treated)

    def derived(self, data: Offers) -> dict[str, Array]:
        return {"treated": data.people @ self.predict(data)}

    def starting_values(self, data: Offers) -> dict[str, Array]:
        share = (data.treated.sum() + 0.5) / (data.people.sum() + 1)
        return {"chances": jnp.full_like(self.chances, share)}

    def axis_labels(self) -> dict[str, tuple[str, ...]]:
        return {"year": self.years, "stage": self.stages}
