"""The keys of a `[sweep]` table."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from jaxhiv.errors import shortlist
from jaxhiv.io.files.toml import Section
from jaxhiv.priors.families import SWEEP_FAMILIES
from jaxhiv.sweeps.distributions import Marginal

Design = Literal["random", "latin-hypercube", "sobol", "grid"]
Label = str | int


class Variation(Section):
    """One varied quantity: its distribution, and the elements of a parameter that it acts on."""

    parameter: str | None = None
    apply: Literal["replace", "multiply", "add"] = "replace"
    per: str | list[str] = Field(default_factory=list)
    at: dict[str, Label | Annotated[list[Label], Field(min_length=1)]] = Field(default_factory=dict)
    distribution: (
        Literal["uniform", "loguniform", "normal", "lognormal", "triangular", "beta", "gamma"]
        | None
    ) = None
    values: Annotated[list[float], Field(min_length=1)] | None = None
    points: Annotated[int, Field(ge=1)] | None = None
    low: float | None = None
    high: float | None = None
    mode: float | None = None
    mean: float | None = None
    sd: float | None = None
    median: float | None = None
    sigma: float | None = None
    a: float | None = None
    b: float | None = None
    shape: float | None = None
    rate: float | None = None

    def marginal(self) -> Marginal:
        """The distribution."""
        if self.values is not None:
            return Marginal("values", tuple(self.values))
        assert self.distribution is not None
        keys = SWEEP_FAMILIES[self.distribution].keys
        return Marginal(self.distribution, tuple(getattr(self, key) for key in keys), self.points)

    @model_validator(mode="after")
    def _check_distribution(self) -> Self:
        if (self.values is None) == (self.distribution is None):
            raise ValueError(f"give either values or a distribution: {shortlist(SWEEP_FAMILIES)}")
        every_key = {key for family in SWEEP_FAMILIES.values() for key in family.keys}
        stated_keys = {key for key in every_key if getattr(self, key) is not None}
        if self.distribution is None:
            if stated_keys or self.points:
                raise ValueError(f"values take no {shortlist(sorted(stated_keys) or ['points'])}")
            return self
        family = SWEEP_FAMILIES[self.distribution]
        if stated_keys != set(family.keys):
            raise ValueError(f"for {self.distribution}, give {' and '.join(family.keys)} only")
        if not family.holds(*self.marginal().numbers):
            raise ValueError(f"for {self.distribution}, give {family.requirement}")
        return self


class SweepSettings(Section):
    """What a sweep varies, how it chooses its draws, and what it keeps."""

    design: Design = "random"
    vary: dict[str, Variation] = Field(min_length=1)
    outputs: Annotated[list[str], Field(min_length=1)] | None = None
