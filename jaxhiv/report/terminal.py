"""The readable summary of a result."""

from typing import TYPE_CHECKING

from rich import box
from rich.console import Console, Group, RenderableType
from rich.table import Table
from rich.text import Text

from jaxhiv.report.layout import TextTable, estimates_table, text_table
from jaxhiv.report.wording import printable

if TYPE_CHECKING:
    from jaxhiv.result import Result

_MOST_ROWS = 40


def summary(result: "Result") -> RenderableType:
    """Title, findings, estimates and the tables that the analysis chose to feature."""
    parts: list[RenderableType] = [Text(printable(result.title), style="bold"), Text()]
    if not result.converged:
        parts.append(Text(printable(f"No trustworthy result. {result.reason}"), style="bold red"))
    parts += [Text(printable(finding)) for finding in result.findings]
    tables = [estimates_table(result, _MOST_ROWS)] if result.estimates else []
    tables += [
        text_table(title, result.tables[name], _MOST_ROWS)
        for name, title in result.featured.items()
    ]
    for table in tables:
        parts += [Text(), Text(printable(table.title), style="bold"), _grid(table)]
        if table.omitted:
            parts.append(Text(f"... and {table.omitted:,} more rows; --out DIR writes them all."))
    return Group(*parts)


def summary_text(result: "Result") -> str:
    """The summary and the warnings, as plain text."""
    console = Console(width=100, color_system=None, force_jupyter=False)
    with console.capture() as captured:
        console.print(summary(result))
        for warning in result.warnings:
            console.print(Text(printable(f"Warning: {warning}")))
    return "\n".join(line.rstrip() for line in captured.get().splitlines())


def _grid(table: TextTable) -> Table:
    grid = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for header, numeric in zip(table.headers, table.numeric, strict=True):
        # Folding keeps every digit, where the default would cut a number short.
        grid.add_column(Text(header), justify="right" if numeric else "left", overflow="fold")
    for row in table.rows:
        grid.add_row(*map(Text, row))
    return grid
