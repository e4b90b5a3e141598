"""The manual's pages, and the code in them."""

import re
import shlex
from pathlib import Path

ROOT = Path(__file__).parents[2]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])
EXAMPLE_PAGES = sorted(ROOT.glob("jaxhiv/datasets/*/README.md"))
FENCE = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def blocks(page):
    """The language, first line number and text of each fenced block."""
    text = page.read_text(encoding="utf-8")
    return [(m[1], text.count("\n", 0, m.start(2)) + 1, m[2]) for m in FENCE.finditer(text)]


def shell_lines(text):
    """The words of each `jaxhiv` or `cd` line."""
    for line in text.replace("\\\n", " ").splitlines():
        line = line.strip().removeprefix(".venv/bin/")
        if line.startswith(("jaxhiv ", "cd ")):
            yield shlex.split(line, comments=True)
