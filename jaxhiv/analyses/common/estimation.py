"""What an analysis is handed once its intervals are known, and what it hands back."""

import dataclasses
import itertools
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxhiv.durations import Duration
from jaxhiv.inference.duration_draws import duration_draws, reported_model
from jaxhiv.inference.fitting import Fit
from jaxhiv.inference.impossible import withhold_impossible
from jaxhiv.inference.likelihood_ratio import ChiSquareTest, parameter_count
from jaxhiv.inference.options import Interval, Intervals, Uncertainty
from jaxhiv.inference.quantities import constraints
from jaxhiv.io.durations import describe_duration
from jaxhiv.programs import jit
from jaxhiv.report.charts import Chart
from jaxhiv.report.wording import number, rounded, with_limits
from jaxhiv.result import Estimate

Ticks = Mapping[str, Sequence[Any]]


@dataclasses.dataclass(frozen=True)
class Estimation:
    """A fit with its intervals, which have passed the check for impossible limits.

    After fits by group, `groups` holds each one's, `intervals` are those of the sums over
    groups, and `fit` is the first group's.
    """

    fit: Fit
    intervals: Intervals
    options: Uncertainty
    groups: dict[str, "Estimation"] = dataclasses.field(default_factory=dict)

    @classmethod
    def checked(cls, fitted: Fit, intervals: Intervals, options: Uncertainty) -> "Estimation":
        """One fit, with any impossible limits withheld."""
        order = fitted.model.derived_order(fitted.data)
        return cls(fitted, withhold_impossible(intervals, constraints(fitted), order), options)

    @classmethod
    def unfitted(cls, values: Mapping[str, Any], options: Uncertainty) -> "Estimation":
        """A model's quantities at given parameters, with no `fit` and no limits."""
        bare = {name: Interval.bare(value) for name, value in jax.device_get(values).items()}
        return cls(None, Intervals(bare), options)  # type: ignore[arg-type]

    def __getitem__(self, name: str) -> Interval:
        return self.intervals[name]

    def __contains__(self, name: str) -> bool:
        return name in self.intervals.by_name

    @property
    def model(self) -> Any:
        return self.fit.model

    @property
    def aic(self) -> float:
        return 2 * (parameter_count(self.fit) - float(self.fit.log_likelihood))

    @property
    def has_limits(self) -> bool:
        return any(
            not np.isnan(interval.lower).all() for interval in self.intervals.by_name.values()
        )

    def single_numbers(self) -> list[str]:
        """The names of the quantities that are no arrays."""
        return [
            name for name, interval in self.intervals.by_name.items() if not interval.value.shape
        ]

    def estimate(self, name: str, index: Any = ()) -> Estimate:
        """One element of a quantity."""
        return Estimate.of(self[name], index)

    def estimates(self, names: Iterable[str], index: Any = ()) -> dict[str, Estimate]:
        """The same element of each of these quantities that there is."""
        return {name: self.estimate(name, index) for name in names if name in self}

    def table(
        self, ticks: Ticks, names: Iterable[str], key: str = "{}", *, limits: bool = True
    ) -> pd.DataFrame:
        """A row for each element of arrays with the axes `ticks`, and `interval_columns` for each.

        `key` makes a quantity's name from its column's, as "totals.{}" does. One that the model
        lacks is left out.
        """
        columns: dict[str, np.ndarray] = {}
        for name in names:
            interval = self.intervals.by_name.get(key.format(name))
            if interval is None:
                continue
            if limits:
                columns |= interval_columns(name, interval)
            else:
                columns[name] = np.ravel(interval.value)
        return pd.concat([grid(ticks), pd.DataFrame(columns)], axis=1)

    def columns(self, name: str, header: str, cells: Any = ()) -> dict[str, np.ndarray]:
        """A quantity's `cells`, flattened, as the columns `header`, "lower" and "upper"."""
        return limit_columns(header, Interval(*(np.asarray(part)[cells] for part in self[name])))

    def in_words(self, quantity: str | Estimate, unit: str = "", *, at: Any = ()) -> str:
        """For example "9.8 years (95% interval 8.1 to 12.3)", of a named array's element `at`.

        With the unit "%", a share reads "12% (95% interval 9% to 15%)".
        """
        estimate = self.estimate(quantity, at) if isinstance(quantity, str) else quantity
        if np.isnan(estimate.value):
            return "not identified"
        value, _, lower, upper = np.array(estimate) * (100 if unit == "%" else 1)
        return with_limits(value, lower, upper, self.options.level, unit)

    def duration_details(
        self, duration_of: Callable[[Any], Duration], *, with_draws: bool = True
    ) -> dict[str, Any]:
        """The entries of the document from which other models read a fitted duration."""
        duration = _apply(duration_of, reported_model(self.fit, self.intervals))
        details: dict[str, Any] = {"duration": describe_duration(duration)}
        if with_draws:
            draws = duration_draws(self.fit, self.intervals, self.options, duration_of)
            if draws:
                details["duration_draws"] = draws
        return details


@dataclasses.dataclass(frozen=True, kw_only=True)
class Presentation:
    """An analysis's own part of a `Result`, under the same names. Two can be added.

    A `reason` marks the result as failed. `log_likelihood` replaces the sum over the fits; NaN
    means that there is none. A title in `featured` is dropped if its table is absent, and charts
    are `completed` from the tables.
    """

    findings: list[str] = dataclasses.field(default_factory=list)
    estimates: dict[str, Estimate] = dataclasses.field(default_factory=dict)
    tables: dict[str, pd.DataFrame] = dataclasses.field(default_factory=dict)
    featured: dict[str, str] = dataclasses.field(default_factory=dict)
    charts: list[Chart] = dataclasses.field(default_factory=list)
    warnings: list[str] = dataclasses.field(default_factory=list)
    settings: dict[str, Any] = dataclasses.field(default_factory=dict)
    details: dict[str, Any] = dataclasses.field(default_factory=dict)
    sections: dict[str, list[str]] = dataclasses.field(default_factory=dict)
    files: dict[str, str] = dataclasses.field(default_factory=dict)
    reason: str | None = None
    log_likelihood: float | None = None

    def __add__(self, other: "Presentation") -> "Presentation":
        """Lists and dictionaries are joined. Of two single values, the first stands unless None."""

        def joined(first: Any, second: Any) -> Any:
            if isinstance(first, dict):
                return first | second
            if isinstance(first, list):
                return first + second
            return second if first is None else first

        fields = {name: joined(value, getattr(other, name)) for name, value in vars(self).items()}
        return Presentation(**fields)


def grid(ticks: Ticks) -> pd.DataFrame:
    """A row for each element of an array with these axes, in C order."""
    return pd.DataFrame(itertools.product(*ticks.values()), columns=list(ticks))


def limit_columns(name: str, interval: Interval, prefix: str = "") -> dict[str, np.ndarray]:
    """The columns `name`, "lower" and "upper", flattened in C order."""
    value, _, lower, upper = map(np.ravel, interval)
    return {name: value, f"{prefix}lower": lower, f"{prefix}upper": upper}


def interval_columns(name: str, interval: Interval) -> dict[str, np.ndarray]:
    """The columns `name`, `name_lower` and `name_upper`, for a table of several quantities."""
    return limit_columns(name, interval, f"{name}_")


def chi_square_in_words(test: ChiSquareTest) -> str:
    """For example "chi-square 4.2 on 2 degrees of freedom, p = 0.12"."""
    return (
        f"chi-square {rounded(test.statistic)} on {test.degrees_of_freedom} degrees of freedom, "
        f"p = {number(test.p_value, 2)}"
    )


def renamed(messages: Iterable[str], names: Mapping[str, str]) -> list[str]:
    """The messages with labels such as "rates[1-2]" replaced by names such as "rate_1_2"."""
    if not names:
        return list(messages)
    # Longer labels go first, so that none is matched by its beginning alone.
    labels = re.compile("|".join(map(re.escape, sorted(names, key=len, reverse=True))))
    return [labels.sub(lambda match: names[match[0]], message) for message in messages]


@jit
def _apply(function: Callable[[Any], Duration], model: Any) -> Duration:
    return function(model)
