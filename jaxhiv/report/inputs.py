"""In words, which columns of each table were read as what."""

from collections.abc import Mapping, Sequence
from typing import Any

from jaxhiv.errors import shortlist
from jaxhiv.report.wording import plural


def input_sentences(inputs: Sequence[Mapping[str, Any]], most: int = 12) -> list[str]:
    """A sentence for each table, or for several that were read alike. Lists stop at `most`."""
    tables_by_reading: dict[str, list[str]] = {}
    for table in inputs:
        rows = f"{table['rows']:,} {plural('row', table['rows'])}"
        for reason, count in table["rows_left_out"].items():
            rows += f"; left out: {count:,} {reason}"
        tables_by_reading.setdefault(_columns(table, most), []).append(f"{table['name']} ({rows})")
    return [
        f"Read from {shortlist(names, most)}: {reading}"
        for reading, names in tables_by_reading.items()
    ]


def _columns(table: Mapping[str, Any], most: int) -> str:
    """For example: "'year'; 'n' as cases. Not used: 'note'." for a table of three columns."""
    headers: dict[str, list[str]] = {}
    for header, meaning in table["read"].items():
        headers.setdefault(meaning, []).append(f"'{header}'")
    uses = [
        names[0] if names == [f"'{meaning}'"] else f"{shortlist(names, most)} as {meaning}"
        for meaning, names in headers.items()
    ]
    unused = shortlist((f"'{header}'" for header in table["unused"]), most)
    return f"{'; '.join(uses)}. " + (f"Not used: {unused}." if unused else "No column was left.")
