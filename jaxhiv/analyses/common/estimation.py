"""What an analysis is handed once its intervals are known, and what it hands back."""

import dataclasses
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any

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


@dataclasses.dataclass(frozen=True)
class Estimation:
    """A fit with its intervals, which have passed the check for impossible limits.

    After fits by group, `groups` holds each one's own, `intervals` are those of the sums over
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

    def estimate(self, name: str, index: Any = ()) -> Estimate:
        """One element of a quantity."""
        return Estimate.of(self[name], index)

    def columns(self, name: str, header: str, cells: Any = ()) -> dict[str, np.ndarray]:
        """A quantity's `cells`, flattened, as the columns `header`, "lower" and "upper"."""
        value, _, lower, upper = (np.ravel(np.asarray(part)[cells]) for part in self[name])
        return {header: value, "lower": lower, "upper": upper}

    def in_words(self, quantity: str | Estimate, unit: str = "") -> str:
        """For example "9.8 years (95% interval 8.1 to 12.3)"."""
        value, _, lower, upper = self.estimate(quantity) if isinstance(quantity, str) else quantity
        if np.isnan(value):
            return "not identified"
        return with_limits(value, lower, upper, self.options.level, unit)

    def duration_details(
        self, duration_of: Callable[[Any], Duration], *, with_draws: bool = True
    ) -> dict[str, Any]:
        """The entries of the document from which other models read a fitted duration."""
        duration = _apply(duration_of, reported_model(self.fit, self.intervals))
        drawn = with_draws and duration_draws(self.fit, self.intervals, self.options, duration_of)
        return {"duration": describe_duration(duration)} | (
            {"duration_draws": drawn} if drawn else {}
        )


@dataclasses.dataclass(frozen=True, kw_only=True)
class Presentation:
    """An analysis's own part of a `Result`, under the same names. Two can be added.

    A `reason` marks the result as failed. `log_likelihood` replaces the sum over the fits; NaN
    means that there is none.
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
        def joined(first: Any, second: Any) -> Any:
            if isinstance(first, dict):
                return first | second
            return first + second if isinstance(first, list) else second if first is None else first

        return Presentation(**{n: joined(own, getattr(other, n)) for n, own in vars(self).items()})


def interval_columns(name: str, interval: Interval) -> dict[str, np.ndarray]:
    """The columns `name`, `name_lower` and `name_upper`, flattened in C order."""
    return {
        name: np.ravel(interval.value),
        f"{name}_lower": np.ravel(interval.lower),
        f"{name}_upper": np.ravel(interval.upper),
    }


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
    labels = re.compile("|".join(map(re.escape, sorted(names, key=len, reverse=True))))
    return [labels.sub(lambda match: names[match[0]], message) for message in messages]


@jit
def _apply(function: Callable[[Any], Duration], model: Any) -> Duration:
    return function(model)
