"""A model that only simulates, and takes its likelihood from the observations attached to it."""

import abc
import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any, Self, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxhiv.errors import InputError
from jaxhiv.models.counts import CountData, CountErrors, CountModel
from jaxhiv.models.observed.attached import AttachedSeries, OutputLayout, attach
from jaxhiv.models.observed.errors import StackedErrors
from jaxhiv.models.observed.series import ObservedSeries
from jaxhiv.models.tallies import Labels, Tally
from jaxhiv.parameters import PROBABILITY

SeriesSource: TypeAlias = ObservedSeries | Iterable[ObservedSeries] | Mapping[str, ObservedSeries]


class ObservedValues(CountData):
    """The values of every attached series, end to end. Unlike counts, estimates may be negative."""

    counts: Float[Array, " row"]


class Dynamics(CountModel):
    """A model that gives named outputs by year, to which observations attach.

    Write `outputs`, and label its axes "year" and, if there are groups, "group" in `axis_labels`.
    """

    observations: dict[str, AttachedSeries] = eqx.field(default_factory=dict, kw_only=True)

    @abc.abstractmethod
    def outputs(self) -> dict[str, Array]:
        """Arrays by year, or by year and group: a year's total of a flow, or a stock at its end."""

    def stocks(self) -> tuple[str, ...]:
        """The outputs that are stocks. These are averaged over years and interpolated in one."""
        return ()

    def ratios(self) -> dict[str, tuple[str, str]]:
        """Further outputs, such as prevalence, each the sum of one output over that of another."""
        return {}

    def group_sets(self) -> dict[str, tuple[str, ...]]:
        """Names for sets of groups, such as "women", by which observations may address them."""
        return {}

    def observed_outputs(self) -> dict[str, Array]:
        """`outputs` for at least `observed_years()`. Override it to simulate no further."""
        return self.outputs()

    def observed_years(self) -> int:
        """How many years from the first the observations need."""
        return max(series.numerator.by_year.shape[1] for series in self.observations.values())

    def observe(self, observations: SeriesSource) -> tuple[Self, ObservedValues]:
        """The model with these series attached in place of any others, and the data to fit it to.

        A series without a name takes that of its output. A parameter of its errors is named as in
        "observations.deaths.errors.overdispersion".
        """
        named = _named(observations)
        values: Any = np.concatenate([series.column("values") for series in named.values()])
        if np.isnan(values).all():
            raise InputError("The observations hold no value. Give at least one.")
        return self.attaching(named), ObservedValues(jax.device_put(values))

    def attaching(self, named: Mapping[str, ObservedSeries]) -> Self:
        """The model of `observe`. Override it to add the outputs that the series ask for."""
        layout = self._layout()
        attached = {name: attach(series, layout) for name, series in named.items()}
        return dataclasses.replace(self, observations=attached)

    def rows(self) -> dict[str, slice]:
        """Where each series lies in the data and in `predict`."""
        rows, start = {}, 0
        for name, series in sorted(self.observations.items()):
            end = start + len(series.years)
            rows[name] = slice(start, end)
            start = end
        return rows

    def predict(self, data: Any) -> Float[Array, " row"]:
        if not self.observations:
            raise InputError("The model has no observations. Fit what model.observe(...) returns.")
        return self.expected_from(self.observed_outputs())

    def expected_from(self, outputs: Mapping[str, Array]) -> Float[Array, " row"]:
        """The prediction, when the outputs are already at hand."""
        return jnp.concatenate([self.observations[name].expected(outputs) for name in self.rows()])

    def count_errors(self) -> CountErrors:
        attached = [self.observations[name] for name in self.rows()]
        return StackedErrors(
            parts=tuple(series.errors for series in attached),
            lengths=tuple(len(series.years) for series in attached),
        )

    def derived(self, data: Any = None) -> dict[str, Array]:
        """The outputs, and the ratios of their totals."""
        outputs = self.outputs()
        totals = {name: values.reshape(len(values), -1).sum(1) for name, values in outputs.items()}
        return outputs | {
            name: totals[numerator] / jnp.where(totals[denominator] > 0, totals[denominator], 1)
            for name, (numerator, denominator) in self.ratios().items()
        }

    def derived_axes(self, name: str) -> tuple[str, ...]:
        shape = getattr(eqx.filter_eval_shape(_derived, self).get(name), "shape", ())
        return ("year", "group")[: len(shape)]

    def predictive_checks(self, data: Any, key: PRNGKeyArray) -> dict[str, Tally]:
        return self.checks_given(self.predict(data), data, key)

    def checks_given(self, expected: Array, data: Any, key: PRNGKeyArray) -> dict[str, Tally]:
        """`predictive_checks`, when the prediction is already at hand."""
        replicated = self.simulate_counts_given(key, expected, data)
        checks = {}
        for name, rows in self.rows().items():
            series = self.observations[name]
            pairs = zip(series.years, series.groups, strict=True)
            cells = Labels(f"{year}, {group}" for year, group in pairs)
            # Tallies are compared by their square roots, and an estimate may be negative.
            checks[name] = Tally(
                cells,
                observed=jnp.maximum(data.counts[rows], 0),
                expected=jnp.maximum(expected[rows], 0),
                replicated=jnp.maximum(replicated[rows], 0),
            )
        return checks

    def _layout(self) -> OutputLayout:
        labels = self.axis_labels()
        kind = type(self).__name__
        try:
            first_year = int(labels["year"][0])
            years = range(first_year, first_year + len(labels["year"]))
        except (LookupError, ValueError):
            raise InputError(
                f"{kind} has no calendar years. Let its axis_labels return "
                '{"year": ("1990", "1991", ...)}.'
            ) from None
        groups = tuple(labels.get("group", ("total",)))
        outputs = eqx.filter_eval_shape(_outputs, self)
        shapes = {name: output.shape for name, output in outputs.items()}
        for name, shape in shapes.items():
            if shape not in ((len(years),), (len(years), len(groups))):
                raise InputError(
                    f"{kind}: the output '{name}' has shape {shape}, but axis_labels has "
                    f"{len(years)} years and {len(groups)} groups. Make them agree."
                )
        constraints = self.derived_constraints()
        shares = tuple(name for name in constraints if constraints[name] == PROBABILITY)
        return OutputLayout(
            shapes, years, groups, self.group_sets(), self.ratios(), self.stocks(), shares
        )


def _outputs(model: Dynamics) -> dict[str, Array]:
    return model.outputs()


def _derived(model: Dynamics) -> dict[str, Array]:
    return model.derived(None)


def _named(observations: SeriesSource) -> dict[str, ObservedSeries]:
    """In order of name, which is the order that JAX gives a dict."""
    if isinstance(observations, Mapping):
        named = dict(observations)
    else:
        named = {}
        listed = [observations] if isinstance(observations, ObservedSeries) else observations
        for series in listed:
            name = getattr(series, "output", "")
            if name in named:
                name = f"{name}_{len(named) + 1}"
            named[name] = series
    if not named or not all(isinstance(series, ObservedSeries) for series in named.values()):
        raise InputError(
            "Give one or more of ObservedCounts, ObservedProportions and ObservedEstimates."
        )
    return dict(sorted(named.items()))
