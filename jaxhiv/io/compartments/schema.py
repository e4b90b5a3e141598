"""The keys of a compartment model's file."""

from typing import Annotated, Any, Literal, Self, TypeAlias

from pydantic import Field, model_validator

from jaxhiv.io.files.toml import RelativePath, Section
from jaxhiv.io.observations import ObservationSection
from jaxhiv.io.sweep.settings import SweepSettings

# The newest format. A file that names none has the first.
FORMAT = 2
# Stands for all compartments.
EVERYONE = "everyone"

Formula: TypeAlias = float | str
Label: TypeAlias = str | int
Several: TypeAlias = str | list[str]
Where: TypeAlias = dict[str, Label | Annotated[list[Label], Field(min_length=1)]]
# A label, or a formula or list of shares.
Into: TypeAlias = dict[str, Label | list[float]]
Positive: TypeAlias = Annotated[float, Field(gt=0)]
NotNegative: TypeAlias = Annotated[float, Field(ge=0)]


def listed(entry: Any) -> list[Any]:
    """None, one or several, as a list."""
    if entry is None:
        return []
    return entry if isinstance(entry, list) else [entry]


class _Checked(Section):
    """A table whose keys must go together."""

    def present(self, *keys: str) -> list[str]:
        """Those of the keys that are in the file."""
        return [key for key in keys if getattr(self, key) not in (None, {}, [])]

    def one_of(self, *keys: str) -> str:
        """The one key, of several alternatives, that is given."""
        present = self.present(*keys)
        if len(present) != 1:
            suffix = ", not several" if present else ""
            raise ValueError(f"give one of {', '.join(keys)}{suffix}")
        return present[0]

    def without(self, form: str, *keys: str) -> None:
        """Refuse keys that have no meaning in this form."""
        if present := self.present(*keys):
            raise ValueError(f"{present[0].rstrip('_')} does not go with {form}. Remove it")


class AgeBands(Section):
    """Strata through which people age: the years spent in each but the last."""

    labels: list[Label] = Field(min_length=2)
    widths: list[Positive] = Field(min_length=1)


class Parameter(_Checked):
    """A constant, a table by year or a smooth curve; for everyone or `by` strata."""

    by: Several = Field(default_factory=list)
    range: Literal["positive", "share", "any"] = "positive"
    value: Any = None
    table: dict[int, Any] | None = None
    file: RelativePath | None = None
    column: str | None = None
    interpolate: Literal["start", "middle", "end"] | None = None
    before: Any = None
    smooth: Positive | None = None
    change_sd: Positive | None = None
    start: float | None = None
    end: float | None = None
    knots: list[Any] | None = None

    @model_validator(mode="after")
    def _check_form(self) -> Self:
        form = self.one_of("value", "table", "file", "knots")
        if form != "file":
            self.without(form, "column")
        if form in ("table", "file"):
            self.without(form, "smooth", "change_sd", "start", "end")
            return self
        self.without(form, "interpolate", "before")
        if self.smooth is None:
            self.without("a constant", "change_sd", "start", "end", "knots")
        elif self.change_sd is None:
            raise ValueError("a smooth curve needs change_sd, its relative change in a year")
        return self


class Initial(Section):
    """The people in a compartment at the start, and their strata."""

    number: Formula
    into: Into = Field(default_factory=dict)


class ForceSection(_Checked):
    """The chance that a contact is infectious, weighted by how infectious."""

    infectious: Several | dict[str, Formula]
    among: Several = EVERYONE
    activity: Formula = 1.0
    within: Several = Field(default_factory=list)
    mixing: Several = Field(default_factory=list)
    transmission: str | None = None


class Branch(Section):
    """A share of a flow, and where it goes."""

    share: Formula
    to: str | None = None
    into: Into = Field(default_factory=dict)
    name: Several = Field(default_factory=list)


class FlowSection(_Checked):
    """People who enter, move or leave."""

    name: Several = Field(default_factory=list)
    from_: Several | None = Field(default=None, alias="from")
    to: str | None = None
    into: Into = Field(default_factory=dict)
    along: str | None = None
    split: list[Branch] = Field(default_factory=list)
    where: Where = Field(default_factory=dict)
    by: Several = Field(default_factory=list)
    rate: Formula | None = None
    number: Formula | None = None
    after: str | None = None
    reach: Formula | None = None
    coverage: Formula | None = None
    holding: Several | None = None
    among: Several | None = None
    priority: Formula | None = None

    @property
    def names(self) -> list[str]:
        """The names under which the flow, or a part of it, is counted."""
        return listed(self.name) + [name for part in self.split for name in listed(part.name)]

    @property
    def form(self) -> str:
        """The key that says how many people move."""
        return self.one_of("rate", "number", "after", "reach", "coverage")

    @model_validator(mode="after")
    def _check_form(self) -> Self:
        form = self.form
        if form == "number":
            self.without("number, which brings people from outside", "from_", "along")
        elif not self.from_:
            raise ValueError(f"a flow with {form} needs from. For entries give number")
        if self.split:
            self.without("split, whose parts say where they go", "to", "into", "along")
        if form == "after":
            self.without("after, which ends everyone's stay", "where", "along", "by")
        if form == "reach":
            self.without(form, "along", "among")
        elif form == "coverage":
            self.without(form, "along")
        else:
            self.without(form, "holding", "among", "priority")
        ends = [branch.to for branch in self.split] or [self.to]
        if form in ("number", "reach", "coverage") and None in ends:
            raise ValueError(f"a flow with {form} needs to, the compartment that people join")
        return self


class DurationsBy(Section):
    """A duration for each stratum of one stratification."""

    by: str
    value: list[Any] | dict[str, Any]


class Effects(_Checked):
    """Changes to parameters, everywhere or in some strata."""

    multiply: dict[str, Formula] = Field(default_factory=dict)
    add: dict[str, Formula] = Field(default_factory=dict)
    where: Where = Field(default_factory=dict)

    @property
    def effects(self) -> list[tuple[str, str, Formula]]:
        """Each change as "set", "multiply" or "add", its parameter, and its formula."""
        return [
            (how, parameter, formula)
            for how in ("set", "multiply", "add")
            for parameter, formula in getattr(self, how, {}).items()
        ]


class Scenario(Effects):
    """Changes that begin at `start`, take `over` years to come in, and stop at any `end`."""

    set: dict[str, Formula] = Field(default_factory=dict)
    start: float
    over: NotNegative = 0.0
    end: float | None = None


class Programme(Effects):
    """What a programme does for those whom it covers, and what that costs each year."""

    current: NotNegative
    unit_cost: Positive
    people: Positive
    saturation: Annotated[float, Field(gt=0, le=1)] = 1.0
    floor: NotNegative = 0.0
    ceiling: NotNegative | None = None


class Budget(Section):
    """The yearly sum to share from `start`, and what to minimise until the end of `last_year`."""

    start: int
    last_year: int | None = None
    total: Positive | None = None
    minimise: str | dict[str, float] = "infections"
    discount: NotNegative = 0.0
    currency: str = ""
    programmes: dict[str, Programme] = Field(min_length=2)


class CompartmentSettings(Section):
    """A compartment model."""

    format: int = Field(default=1, ge=1)
    title: str = "Compartment model"
    first_year: int = Field(ge=0, le=9999)
    last_year: int = Field(ge=0, le=9999)
    steps_per_year: int = Field(default=12, ge=1)
    scheme: Literal["one-pass", "three-moves"] | None = None
    strata: dict[str, Annotated[list[Label], Field(min_length=1)] | AgeBands] = Field(
        default_factory=dict
    )
    compartments: list[str] | dict[str, Several] = Field(min_length=1)
    parameters: dict[str, Formula | Parameter] = Field(default_factory=dict)
    durations: dict[str, Any] = Field(default_factory=dict)
    initial: dict[str, Formula | Initial] = Field(default_factory=dict)
    forces: dict[str, ForceSection] = Field(default_factory=dict)
    flows: list[FlowSection] = Field(min_length=1)
    outputs: dict[str, str] = Field(default_factory=dict)
    shown: list[str] | None = None
    scenarios: dict[str, Scenario | list[Scenario]] = Field(default_factory=dict)
    observations: dict[str, ObservationSection] = Field(default_factory=dict)
    priors: dict[str, Any] = Field(default_factory=dict)
    sweep: SweepSettings | None = None
    budget: Budget | None = None

    @property
    def chosen_scheme(self) -> Literal["one-pass", "three-moves"]:
        """The scheme that is given, or else the format's."""
        return self.scheme or ("three-moves" if self.format == 1 else "one-pass")
