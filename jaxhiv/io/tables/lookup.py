"""From the name that a model asks for to one of the user's columns, or to a clear refusal."""

import difflib
import re
from collections.abc import Mapping, Sequence

from jaxhiv.errors import InputError, shortlist
from jaxhiv.io.tables.headers import KNOWN, NAMES, candidates, key, spelt

# A name to look up, or the place of a column among the headers.
Column = str | int


class Lookup:
    """The headers of one table, with the user's choices from `--column`."""

    def __init__(
        self,
        table: str,
        headers: Sequence[str],
        choices: Mapping[str, str],
        ignore: Sequence[str] = (),
    ) -> None:
        self._table, self._headers = table, headers
        self._chosen: dict[str, int] = {}
        for name, header in choices.items():
            if not (places := spelt(header, headers)):
                raise InputError(
                    f"{table} has no header '{header}' (from --column {name}={header}). "
                    f"Its headers are: {shortlist(headers, 30)}."
                )
            self._chosen[key(name)] = self._only(name, places)
        self.ignored = [place for header in ignore for place in spelt(header, headers)]
        # A name of the user's own is fair, for a covariate; a near miss is more likely a slip.
        self.warnings = []
        for name in choices:
            near = difflib.get_close_matches(name.lower(), NAMES, 1, cutoff=0.8)
            if near and key(name) not in KNOWN:
                self.warnings.append(
                    f"--column {name}=... names no column that a model reads. "
                    f"Did you mean '{near[0]}'?"
                )

    def is_chosen(self, name: str) -> bool:
        return key(name) in self._chosen

    def candidates(self, name: str) -> list[int]:
        if self.is_chosen(name):
            return [self._chosen[key(name)]]
        # A column that is spoken for serves no other model column, but may still be a covariate.
        taken = list(self._chosen.values()) if name in NAMES else []
        taken += self.ignored
        places = candidates(name, self._headers, taken)
        if name == "event" and not places:
            # Overlooking this column would turn every censored time into an event.
            return [
                place
                for place, header in enumerate(self._headers)
                if re.match("(is|right)?cens($|or(ed|ing)?$)", key(header)) and place not in taken
            ]
        if name == "truncated_below" and not places and "stop" in map(key, self._headers):
            # R's counting process, in which a row is at risk from start to stop.
            return [place for place in spelt("start", self._headers) if place not in taken]
        return places

    def selecting(self, column: str) -> list[int]:
        """The places of a column that `--where` names, by its header or else by a model's name."""
        return spelt(column, self._headers) or self.candidates(column)

    def has(self, name: str) -> bool:
        places = self.candidates(name)
        if places:
            self._only(name, places)  # refuses several
        return bool(places)

    def place(self, name: Column) -> int:
        if isinstance(name, int):
            return name
        if places := self.candidates(name):
            return self._only(name, places)
        raise InputError(
            f"{self._table} has no column '{name}'. "
            f"Its headers are: {shortlist(self._headers, 30)}. "
            f"If one of them holds it, say so with --column {name}=HEADER."
        )

    def _only(self, name: str, places: list[int]) -> int:
        if len(places) == 1:
            return places[0]
        headers = [self._headers[place] for place in places]
        if len(set(headers)) > 1:
            remedy = f"Choose with --column {name}=HEADER."
        else:
            remedy = "Rename or remove all but one."
        raise InputError(
            f"{self._table}: {len(headers)} columns could be '{name}': "
            f"{shortlist(map(repr, headers))}. {remedy}"
        )
