"""Write docs/api.md from the public names and their docstrings."""

import inspect
import itertools
import re
import textwrap
from pathlib import Path

from jaxhiv.parameters import Constraint
from scripts.public import BY_MODULE, PACKAGES, Name, names

PAGE = Path(__file__).parents[1] / "docs" / "api.md"
_INTRODUCTION = """\
# Python reference

Call `jaxhiv.configure()` first. Each command is the function of the same name, with its options as
keywords. A function takes a path, a DataFrame or a `Table`, returns a `Result`, and raises
`InputError` for bad input. A fit with no trustworthy optimum does not raise: check `converged`.

The names here keep working in later releases, and any other name may change. Models and durations
are Equinox modules, which work under `jit`, `grad` and `vmap`. `make pages` writes this page from
the docstrings.
"""
_RETURNED = "Returned by functions"


def markdown() -> str:
    """The page."""
    parts = [_INTRODUCTION]
    for heading, own in itertools.groupby(names(), _heading):
        parts += [f"## {heading}\n", *map(_entry, own)]
    return "\n".join(parts)


def _heading(found: Name) -> str:
    return found.module if found.module in (*PACKAGES, *BY_MODULE) else _RETURNED


def _entry(found: Name) -> str:
    text, call = _description(found.value), f"{found.name}{_parameters(found)}"
    if "." in found.name:
        return f"- `{call}`" + f": {' '.join(text.split())}" * bool(text) + "\n"
    parts = [f"### {found.name}"]
    if found.signature is not None:
        parts.append(f"```text\n{textwrap.fill(call, 96, subsequent_indent='    ')}\n```")
    parts.append(text)
    if found.attributes:
        parts.append("Attributes: " + ", ".join(f"`{name}`" for name in found.attributes) + ".")
    return "\n\n".join(parts) + "\n"


def _parameters(found: Name) -> str:
    # Defaults that are objects print differently from one release of a library to the next.
    simple = (type(None), bool, int, float, str, tuple)
    if found.signature is None:
        return ""
    parameters = [
        each
        if each.default is each.empty or isinstance(each.default, simple)
        else each.replace(default=...)
        for each in found.signature.parameters.values()
    ]
    text = str(inspect.Signature(parameters)).replace("Ellipsis", "...")
    return re.sub(r"(\.\d{4})\d+", r"\1...", text)


def _description(value: object) -> str:
    if isinstance(value, Constraint):
        return f"A constraint for `parameter`: {next(iter(vars(value).values()))}."
    if isinstance(value, dict):
        return "Classes by name: " + ", ".join(f"`{name}`" for name in value) + "."
    linked = re.sub(r"docs/([\w-]+\.md)", r"[\1](\1)", inspect.getdoc(value) or "")
    text, _, rest = linked.partition("Args:\n")
    rest = re.sub(r"^(Returns|Raises):\n +", r"\1: ", rest, flags=re.MULTILINE)
    rest = re.sub(r"^    ([\w, ]+): ", r"- `\1`: ", rest, flags=re.MULTILINE)
    return text + re.sub(r"\n {4,}", "\n  ", rest)


if __name__ == "__main__":
    PAGE.write_text(markdown(), encoding="utf-8")
