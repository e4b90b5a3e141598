"""The states and moves of a staged model, as users write them."""

import dataclasses
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from jaxtyping import Bool

from jaxhiv.errors import InputError, shortlist, suggestion
from jaxhiv.limits import MAX_STATES

Names = str | int | Iterable[str | int]
Transitions = str | Iterable[str | tuple[Any, Any]]


@dataclasses.dataclass(frozen=True)
class StageStructure:
    """Named states, and the direct moves between them as pairs of places."""

    states: tuple[str, ...]
    moves: tuple[tuple[int, int], ...]

    def places(self, names: Names, option: str) -> tuple[int, ...]:
        """The places of the states that an option lists."""
        words = listed(names)
        for name in words:
            if name not in self.states:
                raise InputError(
                    f"{option} names the state '{name}', which is not in --transitions. "
                    f"{suggestion(name, self.states)}"
                )
        return tuple(dict.fromkeys(map(self.states.index, words)))

    def named(self, places: Iterable[int]) -> list[str]:
        """The states at these places."""
        return [self.states[place] for place in places]

    def final(self) -> tuple[int, ...]:
        """The places of the states that cannot be left."""
        return tuple(np.flatnonzero(~self.direct().any(axis=1)).tolist())

    def direct(self) -> Bool[np.ndarray, "state state"]:
        """Whether there is a move from the row to the column."""
        links = np.zeros((len(self.states),) * 2, bool)
        links[tuple(np.transpose(self.moves))] = True
        return links

    def reachable(self) -> Bool[np.ndarray, "state state"]:
        """Whether any number of moves, none included, leads from the row to the column."""
        move_or_stay = self.direct() | np.eye(len(self.states), dtype=bool)
        return np.linalg.matrix_power(move_or_stay, 1024)

    def censored_codes(self, codes: Mapping[Any, Names]) -> dict[str, tuple[int, ...]]:
        """The states that each code for a censored state may stand for."""
        meanings = {
            str(code).strip(): self.places(names, "--censored") for code, names in codes.items()
        }
        for code, places in meanings.items():
            if code in self.states or len(places) < 2:
                raise InputError(
                    f"--censored {code}=... must give a code that is not itself a state, and two "
                    "or more states that it may stand for, as in --censored 99=1,2,3."
                )
        return meanings


def read_structure(transitions: Transitions, max_states: int = MAX_STATES) -> StageStructure:
    """Read "1-2,2-3". States whose names hold a hyphen are joined by ">", as "pre-AIDS>AIDS"."""
    items = listed(transitions) if isinstance(transitions, str) else list(transitions)
    pairs = [read_move(item) for item in items]
    if not pairs:
        raise InputError("--transitions is empty. List the direct moves, as in 1-2,2-3.")
    if twice := sorted("-".join(pair) for pair, times in Counter(pairs).items() if times > 1):
        raise InputError(f"--transitions lists {shortlist(twice)} twice. Keep one.")
    states = list(dict.fromkeys(name for pair in pairs for name in pair))
    if all(name.isdecimal() for name in states):
        states.sort(key=int)
    if len(states) > max_states:
        raise InputError(
            f"--transitions has {len(states)} states, above the limit of {max_states}. Merge "
            "states, or raise the limit with --max-states."
        )
    return StageStructure(
        tuple(states), tuple((states.index(i), states.index(j)) for i, j in pairs)
    )


def read_move(item: str | tuple[Any, Any]) -> tuple[str, str]:
    """The names of the two states of a move."""
    ends: Iterable[Any] = item
    if isinstance(item, str):
        ends = re.split(r"\s-?>|->|>" if ">" in item else "-", item)
    names = [str(end).strip() for end in ends]
    if len(names) != 2 or not all(names):
        raise InputError(
            f"The move '{item}' is not understood. Write FROM-TO, as in 1-2,2-3; where a state's "
            "name holds a hyphen, write FROM>TO."
        )
    if names[0] == names[1]:
        raise InputError(
            f"The move '{item}' goes nowhere. Leave it out: staying is always allowed."
        )
    return names[0], names[1]


def listed(names: Names) -> list[str]:
    """The words of a list, or of text with commas, or of a list of such texts."""
    items = names if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    return [word.strip() for item in items for word in str(item).split(",") if word.strip()]
