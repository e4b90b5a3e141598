"""Unused columns that would change the answer if they mean what they seem to."""

import re
import shlex
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxhiv.io.inputs import Usage
from jaxhiv.io.tables.cells import ABSENT, BLANK, CellError, Cells, Values, matches
from jaxhiv.io.tables.dates import FIRST_YEAR
from jaxhiv.io.tables.headers import words
from jaxhiv.io.tables.numbers import DecimalClues, parse_numbers


class Doubt(NamedTuple):
    """A sentence about an unused column, and whether it stops the analysis."""

    text: str
    refuses: bool = True


class _Column(NamedTuple):
    """The header in lower-case words, and the distinct stated cells with their frequencies.

    `labels` are in order of appearance. `numbers` are their values, or None if any is no number.
    """

    words: str
    labels: list[str]
    sizes: np.ndarray
    numbers: Values | None

    def says(self, pattern: str) -> bool:
        return bool(re.search(rf"\b(?:{pattern})\b", self.words))

    def is_only(self, pattern: str, qualifiers: str) -> bool:
        """Whether the header has one of the first words, and otherwise only qualifiers."""
        return self.says(pattern) and not re.sub(rf"\b({pattern}|{qualifiers})\b| ", "", self.words)

    def within(self, least: float, most: float = np.inf) -> bool:
        values = self.numbers
        return values is not None and bool(((values >= least) & (values <= most)).all())


class _Role(NamedTuple):
    """A part that a column can play in an analysis.

    `name` is the column that readers ask for, and `otherwise` the remedy where none does.
    `harmless_reading` says what else a column that `fits` seems to be, if its values show that.
    """

    name: str
    meaning: str
    fits: Callable[[_Column, Usage], bool]
    otherwise: str = ""
    harmless_reading: Callable[[_Column], str | None] = lambda _: None


_CENSORING = r"events?|evt|\w*cens(or\w*|ur\w*)?"
_DEATH = r"deaths?|dead|died|deceased|alive|surviv(ed|or)|mort(e|ality)?"
_OUTCOME = (
    r"\w*status|\w*stat|outcome|endpoint|fail\w*|aids|onset|observed|progress\w*|relapse\w*"
    r"|recur\w*|(sero)?conver\w*|infected|diseased?|ill|sick|occurred|indicator|ind|delta|lost"
    r"|ltfu|ereignis|evento|evenement|deces|tod|overleden|muerte|obito"
)
_OTHER_STATUS = (
    r"marital|smok\w*|employ\w*|socio\w*|economic|insur\w*|vaccin\w*|art|treat\w*|pregnan\w*"
    r"|circumcis\w*|(im)?migra\w*|residen\w*|educat\w*|nutrition\w*|housing"
)
_STUDY_ENDPOINT = r"aids|onset|outcome|endpoint|fail\w*|progress\w*|observed|occurred"
_COUNT = (
    r"n|nn|nobs|num|number|counts?|cnt|freq|frequency|frequencies|n?cases|confirm(ed)?|total|tally"
    r"|people|persons|patients|subjects|individuals|couples|reports|notifications|diagnoses"
    r"|incidence|value|multiplicity|anzahl|aantal|nombre|effectif|casos|faelle|falle"
)
_OF_COUNT = r"new|daily|weekly|monthly|reported|observed|obs|of|no|hiv|aids|case|row|cum\w*|x|y"
_WEIGHT = r"\w*weights?|w|wts?|wgts?|[fpas]w|ip[tc]?w|gewicht|poids|peso"
_OF_WEIGHT = (
    r"case|row|obs|sampl\w*|survey|design|freq\w*|prob\w*|delay|report\w*|final|inverse|ip[tc]?w"
    r"|stabili[sz]ed|adj\w*|analysis|person|post|norm\w*|hiv|\d+"
)
_TRAITS = r"sex|gender|(fe)?male|adult|child|arm|group|treat\w*|trt|rx|drug|smok\w*|msm|idu|[xz]\d*"
_IDENTIFIER = re.compile(r"((record|case|patient|person|subject|participant) ?)?id|ptnum|subject")
_LONG_COLUMN, _SAMPLE_SIZE = 200_000, 2_000
# The numbers with which programs code events, kinds of censoring and "unknown".
_STATUS_CODES = (-1, 0, 1, 2, 3, 9)
# Headers under which numbers may name people as well as count them.
_PEOPLE = re.compile(
    r"(people|persons|patients|subjects|individuals|couples)( no| num| number)?|num|number"
)
# Body weight, in kilograms or pounds.
_LIGHTEST_INFANT, _LIGHTEST_ADULT, _HEAVIEST = 1.5, 25, 450
_MISSING_WEIGHT_CODES = (0, 999, 9999)


def _is_event(column: _Column, usage: Usage) -> bool:
    if len(column.labels) > 4 or column.says(_OTHER_STATUS):
        return False
    if "event" not in usage.asked:
        return len(column.labels) == 2 and column.says(_CENSORING) and not usage.has_counts
    all_events = set(column.labels) <= {"1", "true", "yes"} and not column.says(r"\w*cens\w*|alive")
    is_code = column.numbers is None or bool(np.isin(column.numbers, _STATUS_CODES).all())
    named = column.says(f"{_CENSORING}|{_DEATH}|{_OUTCOME}") or column.words in ("d", "e")
    return named and is_code and not all_events


def _as_constant(column: _Column) -> str | None:
    """One value throughout separates no rows, but it may say that nobody had the event."""
    if len(column.labels) > 1:
        return None
    label = column.labels[0]
    denies_event = label in ("0", "no", "n", "false") and column.says(_STUDY_ENDPOINT)
    if denies_event or label.startswith("cens") or column.says(_CENSORING):
        return None
    return "has one value throughout, so it was not taken to mark events"


def _as_identifiers(column: _Column) -> str | None:
    """Whole numbers that all differ, in a way that counts hardly ever would."""
    numbers = column.numbers
    if numbers is None or not _PEOPLE.fullmatch(column.words):
        return None
    rows = len(numbers)
    if column.sizes.max() > 1 or (numbers % 1).any():
        return None
    steps = np.diff(numbers)
    is_numbering = rows >= 3 and (steps == 1).all()
    is_sorted = rows >= 10 and (steps > 0).all()
    # The birthday problem: the chance that so many draws from their range would all differ.
    chance_of_no_tie = np.prod(1 - np.arange(rows) / (np.ptp(numbers) + 1))
    # No table of frequencies by age is this long, and longer ones have ties among small counts.
    is_long = rows > 120
    if is_numbering or is_sorted or is_long or chance_of_no_tie < 0.01:
        return "was taken for identifiers, not for numbers of people"
    return None


def _as_body_weight(column: _Column) -> str | None:
    """Weights of rows gather near 1, are small whole numbers, or take a few values by stratum."""
    if column.numbers is None or column.words not in ("weight", "wt"):
        return None
    weights = np.repeat(column.numbers, column.sizes)
    weights = weights[~np.isin(weights, _MISSING_WEIGHT_CODES)]
    # One in ten may be mistyped.
    if not len(weights) or np.mean((weights >= _LIGHTEST_INFANT) & (weights <= _HEAVIEST)) < 0.9:
        return None
    median = np.median(weights)
    is_varied = len(np.unique(weights)) >= min(len(weights), 8)
    are_frequencies = median < 8 and not (weights % 1).any()
    if median >= _LIGHTEST_ADULT or (is_varied and not are_frequencies):
        return "was taken for body weight, not a weight of the rows"
    return None


def _is_count(column: _Column, usage: Usage) -> bool:
    if usage.has_counts or not column.is_only(_COUNT, _OF_COUNT) or not column.within(0):
        return False
    # "Case number" names people, and so does a "number" that differs in every row.
    numbers_rows = column.sizes.max() == 1 and column.says("num|number")
    is_identifier = column.words in ("case number", "case num", "row number", "obs number") or (
        numbers_rows and len(column.labels) > 9 and " " not in column.words
    )
    return not is_identifier and not column.within(1, 1)


def _is_weight(column: _Column, _: Usage) -> bool:
    named = column.is_only(_WEIGHT, _OF_WEIGHT) and not column.says(r"(body|birth|over)weight")
    return named and column.within(0) and not column.within(1, 1)


def _is_completeness(column: _Column, _: Usage) -> bool:
    share = r"fraction|frac|share|proportion|prop|prob\w*|rate|percent\w*|pct"
    named = column.says(r"completeness|under ?report\w*|ascertain\w*") or (
        column.says(r"report(ed|ing)|complete|notified|detect\w*") and column.says(share)
    )
    named |= column.words in ("complete", "coverage") and len(column.labels) > 2
    return named and not column.within(1, 1) and not column.within(100, 100)


def _is_imputation(column: _Column, _: Usage) -> bool:
    named = column.is_only(r"imp|imputations?|imputed|mi|mj", r"m|n|no|num|number|id|index|set|x")
    copies = [label for label in column.labels if label != "0"]
    # A flag of 0 and 1 marks imputed cells, unless it splits the rows into two equal copies.
    is_stacked = len(copies) > 1 or (len(column.sizes) == 2 and not np.ptp(column.sizes))
    return named and column.within(0) and is_stacked


def _is_entry(column: _Column, _: Usage) -> bool:
    named = column.says(r"entry|enter(ed)?|l?trunc\w*") and not column.says("right|upper|above|cd4")
    named |= column.words in ("start", "tstart", "t start", "start time", "time start", "t0")
    # Larger numbers are calendar years, and entry at 0 is no delay.
    is_duration = column.within(0, FIRST_YEAR) and not column.within(0, 0)
    return named and is_duration and not column.says("age")


def _is_cutoff(column: _Column, _: Usage) -> bool:
    return column.says(r"r?trunc\w*") and column.within(0)


def _is_unfinished(column: _Column, _: Usage) -> bool:
    named = column.says(r"(in)?complete|partial\w*|provisional|preliminary|unfinished|final")
    return named and len(column.labels) == 2


def _is_contact_rate(column: _Column, _: Usage) -> bool:
    return column.says(r"contacts?|acts") and column.within(0) and len(column.labels) > 1


_ONE_EACH = "This analysis takes each row once: repeat the rows that stand for several."
_ROLES = (
    _Role(
        "imputation",
        "number stacked imputations, so that everybody would count several times",
        _is_imputation,
        "Select one copy with --where {header}=1.",
    ),
    _Role(
        "event",
        "tell events from censored times",
        _is_event,
        "This analysis has no such flag.",
        _as_constant,
    ),
    _Role(
        "count", "say how many people each row stands for", _is_count, _ONE_EACH, _as_identifiers
    ),
    _Role(
        "count",
        "weight the rows",
        _is_weight,
        "This analysis takes no further weights.",
        _as_body_weight,
    ),
    _Role(
        "completeness",
        "give the share of cases that is reported",
        _is_completeness,
        "This analysis does not take it: divide the counts by it first.",
    ),
    _Role("truncated_below", "give the time of entry into the study", _is_entry),
    _Role("truncated_above", "give a time of truncation", _is_cutoff),
    _Role("incomplete", "mark the counts that are not yet complete", _is_unfinished),
    _Role("contact_rate", "give the rate of contacts", _is_contact_rate),
)


def doubt_about(header: str, cells: Cells, usage: Usage) -> Doubt | None:
    """What to say of a column that was not read, if it looks like one that matters."""
    column, typed = _summary(header, cells), shlex.quote(header)
    if not column.labels:
        return None
    filled = {name for names in usage.read.values() for name in names}
    for role in _ROLES:
        is_open = role.name in usage.asked and role.name not in filled
        is_settled = role.name in filled and role.fits is not _is_weight
        if is_settled or not (is_open or role.otherwise) or not role.fits(column, usage):
            continue
        name = "weight" if role.fits is _is_weight and "weight" in usage.asked else role.name
        if name in usage.asked - filled:
            option = f"--column {name}={typed}"
            remedy, correction = f"If it does, give {option}.", f"If that is wrong, give {option}."
        else:
            remedy = correction = role.otherwise.format(header=typed)
        if reading := role.harmless_reading(column):
            return Doubt(f"the column '{header}' {reading}. {correction}", refuses=False)
        return Doubt(
            f"the column '{header}' would not be used, but it seems to {role.meaning}. {remedy} "
            f"To go on without it, give --ignore {typed}."
        )
    is_of_people = not usage.has_counts or "count" in filled
    if is_of_people and (lesser := _lesser_doubt(column, usage, filled)):
        return Doubt(lesser.format(header=header, typed=typed), refuses=False)
    return None


def _lesser_doubt(column: _Column, usage: Usage, filled: set[str]) -> str | None:
    is_flag = set(column.labels) in ({"0", "1"}, {"false", "true"})
    if "event" in usage.asked - filled and is_flag and not column.says(_TRAITS):
        return (
            "there is no column 'event', so nobody was taken as censored. If '{header}' marks the "
            "events, give --column event={typed}."
        )
    if "event" not in filled and column.says(_DEATH) and len(column.labels) == 2:
        return "the column '{header}' seems to mark deaths, and was not used."
    # With delayed entry, one person's follow-up may well be split over several rows.
    one_row_per_person = not filled & {"subject", "truncated_below", "count", "leg"}
    if one_row_per_person and _IDENTIFIER.fullmatch(column.words) and column.sizes.max() > 1:
        return "values of '{header}' repeat, but each row was taken as another person."
    return None


def _summary(header: str, cells: Cells) -> _Column:
    # An even spread of rows shows a long column's kind, at a cost that does not grow.
    if len(cells) > _LONG_COLUMN:
        cells = cells.take(np.linspace(0, len(cells) - 1, _SAMPLE_SIZE).astype(int))
    codes, labels = cells.distinct()
    stated = ~matches(labels, f"{BLANK}|{ABSENT}")
    distinct = Cells(labels.filter(stated))
    try:
        numbers = parse_numbers(distinct, DecimalClues(separator=","))
    except CellError:
        numbers = np.full(1, np.nan)
    return _Column(
        words(header),
        [label.lower().removesuffix(".0") for label in distinct.text.to_pylist()],
        np.bincount(codes, minlength=len(stated))[stated],
        None if np.isnan(numbers).any() else numbers,
    )
