"""The groups of options that several commands share."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar

from jaxhiv import limits
from jaxhiv.options import forms
from jaxhiv.options.declaring import Options, argument, option

if TYPE_CHECKING:
    from collections.abc import Mapping, Sequence

    from jaxhiv.io.priors import PriorSource

BAYESIAN = ("nuts", "svi", "importance")
DRAWS = 1000

_uncertainty = partial(option, panel="Uncertainty")
_reading = partial(option, panel="Reading the file")
_limit = partial(option, panel="Limits")


@dataclass(frozen=True, eq=False)
class Command(Options):
    """The options of one command, which is also the public function of that `name`."""

    name: ClassVar[str]
    # Where the command stands in --help.
    heading: ClassVar[str]
    # Values of Python's own keywords that suit the command line.
    on_command_line: ClassVar[Mapping[str, Any]] = {}


def model_argument() -> Any:
    """The input of a command that takes a transmission or a compartment model."""
    return argument(
        forms.FILE,
        "A model file.",
        in_python="Or a mapping with the same keys, or a model.",
        metavar="MODEL.toml",
    )


def method_option(default: str | None, unless_given: str = "") -> Any:
    """`uncertainty`. Where the default depends on the data, `unless_given` says how."""
    text = f"none, wald, profile, bootstrap, nuts, svi or importance. {unless_given}".strip()
    return _uncertainty(default, forms.TEXT, text, metavar="METHOD")


def draws_option(default: int | None, unless_given: str = "") -> Any:
    text = f"The number of draws or replicates; for nuts, in each chain. {unless_given}".strip()
    return _uncertainty(default, forms.WHOLE, text)


def level_option(text: str = "The level of intervals.") -> Any:
    return _uncertainty(0.95, forms.NUMBER, text, metavar="SHARE")


def seed_option() -> Any:
    return _uncertainty(0, forms.WHOLE, "The seed of the draws.")


def max_groups_option() -> Any:
    return _limit(limits.MAX_GROUPS, forms.WHOLE, "Refuse more groups.")


def max_steps_option() -> Any:
    return _limit(limits.MAX_STEPS, forms.WHOLE, "Refuse more time steps or periods.")


def unit_option(text: str = "The unit of the times in the file.") -> Any:
    return option("years", forms.TEXT, text)


def at_option() -> Any:
    text = "Report results at this value of a covariate."
    return option(None, forms.VALUE_BY_NAME, text, metavar="COVARIATE=VALUE")


def holdout_option(form: forms.Form, **more: Any) -> Any:
    text = "Fit the years before this one, and score the forecast of the rest."
    return option(None, form, text, metavar="YEAR", **more)


@dataclass(frozen=True, eq=False, kw_only=True)
class IntervalOptions(Options):
    """How intervals are found."""

    summary: ClassVar[str] = "How intervals are found, as in docs/uncertainty.md."

    uncertainty: str | None = method_option("wald")
    level: float = level_option()
    draws: int | None = draws_option(DRAWS)
    seed: int = seed_option()
    priors: PriorSource | None = _uncertainty(
        None, forms.FILE, "Priors for a posterior, by parameter.", metavar="FILE.toml"
    )

    @property
    def may_sample(self) -> bool:
        """Whether a posterior may be drawn, as far as the options alone can tell."""
        return self.uncertainty in BAYESIAN


@dataclass(frozen=True, eq=False, kw_only=True)
class SizeLimits(Options):
    """The largest model that is accepted."""

    summary: ClassVar[str] = "Limits on the model's size, beyond which it is refused."

    max_groups: int = max_groups_option()
    max_steps: int = max_steps_option()


@dataclass(frozen=True, eq=False, kw_only=True)
class ReadingOptions(Options):
    """How to read a table, where the file does not settle it."""

    summary: ClassVar[str] = "How the table is read, as in `read_table`."

    columns: Mapping[str, str] | Sequence[str] | None = _reading(
        None,
        forms.HEADER_BY_NAME,
        "Read the column NAME from your HEADER.",
        in_python='As in {"cases": "Diagnoses"}; or, for an array, a list that names its columns.',
        flag="--column",
    )
    where: Mapping[str, Any] | None = _reading(
        None,
        forms.VALUES_BY_NAME,
        "Use only the rows with this value.",
        in_python="A value, or a list of them, by column.",
        metavar="COLUMN=VALUE",
    )
    ignore: str | Sequence[str] = _reading(
        (), forms.REPEATED_LABELS, "Leave this column unread, whatever it seems.", metavar="HEADER"
    )
    drop_incomplete: bool = _reading(
        False, forms.FLAG, "Leave out and count the rows that lack a needed value."
    )
    event_value: Any = _reading(
        (),
        forms.REPEATED_LABELS._replace(toml=Any),
        "The value in the column 'event' that marks one.",
        metavar="VALUE",
    )
    factors: str | Sequence[str] = _reading(
        (),
        forms.REPEATED_LABELS,
        "This covariate's numbers are levels.",
        in_python="So are a DataFrame's categorical columns.",
        metavar="HEADER",
        flag="--factor",
    )
    exclusive_ends: bool = _reading(
        False, forms.FLAG, "A date that ends a window is the first day after it."
    )
    sheet: str | int | None = _reading(
        None, forms.LABEL, "A workbook's sheet, by name or by number from 1."
    )
    encoding: str | None = _reading(None, forms.TEXT, "The text encoding, such as cp1250.")
    separator: str | None = _reading(
        None, forms.TEXT, "comma, semicolon, tab, space or a character.", metavar="MARK"
    )
    header_row: int | None = _reading(None, forms.WHOLE, "The row that holds the headers.")
    decimal: str | None = _reading(None, forms.TEXT, "The decimal mark: point or comma.")
    date_order: str | None = _reading(
        None, forms.TEXT, "day-first or month-first, for 03/04/1985.", metavar="ORDER"
    )
    max_file_mb: float = _limit(
        limits.MAX_FILE_MB, forms.NUMBER, "Refuse a larger file.", metavar="MB"
    )
    max_unpacked_mb: float = _limit(
        limits.MAX_UNPACKED_MB,
        forms.NUMBER,
        "Refuse a zip or workbook that unpacks to more.",
        metavar="MB",
    )
    max_rows: int = _limit(limits.MAX_ROWS, forms.WHOLE, "Refuse a longer table.")


# The headings of --help.
GETTING_STARTED = "Getting started"
SURVEILLANCE = "Infections, from surveillance"
COHORTS = "Incubation and infectivity, from cohorts"
PROJECTION = "Transmission and projection"
ACROSS_MODELS = "Across models"
