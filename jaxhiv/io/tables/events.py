"""Whether each row's event was seen, in the codings that people and programs use."""

from typing import Literal

import numpy as np

from jaxhiv.errors import shortlist
from jaxhiv.io.tables.cells import ABSENT, BLANK, CellError, Cells, Mask, matches
from jaxhiv.io.tables.headers import key
from jaxhiv.io.tables.selection import comparable
from jaxhiv.io.tables.values import NO, YES, Reader

_EVENT = r"(?i)^(event|observed|dead|died|death|deceased|aids|failed|failure)$"
_NO_EVENT = r"(?i)^(censored|censor|alive|living|no event)$"
# The value for a censored time and for an event, in R's packages survival and MASS.
_CODINGS = (("1", "2"), ("A", "D"))


def read_events(
    reader: Reader,
    all_rows: Cells,
    missing: Literal["refuse"] | bool,
    is_chosen: bool,
    event_values: tuple[str, ...],
) -> Mask:
    """The coding is judged by the whole column, since the selected rows may all be alike."""
    distinct = all_rows.distinct()[1]
    stated = distinct.filter(~matches(distinct, f"{BLANK}|{ABSENT}")).to_pylist()
    if not event_values and "cens" in key(reader.header) and not is_chosen:
        return _from_censoring(reader, missing)
    event_values = event_values or _usual_coding(reader, set(map(comparable, stated)))
    codes, labels = reader.cells.distinct()
    absent = matches(labels, f"{BLANK}|{ABSENT}")
    if not event_values:
        if (unknown := ~absent & ~matches(labels, f"{YES}|{_EVENT}|{NO}|{_NO_EVENT}")).any():
            raise CellError(
                unknown[codes],
                "this is neither 1 (an event) nor 0 (censored)",
                "Name the value that marks an event with --event-value; all others are censored.",
            )
        flags = np.where(absent, np.nan, matches(labels, f"{YES}|{_EVENT}"))
        return reader.fill(flags[codes], missing, infinite=False) > 0
    for value in event_values:
        if comparable(value) not in map(comparable, stated):
            problem = f"no row has the value '{value}' that --event-value gives"
            remedy = f"Choose from: {shortlist(stated)}."
            raise CellError(np.arange(len(codes)) == 0, problem, remedy)
    wanted = set(map(comparable, event_values))
    is_event = [comparable(label) in wanted for label in labels.to_pylist()]
    return reader.fill(np.where(absent, np.nan, is_event)[codes], missing, infinite=False) > 0


def _usual_coding(reader: Reader, values: set[str]) -> tuple[str, ...]:
    for censored, event in _CODINGS:
        if values == {censored.lower(), event.lower()}:
            reader.warn(
                f"{event} was read as an event and {censored} as censored, as is usual in R; "
                "--event-value changes that"
            )
            return (event,)
    return ()


def _from_censoring(reader: Reader, missing: Literal["refuse"] | bool) -> Mask:
    if not key(reader.header).endswith("censored"):
        raise CellError(
            np.ones(len(reader.cells), bool),
            "under this header 1 may mean an event or a censored time",
            f"If 1 is an event, give --column event={reader.header}; if 0 is, --event-value 0.",
        )
    reader.warn("1 or yes was read as censored, and 0 or no as an event")
    return reader.flags(missing, f"{NO}|{_EVENT}", f"{YES}|{_NO_EVENT}")
