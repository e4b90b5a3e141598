"""In words, which columns of each table were read as what."""

from collections.abc import Mapping, Sequence
from typing import Any

from jaxhiv.errors import shortlist


def input_sentences(inputs: Sequence[Mapping[str, Any]], most: int = 12) -> list[str]:
    """A sentence for each table, or for several that were read alike, of `most` names a list."""
    alike: dict[str, list[str]] = {}
    for table in inputs:
        left_out = "".join(f"; left out: {n:,} {why}" for why, n in table["rows_left_out"].items())
        rows = f"{table['rows']:,} row{'s' * (table['rows'] != 1)}{left_out}"
        alike.setdefault(_columns(table, most), []).append(f"{table['name']} ({rows})")
    return [f"Read from {shortlist(names, most)}: {columns}" for columns, names in alike.items()]


def _columns(table: Mapping[str, Any], most: int) -> str:
    headers: dict[str, list[str]] = {}
    for header, meaning in table["read"].items():
        headers.setdefault(meaning, []).append(f"'{header}'")
    uses = [
        names[0] if names == [f"'{meaning}'"] else f"{shortlist(names, most)} as {meaning}"
        for meaning, names in headers.items()
    ]
    unused = shortlist((f"'{header}'" for header in table["unused"]), most)
    return f"{'; '.join(uses)}. " + (f"Not used: {unused}." if unused else "No column was left.")
