"""Observed series as users give them: which output, for whom, when, and how precisely."""

import abc
import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from jaxtyping import ArrayLike, Bool, Float

from jaxhiv.errors import InputError, suggestion
from jaxhiv.models.counts import CountErrors, NegativeBinomial, Poisson
from jaxhiv.models.observed.errors import SCALES, BetaBinomial, Binomial, NormalErrors

Rows = Float[np.ndarray, " row"]


@dataclasses.dataclass(frozen=True, eq=False)
class ObservedSeries(abc.ABC):
    """Values of one output in calendar years, with NaN where there is none.

    `groups` names a group or a set such as "men+women", for all rows or for each; by default
    everyone. With `last_years` a row covers several years. `of` names an output to divide by.
    `source` and `row_numbers` are what messages call the series and its rows.
    """

    kind: ClassVar[str]

    output: str
    years: ArrayLike | Sequence[float]
    values: ArrayLike | Sequence[float]
    _: dataclasses.KW_ONLY
    groups: str | Sequence[str] | None = None
    last_years: ArrayLike | Sequence[float] | None = None
    of: str | None = None
    source: str | None = None
    row_numbers: Sequence[int] | None = None

    def __post_init__(self) -> None:
        if not np.size(self.years) or np.size(self.values) != np.size(self.years):
            raise InputError(
                f"{self.title}: there are {np.size(self.values)} values for {np.size(self.years)} "
                "years. Give one value for each year, and at least one."
            )
        self.reject(~np.isfinite(self.column("years")), "the year is missing. Give it.")
        self.reject(np.isinf(self.column("values")), "the value is infinite. Correct it.")
        self.group_names()
        self.count_errors()

    @property
    def title(self) -> str:
        return self.source or f"The {self.kind} of '{self.output}'"

    @abc.abstractmethod
    def count_errors(self) -> CountErrors:
        """The distribution of the values about the model's, once the rows have been checked."""

    def multiplier(self) -> Rows:
        """What the model's output is multiplied by to give each row's expectation."""
        return np.ones(np.size(self.years))

    def column(self, name: str) -> Rows:
        """A field as one number for each row."""
        try:
            values = np.asarray(getattr(self, name), float)
            # Adding 0 gives a writable copy.
            return np.broadcast_to(values, np.size(self.years)) + 0
        except (TypeError, ValueError):
            raise InputError(
                f"{self.title}: give {name} as one number, or as one for each of the "
                f"{np.size(self.years)} rows."
            ) from None

    def group_names(self) -> list[str]:
        """Each row's groups as written, and "all" for everyone."""
        groups: Any = "all" if self.groups is None else self.groups
        if isinstance(groups, str):
            return [groups] * np.size(self.years)
        names = [str(group) for group in groups]
        if len(names) != np.size(self.years):
            raise InputError(
                f"{self.title}: there are {len(names)} groups for {np.size(self.years)} rows. Give "
                'one for each row, or one for all. Write a set of groups as "men+women".'
            )
        return names

    def reject(self, wrong: Bool[np.ndarray, " row"], problem: str) -> None:
        """If any row is marked, raise an error that names the first."""
        if wrong.any():
            row = int(np.argmax(wrong))
            number = row + 1 if self.row_numbers is None else self.row_numbers[row]
            raise InputError(f"{self.title}, row {number}: {problem}")

    def _positive(self, name: str) -> Rows:
        """A column that rows with a value need, and 1 in the other rows."""
        column = np.where(np.isnan(self.column("values")), 1.0, self.column(name))
        self.reject(~(np.isfinite(column) & (column > 0)), f"{name} must be a number above 0.")
        return column

    def _choice(self, name: str, choices: Sequence[str]) -> str:
        choice = getattr(self, name)
        if choice not in choices:
            hint = suggestion(str(choice), choices)
            raise InputError(f"{self.title}: {name} cannot be '{choice}'. {hint}")
        return choice


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class ObservedCounts(ObservedSeries):
    """Counts of an output, such as deaths, with "poisson" or "negative-binomial" `errors`.

    `completeness` is the share of the output that gets counted.
    """

    kind: ClassVar[str] = "counts"

    errors: str | CountErrors = "poisson"
    completeness: ArrayLike | Sequence[float] = 1.0

    def count_errors(self) -> CountErrors:
        self.reject(self.column("values") < 0, "the count is negative. Give 0 or more.")
        if isinstance(self.errors, CountErrors):
            return self.errors
        is_poisson = self._choice("errors", ("poisson", "negative-binomial")) == "poisson"
        return Poisson() if is_poisson else NegativeBinomial()

    def multiplier(self) -> Rows:
        return self._positive("completeness")


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class ObservedProportions(ObservedSeries):
    """The shares who were positive in samples of `sizes` people, as in a prevalence survey.

    `errors` are "binomial" or "beta-binomial". A `design_effect` divides the sizes.
    """

    kind: ClassVar[str] = "proportions"

    sizes: ArrayLike | Sequence[float]
    design_effect: ArrayLike | Sequence[float] = 1.0
    errors: str = "binomial"

    def count_errors(self) -> CountErrors:
        shares = self.column("values")
        self.reject(
            (shares < 0) | (shares > 1),
            "the proportion is not between 0 and 1. Write 12% as 0.12.",
        )
        sizes: Any = self._positive("sizes") / self._positive("design_effect")
        is_binomial = self._choice("errors", ("binomial", "beta-binomial")) == "binomial"
        return Binomial(sizes) if is_binomial else BetaBinomial(sizes)


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class ObservedEstimates(ObservedSeries):
    """Estimates with standard errors `se`, normal on the "linear", "log" or "logit" `scale`.

    `se` is in the estimates' own units, whatever the scale.
    """

    kind: ClassVar[str] = "estimates"

    se: ArrayLike | Sequence[float]
    scale: str = "linear"

    def count_errors(self) -> CountErrors:
        values = np.nan_to_num(self.column("values"), nan=0.5)
        scale = self._choice("scale", SCALES)
        # The delta method: an error on the scale is that of the value, over d value / d scale.
        units = {"linear": np.ones(len(values)), "log": values, "logit": values * (1 - values)}
        unit = units[scale]
        self.reject(unit <= 0, f"the estimate has no {scale}. Correct it, or use the linear scale.")
        se: Any = self._positive("se") / unit
        return NormalErrors(se, scale)
