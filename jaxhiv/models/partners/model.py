"""The likelihood of partners' test results, and the risks that follow from the rates.

With H the cumulative hazard that `PartnerModel` gives, a partner who last tested negative at a and
first tested positive at b contributes

    exp(-H(a)) - exp(-H(b))

The first term is 1 without a negative test, and the second 0 without a positive one. This is the
model of Longini, Clark, Haber and Horsburgh, "The stages of HIV infection".
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxhiv.models.base import Model
from jaxhiv.models.partners.exposure import ByCouple, Couples, over_couples
from jaxhiv.models.resampling import times_drawn
from jaxhiv.models.tallies import FIFTH_LABELS, FIFTHS, Tally
from jaxhiv.numerics.special import log1mexp, log_sum_exp
from jaxhiv.parameters import NON_NEGATIVE, PROBABILITY, Constraint, Scalar, parameter

MONTHS_A_YEAR = 12


class PartnerModel(Model):
    """A partner escapes infection up to time t with probability exp(-H), where

        H = contacts (sum over stages of rate * months in that stage) + outside_rate (before + t).

    `rates` are the paper's beta, a month, for a couple with `contact_rate` contacts a month. They
    cover stages 2 to 4, or 1 to 4 if `stage_1_rate` is None; a single column pools those stages.

    A ratio a / b is derived as the share a / (a + b), which stays finite where b rests on 0.
    """

    rates: Float[Array, "group stage"] = parameter(NON_NEGATIVE, axes=("group", "stage"))
    stage_1_rate: Scalar | None = parameter(NON_NEGATIVE, default=0.0)
    outside_rate: Scalar = parameter(NON_NEGATIVE, default=0.0)
    contact_rate: Float[Array | np.ndarray, ""] | float = 11.0
    groups: tuple[str, ...] = eqx.field(static=True, default=("all",))

    def stage_rates(self) -> Float[Array, "group 4"]:
        """The rates of all four stages."""
        rates = jnp.broadcast_to(self.rates, (len(self.rates), len(self.stages())))
        if self.stage_1_rate is None:
            return rates
        return jnp.hstack([jnp.full((len(rates), 1), self.stage_1_rate), rates])

    def stages(self) -> tuple[int, ...]:
        """The stages whose rates are in `rates`."""
        return (1, 2, 3, 4) if self.stage_1_rate is None else (2, 3, 4)

    def stage_pairs(self) -> list[tuple[int, int]]:
        """The later and the earlier stage of each ratio."""
        stages = self.stages()[::-1]
        return [(later, earlier) for later in stages for earlier in stages if earlier < later]

    def predict(self, data: Couples) -> ByCouple:
        """The probability that each partner is infected by the index case's diagnosis."""

        def of_couple(couple: Couples) -> Scalar:
            return couple.chances @ -jnp.expm1(-self._hazard(couple, jnp.zeros(())))

        return _for_each_couple(of_couple, data)

    def log_likelihood(self, data: Couples) -> Scalar:
        return _for_each_couple(self._log_likelihood, data).sum()

    def _log_likelihood(self, couple: Couples) -> Scalar:
        was_negative = couple.last_negative >= 0
        converted = couple.first_positive < jnp.inf
        hazard_to_negative = was_negative * self._hazard(
            couple, jnp.maximum(couple.last_negative, 0)
        )
        hazard_to_positive = self._hazard(couple, jnp.where(converted, couple.first_positive, 0))
        log_infected = log1mexp(jnp.where(converted, hazard_to_negative - hazard_to_positive, -1))
        logs = jnp.where(converted, log_infected, 0) - hazard_to_negative
        total = logs[0] if len(logs) == 1 else log_sum_exp(logs, couple.chances)
        return couple.count * jnp.where(couple.count > 0, total, 0)

    def _hazard(self, couple: Couples, time: Scalar) -> Float[Array, " node"]:
        """H at `time` months after the index case's AIDS diagnosis, for each incubation node."""
        rates = self.stage_rates()
        rates = couple.contacts * rates[0 if len(rates) == 1 else couple.group]
        before_aids = couple.before * (couple.in_stages * rates[:3]).sum(axis=-1)
        outside = self.outside_rate * couple.outside_risk * (couple.before + time)
        return before_aids + rates[3] * jnp.minimum(time, couple.after) + outside

    def simulate_data(self, key: PRNGKeyArray, data: Couples) -> Couples:
        """Resample the couples: the rows do not say when each would have been tested again."""
        drawn = times_drawn(key, len(data.rows))
        return data._replace(count=jnp.zeros(len(data.count)).at[data.rows].add(drawn))

    def predictive_checks(self, data: Any, key: PRNGKeyArray) -> dict[str, Tally]:
        """Partners who were positive at the diagnosis, among those whose state then is known."""
        positive = data.first_positive <= 0
        known = data.count * (positive | (data.last_negative >= 0))
        limits = jnp.nanquantile(
            jnp.where(known > 0, data.before, jnp.nan), np.arange(1, FIFTHS) / FIFTHS
        )
        members = 1.0 * (jnp.searchsorted(limits, data.before) == np.arange(FIFTHS)[:, None])
        chances = self.predict(data)
        outcomes = (known * positive, known * chances, jax.random.binomial(key, known, chances))
        counts = (members @ outcome for outcome in outcomes)
        return {"partners positive at entry, by length of exposure": Tally(FIFTH_LABELS, *counts)}

    def starting_values(self, data: Couples) -> dict[str, Array]:
        converted = data.first_positive < jnp.inf
        months_at_risk = data.before + jnp.where(converted, data.first_positive, data.last_negative)
        crude_rate = (data.count @ converted + 0.5) / (data.count @ months_at_risk)
        return {"rates": crude_rate, "outside_rate": crude_rate / 4}

    def free_parameters(self) -> tuple[str, ...]:
        return ("rates",)

    def derived(self, data: Any) -> dict[str, Array]:
        """Risks; and ratios between groups if there are several, or else between stages."""
        derived = {
            "per_contact": -jnp.expm1(-self.rates / self.contact_rate),
            "per_year": -jnp.expm1(-self.rates * MONTHS_A_YEAR),
        }
        if len(self.rates) > 1:
            derived["group_shares"] = _share(self.rates[1:], self.rates[:1])
        elif self.rates.size > 1:
            later, earlier = np.transpose(self.stage_pairs()) - self.stages()[0]
            for name in ("per_contact", "per_year"):
                risks = derived[name]
                derived[f"{name}_shares"] = _share(risks[0, later], risks[0, earlier])
        return derived

    def derived_constraints(self) -> dict[str, Constraint]:
        shares = ("per_contact_shares", "per_year_shares", "group_shares")
        return dict.fromkeys(("per_contact", "per_year", *shares), PROBABILITY)

    def derived_axes(self, name: str) -> tuple[str, ...]:
        if name == "group_shares":
            return ("other_group", "stage")
        return ("stage_pair",) if name.endswith("shares") else ("group", "stage")

    def axis_labels(self) -> dict[str, tuple[str, ...]]:
        return {
            "group": self.groups,
            "other_group": self.groups[1:],
            "stage": ("pooled",) if self.rates.shape[1] == 1 else tuple(map(str, self.stages())),
            "stage_pair": tuple(f"{later}_{earlier}" for later, earlier in self.stage_pairs()),
        }


def _for_each_couple(function: Callable[[Couples], Scalar], data: Couples) -> ByCouple:
    """Apply a function of one couple to all. They may share their `in_stages`."""
    rows: Any = data._replace(rows=None)  # type: ignore[arg-type]
    if len(data.in_stages) > 1:
        return over_couples(function, rows)
    return over_couples(
        lambda row: function(row._replace(in_stages=data.in_stages[0])),
        rows._replace(in_stages=None),
    )


def _share(part: Array, other: Array) -> Array:
    total = part + other
    return jnp.where(total > 0, part / jnp.where(total > 0, total, 1), jnp.nan)
