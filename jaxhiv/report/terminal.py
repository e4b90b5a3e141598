"""The readable summary of a result."""

import textwrap
from collections.abc import Callable, Iterator

from rich.cells import cell_len

from jaxhiv.report.inputs import input_sentences
from jaxhiv.report.layout import Column, Reportable, estimates_table, opening, text_table
from jaxhiv.report.wording import printable

_MOST_ROWS = 40


def summary(result: Reportable, width: int = 100, bold: Callable[[str], str] = str) -> str:
    """Title, findings, estimates and the tables that the analysis chose to feature."""
    lines = [bold(printable(result.title))]
    failure = [] if result.converged else [f"No trustworthy result. {result.reason}"]
    if sentences := [paragraph(text, width) for text in failure + opening(result)]:
        # Findings are parted by blank lines as soon as one of them takes several lines.
        separator = "\n\n" if any("\n" in text for text in sentences) else "\n"
        lines += ["", separator.join(sentences)]
    # Each table comes with the option that gives all of its rows.
    tables = [(estimates_table(result, _MOST_ROWS), "--json")] if result.estimates else []
    tables += [
        (text_table(title, result.tables[name], _MOST_ROWS), "--out DIR")
        for name, title in result.featured.items()
    ]
    for table, option in tables:
        lines += ["", bold(printable(table.title))]
        blocks = ["\n".join(_lines(block)) for block in table.blocks(width)]
        lines.append("\n\n".join(blocks) or "None.")
        if table.omitted:
            lines.append(f"... and {table.omitted:,} more rows; {option} gives them all.")
    for heading, paragraphs in result.sections.items():
        lines += ["", bold(printable(heading)), *(paragraph(text, width) for text in paragraphs)]
    for sentence in input_sentences(result.inputs):
        lines += ["", paragraph(sentence, width)]
    return "\n".join(lines)


def paragraph(text: str, width: int = 100) -> str:
    """Text wrapped at spaces only, so that paths and options can be copied whole."""
    return textwrap.fill(
        printable(text), min(width, 100), break_long_words=False, break_on_hyphens=False
    )


def _lines(columns: list[Column]) -> Iterator[str]:
    widths = [column.width for column in columns]

    def row(texts: list[str], align_bottom: bool = False) -> list[str]:
        """The lines of one row, whose cells wrap within their columns."""
        cells = [textwrap.wrap(text, width) for text, width in zip(texts, widths, strict=True)]
        height = max(1, *map(len, cells))
        stacks = []
        for cell_lines in cells:
            blanks = [""] * (height - len(cell_lines))
            stacks.append(blanks + cell_lines if align_bottom else cell_lines + blanks)
        return [
            "  ".join(map(_padded, parts, widths, columns)).rstrip()
            for parts in zip(*stacks, strict=True)
        ]

    yield from row([column.header for column in columns], align_bottom=True)
    yield "  ".join("-" * width for width in widths)
    for texts in zip(*(column.cells for column in columns), strict=True):
        yield from row(list(texts))


def _padded(text: str, width: int, column: Column) -> str:
    gap = " " * (width - cell_len(text))
    return gap + text if column.numeric else text + gap
