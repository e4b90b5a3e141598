"""Numbers from text, whichever decimal mark and thousands separator they were written with."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxhiv.io.tables.cells import CellError, Cells, Mask, Values, matches, to_numpy

_EXPONENT = r"([eE][+-]?\d{1,3})?"
_WRITTEN_WITH = {
    ".": rf"^[+-]?(([1-9]\d{{0,2}}(,\d{{2,3}})*,\d{{3}}|\d+)(\.\d*)?|\.\d+){_EXPONENT}$",
    ",": rf"^[+-]?(([1-9]\d{{0,2}}(\.\d{{3}})+|\d+)(,\d*)?|,\d+){_EXPONENT}$",
}
_OTHER = {".": ",", ",": "."}
_GAP = r"[ '\x{a0}\x{2009}\x{202f}\x{2019}]"
_SPACED = rf"^[+-]?[1-9]\d{{0,2}}({_GAP}\d{{3}})+([.,]\d*)?$"
_INFINITE = r"(?i)^[+-]?(inf|infinity|\x{221e})$"
_ASK = "Give the decimal mark: --decimal point or --decimal comma."


@dataclass(frozen=True)
class DecimalClues:
    """What is known of the decimal mark from outside the column.

    `given` is that of `--decimal`, and `elsewhere` finds the marks that other columns prove.
    """

    given: str | None = None
    separator: str | None = None
    elsewhere: Callable[[], set[str]] = set


def parse_numbers(cells: Cells, clues: DecimalClues, *, counts: bool = False) -> Values:
    """The number in each cell, and NaN where there is none."""
    if cells.is_numeric and cells.stored is not None:
        return cells.stored.copy()
    text = _tidy(cells)
    fits = {mark: matches(text, pattern) for mark, pattern in _WRITTEN_WITH.items()}
    mark = clues.given or _decimal_mark(text, fits, clues, counts)
    if (contrary := fits[_OTHER[mark]] & ~fits[mark]).any():
        raise CellError(
            contrary,
            f"the number is not written with '{mark}' as its decimal mark",
            "Correct --decimal." if clues.given else "Use one decimal mark in the whole column.",
        )
    plain = pc.replace_substring(pc.if_else(fits[mark], text, None), _OTHER[mark], "")
    if mark == ",":
        plain = pc.replace_substring(plain, ",", ".")
    values = to_numpy(plain.cast(pa.float64()))
    if not fits[mark].all():
        infinite = matches(text, _INFINITE)
        values[infinite] = np.where(matches(text.filter(infinite), "^-"), -np.inf, np.inf)
    return values if cells.stored is None else np.where(np.isnan(values), cells.stored, values)


def marks_shown(cells: Cells) -> set[str]:
    """The decimal mark that a column of numbers proves, judged by its first rows."""
    if cells.is_numeric:
        return set()
    text = _tidy(cells.take(np.arange(min(len(cells), 10_000))))
    fits = {mark: matches(text, pattern) for mark, pattern in _WRITTEN_WITH.items()}
    if (matches(text, r"\d") & ~fits["."] & ~fits[","]).any():
        return set()
    return {mark for mark in fits if (fits[mark] & ~fits[_OTHER[mark]]).any()}


def looks_numeric(cells: Cells) -> Mask:
    """Whether each cell is a number under either decimal mark."""
    if cells.is_numeric:
        return cells.filled()
    return cells.matches("|".join([*_WRITTEN_WITH.values(), _SPACED, _INFINITE]))


def _tidy(cells: Cells) -> pa.Array:
    text = cells.text
    if cells.stored is not None:
        text = pc.if_else(np.isnan(cells.stored), text, pa.scalar("", text.type))
    if not matches(text, r"[^0-9.,+eE-]").any():
        return text
    # A leading apostrophe and ="..." are how spreadsheets keep a number as text.
    text = pc.replace_substring_regex(text, r"""^(?:'(.*)|="(.*)")$""", r"\1\2")
    full_width = matches(text, r"^[\x{ff0c}-\x{ff19}.,]+$")
    if full_width.any():
        text = pc.if_else(full_width, pc.utf8_normalize(text, "NFKC"), text)
    text = pc.replace_substring_regex(text, r"^[\x{2212}\x{2013}]", "-")
    return pc.if_else(matches(text, _SPACED), pc.replace_substring_regex(text, _GAP, ""), text)


def _decimal_mark(text: pa.Array, fits: dict[str, Mask], clues: DecimalClues, counts: bool) -> str:
    proofs = {mark: int((fits[mark] & ~fits[_OTHER[mark]]).sum()) for mark in fits}
    if any(proofs.values()):
        return max(proofs, key=proofs.__getitem__)
    doubtful = {mark: fits[mark] & to_numpy(pc.match_substring(text, mark)) for mark in fits}
    written = [mark for mark in doubtful if doubtful[mark].any()]
    if not written:
        return "."
    mark = _settle(written[0], text, clues, counts) if len(written) == 1 else None
    if mark is None:
        problem = f"'{written[0]}' may mark decimals or thousands in this number"
        raise CellError(doubtful[written[0]], problem, _ASK)
    return mark


def _settle(written: str, text: pa.Array, clues: DecimalClues, counts: bool) -> str | None:
    """The decimal mark of a column whose only marked numbers are like 1,234; None if in doubt."""
    if clues.separator == ",":
        return None if clues.elsewhere() == {","} else "."
    if len(elsewhere := clues.elsewhere()) == 1:
        return elsewhere.pop()
    among_small_counts = (
        counts and matches(text, r"^[1-9]\d{0,2}$").any() and not matches(text, r"^\d{4,}$").any()
    )
    if clues.separator == ";":
        # Semicolons suggest a decimal comma, but only where what follows from it is likely.
        is_likely = not among_small_counts if written == "," else counts
        return "," if is_likely else None
    if among_small_counts:
        return _OTHER[written]
    return "." if written == "." and not counts else None
