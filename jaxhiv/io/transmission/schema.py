"""The keys of a transmission model file."""

from typing import Annotated, Any, Literal, TypeAlias, TypeVar

from pydantic import Field, field_validator

from jaxhiv.io.files.toml import RelativePath, Section
from jaxhiv.io.observations import ObservationSection
from jaxhiv.io.sweep.settings import SweepSettings
from jaxhiv.limits import (
    MAX_DIAGNOSIS_TYPES,
    MAX_INTERVENTIONS,
    MAX_OBSERVED_SERIES,
    MAX_SCHEDULE_POINTS,
)

FORMAT = 1

Value = TypeVar("Value")
# One value for everyone, a list in the order of the groups, or a table by their names.
ByGroup: TypeAlias = Value | list[Value] | dict[str, Value]

Rate = Annotated[float, Field(ge=0)]
Positive = Annotated[float, Field(gt=0)]
Share = Annotated[float, Field(ge=0, le=1)]
# Years may also be numbered from 0 or 1.
Year = Annotated[int, Field(ge=-9999, le=9999)]
Matrix = list[list[Share]] | dict[str, list[Share] | dict[str, Share]]
DurationSpec = str | dict[str, Any]
DurationsSpec = DurationSpec | list[DurationSpec]
Objective = Literal["poisson", "negative-binomial", "relative-error"]


class Diagnosis(Section):
    """A type of AIDS diagnosis, with its own survival."""

    name: str = ""
    share: ByGroup[Share]
    mean_survival: Positive | None = None
    survival: DurationSpec | None = None


class RelativeInfectivity(Section):
    """Infectivity by stage or by time since infection, and with AIDS, relative to the matrix."""

    by_stage: list[Rate] | None = Field(default=None, max_length=MAX_SCHEDULE_POINTS)
    by_time: list[Rate] | None = Field(default=None, max_length=MAX_SCHEDULE_POINTS)
    breaks: list[Positive] | None = Field(default=None, max_length=MAX_SCHEDULE_POINTS)
    partner_study: RelativePath | None = None
    aids: ByGroup[Rate] | None = None


class InterventionSection(Section):
    """A dated change to contacts or infectivity."""

    start: float
    end: float | None = None
    contacts: Rate = 1.0
    infectivity: Rate = 1.0
    groups: Annotated[list[str], Field(min_length=1)] | None = None


class Adjustments(Section):
    """Factors on the counts that are read, and on the totals that are reported."""

    underreporting: Positive | None = None
    already_in_cases: Positive = 1.0
    national: Positive = 1.0

    @property
    def on_cases(self) -> float:
        """What the case file's counts are multiplied by."""
        return (self.underreporting or self.already_in_cases) / self.already_in_cases


class Calibration(Section):
    """The objective and the prior. The first two defaults are those of a joint fit."""

    objective: Objective = "poisson"
    rate_change_sd: Positive = 2.0
    incubation_sd: Positive = 0.05
    relative_tolerance: Positive = 0.02


class TransmissionSettings(Section):
    """A whole model file."""

    format: int = Field(default=FORMAT, ge=1)
    title: str = "Transmission model"
    first_year: Year
    last_year: int
    steps_per_year: int = Field(default=12, ge=1)
    report_years: list[int] = Field(default_factory=list, max_length=MAX_SCHEDULE_POINTS)
    groups: list[Annotated[str, Field(min_length=1)]] = Field(min_length=1)
    group_names: dict[str, Annotated[str, Field(min_length=1)]] = Field(default_factory=dict)
    cases: RelativePath | None = None
    observations: dict[str, ObservationSection] = Field(
        default_factory=dict, max_length=MAX_OBSERVED_SERIES
    )
    at_risk: ByGroup[Positive]
    initial_infected: ByGroup[Rate] = 1.0
    mortality: ByGroup[Rate] = 0.0
    recruitment: ByGroup[Rate] = 0.0
    aids_share: ByGroup[Share] = 1.0
    incubation: DurationsSpec
    non_aids_death: DurationsSpec | None = None
    aids_survival: DurationsSpec | None = None
    diagnoses: list[Diagnosis] | None = Field(
        default=None, min_length=1, max_length=MAX_DIAGNOSIS_TYPES
    )
    infectivity: Share | Matrix
    mixing: Matrix | None = None
    relative_infectivity: RelativeInfectivity = RelativeInfectivity()
    contact_rates: Rate | list[Rate] | dict[str, Rate | list[Rate]] | None = None
    interventions: dict[str, InterventionSection] = Field(
        default_factory=dict, max_length=MAX_INTERVENTIONS
    )
    adjustments: Adjustments = Adjustments()
    calibration: Calibration = Calibration()
    sweep: SweepSettings | None = None

    @field_validator("groups")
    @classmethod
    def _refuse_repeats(cls, groups: list[str]) -> list[str]:
        if len({name.strip().casefold() for name in groups}) < len(groups):
            raise ValueError("a name is given twice. Give each group its own")
        return groups
