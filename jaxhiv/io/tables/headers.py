"""Which of a user's headers stands for each of the columns that the models read."""

import functools
import re
import unicodedata
from collections.abc import Sequence


def _window(name: str, edge: str, *others: str) -> str:
    """The synonyms of one end of a window, such as "onset from" and "earliest onset"."""
    edges = {"start": "start from left lower min earliest", "end": "end to right upper max latest"}
    return ", ".join(
        f"{stem} {word}, {word} {stem}" for stem in (name, *others) for word in edges[edge].split()
    )


_WEEKS = "week starting, week beginning, week commencing, week start, week ending, week end"
# A word belongs here only if it can mean nothing else to a command that asks for the column.
# So "rate" is not `cases`, "diagnosis" (of HIV or of AIDS?) is not `onset`, and "start" and "stop"
# (delayed entry, in R) are not `lower` and `upper`.
_SYNONYMS = {
    "year": "years, yr, calendar year, diagnosis year, year of diagnosis, period, date, quarter, "
    "month, year month, year quarter, jaar, jahr, annee, ano, anno, year week, " + _WEEKS,
    "period": "diagnosis period, period of diagnosis, diagnosis year, year of diagnosis, "
    "diagnosis quarter, diagnosis month, year, quarter, month, year week, " + _WEEKS,
    "start": "from, begin, period start, start year, year start, start date, from year, year from",
    "end": "to, until, period end, end year, year end, end date, to year, year to",
    "quarter": "qtr",
    "week": "iso week, week number, wk",
    "cases": "case count, case counts, count, counts, n, number, number of cases, no of cases, "
    "n cases, new cases, reported cases, aids, aids cases, diagnoses, new diagnoses, "
    "aids diagnoses, observed",
    "group": "groups, risk group, risk, risk category, transmission group, transmission category, "
    "exposure category, exposure group, category, stratum, subgroup",
    "risk_group": "group, risk, risk category",
    "population": "pop, population size",
    "count": "counts, n, frequency, freq, cases, number of cases, weights, case weight, "
    "case weights, frequency weight",
    "time": "times, t, duration, incubation, incubation time, incubation period, survival time, "
    "follow up, follow up time, futime, time to event, visit time, visit date, date, "
    "years, months, weeks, days, stop, tstop, exit, exit time",
    "event": "events, status, event observed, event indicator, delta",
    "lower": "left, l, low, lo, lower bound, lower limit, time lower, time1",
    "upper": "right, r, u, high, hi, upper bound, upper limit, time upper, time2",
    "exposure": "exposure date, date of exposure, exposure time, infection, infection date, "
    "date of infection, infection time",
    "onset": "onset date, date of onset, onset time, aids date, date of aids",
    "exposure_start": _window("exposure", "start", "infection"),
    "exposure_end": _window("exposure", "end", "infection"),
    "onset_start": _window("onset", "start"),
    "onset_end": _window("onset", "end"),
    "truncated_below": "left truncation, truncation lower, lower truncation, entry, entry time, "
    "enter, tstart",
    "truncated_above": "right truncation, truncation upper, upper truncation",
    "subject": "id, subject id, patient, patient id, ptnum, person, person id, participant, "
    "participant id, individual",
    "state": "stage, disease stage, disease state",
    "exposure_before": "months before, exposure before aids, exposure before diagnosis",
    "exposure_after": "months after, exposure after aids, exposure after diagnosis",
    "last_negative": "last neg, last negative test",
    "first_positive": "first pos, first positive test",
    "contact_rate": "contacts per month, monthly contacts",
    "age": "ages",
    "cd4": "cd4 count, cd4 num, cd4 cells, cd4 cell count",
    "delay": "reporting delay, report delay, lag",
    "incomplete": "dud, partial",
    "diagnosis": "diagnosis date, date of diagnosis, date diagnosed, diagnosed, "
    "date of HIV diagnosis, date of diagnosis ISO date, reference date",
    "report": "report date, date of report, reported, date reported, notification date, "
    "date of notification, date of notification ISO date",
    "leg": "pathway",
}
NAMES = tuple(_SYNONYMS)

_UNIT = re.compile(r"(?:^|[\s_.(\[,]+(?:in[\s_])?)(year|yr|month|week|day)s[)\]]?$", re.I)
_HARMLESS_NOTE = re.compile(r"\s*[(\[](n|no\.?|number|count|cells/.{2,4}|\d|[a-c])[)\]]$", re.I)
_FOOTNOTE_MARKS = "*†‡§¶¹²³ᵃᵇᶜ"


@functools.lru_cache(maxsize=4096)
def key(header: str) -> str:
    """The header without letter case, accents, spacing or punctuation."""
    letters = unicodedata.normalize("NFKD", header.rstrip(_FOOTNOTE_MARKS).casefold())
    # "Cases %" is another thing than "Cases", and "<15" than ">15".
    return "".join(letter for letter in letters if letter.isalnum() or letter in "%<>")


def words(header: str) -> str:
    """The header as lower-case words: "VitalStatus" and "vital_status" give "vital status"."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", header)
    return " ".join(filter(None, map(key, re.split(r"[\W_]+", spaced))))


SYNONYMS = {name: frozenset(map(key, text.split(","))) for name, text in _SYNONYMS.items()}
KNOWN = frozenset(map(key, NAMES)).union(*SYNONYMS.values())


@functools.lru_cache(maxsize=4096)
def stem(header: str) -> str:
    """The key of the header without a closing unit or note: "Time (months)" gives "time"."""
    return key(_HARMLESS_NOTE.sub("", _UNIT.sub("", header))) or key(header)


def unit(header: str) -> str | None:
    """The unit of time that the header states, if any."""
    match = _UNIT.search(header)
    return match[1].lower().replace("yr", "year") + "s" if match else None


def spelt(header: str, headers: Sequence[str]) -> list[int]:
    """The places of a header that the user typed: as typed, or else in any case and spacing."""
    exact = [place for place, other in enumerate(headers) if other == header.strip()]
    wanted = key(header)
    return exact or [
        place for place, other in enumerate(headers) if wanted and key(other) == wanted
    ]


def candidates(name: str, headers: Sequence[str], taken: Sequence[int] = ()) -> list[int]:
    """The places of the headers that fit `name` best. Its own spelling beats any synonym."""
    free = [place for place in range(len(headers)) if place not in taken]
    if name in SYNONYMS:
        same_name = [place for place in free if key(headers[place]) == key(name)]
    else:
        same_name = [place for place in spelt(name, headers) if place in free]
    return (
        same_name
        or [place for place in free if key(name) and stem(headers[place]) == key(name)]
        or [place for place in free if stem(headers[place]) in SYNONYMS.get(name, ())]
    )
