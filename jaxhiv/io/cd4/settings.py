"""The settings of the CD4-stage model. One that is left out takes a default from the data."""

import itertools
from typing import Annotated, Any

from pydantic import (
    AfterValidator,
    Field,
    NonNegativeFloat,
    PositiveFloat,
    create_model,
    field_validator,
)

from jaxhiv.io.files.toml import RelativePath, Section
from jaxhiv.limits import MAX_ALTERNATIVES
from jaxhiv.options.cd4 import MOST_KNOTS, SETTINGS

EARLIEST_YEAR, LATEST_YEAR = 1950, 2100
MAIN_ESTIMATE = "main estimate"

Year = Annotated[int, Field(ge=EARLIEST_YEAR, le=LATEST_YEAR)]


def _first_and_last(years: list[int]) -> list[int]:
    if len(years) not in (0, 2) or years != sorted(years):
        raise ValueError("give the first and the last year, as [1984, 2018], or [] for none")
    return years


Window = Annotated[list[int], AfterValidator(_first_and_last)]


class Windows(Section):
    """The first and last year in which each series is fitted."""

    cd4: Window | None = None
    hiv_aids: Window | None = None
    aids: Window | None = None
    diagnoses: Window | None = None


class IntervalSettings(Section):
    """How diagnosis rates change from the year `start` to the next interval."""

    start: Year
    jump: bool = False
    change: bool = False
    by_stage: bool = False


def _sum_to_one(shares: list[float]) -> list[float]:
    if abs(sum(shares) - 1) >= 1e-6:
        raise ValueError(f"the shares sum to {sum(shares):g}. Make them sum to 1")
    return shares


_BY_STAGE = Field(min_length=5, max_length=5)
Rates = Annotated[list[Annotated[float, Field(gt=0, le=50)]], _BY_STAGE]
Shares = Annotated[list[NonNegativeFloat], _BY_STAGE, AfterValidator(_sum_to_one)]


class Progression(Section):
    """Untreated infection. Giving a prior's standard deviation has those values fitted."""

    rates: Rates | None = None
    shares: Shares | None = None
    primary_rate: Annotated[float, Field(gt=0, le=365)] | None = None
    aids_diagnosis_rate: Annotated[float, Field(gt=0, le=365)] | None = None
    rates_prior_sd: PositiveFloat | None = None
    shares_prior_sd: PositiveFloat | None = None


class Alternative(Section):
    """Another view of progression, under which the data are fitted again."""

    rates: Rates | None = None
    rate_factor: Annotated[float, Field(ge=0.1, le=10)] = 1.0
    shares: Shares | None = None


_option_fields: dict[str, Any] = {
    name: (setting.type | None if setting.default is None else setting.type, setting.default)
    for name, setting in SETTINGS.items()
}
_AsOptions: Any = create_model("AsOptions", __base__=Section, **_option_fields)


class Settings(_AsOptions):
    """A settings file: the keys that are also options, and those below.

    An ECDC XML file is translated into the same keys.
    """

    data: RelativePath | None = None
    first_year: Year | None = None
    last_year: Year | None = None
    full_data: bool | None = None
    register_began: Year | None = None
    start_at_zero: bool = True
    straight_end: bool = True
    extra_stage_4_rate: Annotated[float, Field(ge=0, le=365)] = 0.0
    groups: dict[str, Annotated[list[str], Field(min_length=1)]] | None = None
    delay_years: Annotated[int, Field(ge=3, le=40)] | None = None
    fit: Windows = Windows()
    intervals: list[IntervalSettings] | None = None
    progression: Progression = Progression()
    alternatives: dict[str, Alternative] = Field(default_factory=dict, max_length=MAX_ALTERNATIVES)

    @field_validator("knots")
    @classmethod
    def _few_enough(cls, knots: Any) -> Any:
        # Each number in the list is a fit.
        if isinstance(knots, list) and len(knots) > MOST_KNOTS + 1:
            raise ValueError(f"this is above the limit. Give at most {MOST_KNOTS + 1} numbers")
        return knots

    @field_validator("alternatives")
    @classmethod
    def _named_apart(cls, alternatives: dict[str, Alternative]) -> dict[str, Alternative]:
        if MAIN_ESTIMATE in alternatives:
            raise ValueError(f"the name '{MAIN_ESTIMATE}' is taken. Choose another")
        return alternatives

    @field_validator("intervals")
    @classmethod
    def _in_order(cls, intervals: list[IntervalSettings] | None) -> list[IntervalSettings] | None:
        for earlier, later in itertools.pairwise(intervals or ()):
            if later.start <= earlier.start:
                raise ValueError(f"{later.start} follows {earlier.start}. Give rising start years")
        return intervals
