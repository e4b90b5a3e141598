"""The pages of the manual that are written from saved measurements."""

import ast
import dataclasses
import itertools
import re
from pathlib import Path
from typing import Any

from benchmarks.harness import Section, platform_of, results_file, saved_runs

ROOT = Path(__file__).parents[1]
# Modules whose names start with these come first, in this order.
_ORDER = (
    *(
        "sweep",
        "transmission",
        "gradients",
        "calibrat",
        "forecasts",
        "incubation",
        "backcalc",
        "delays",
        "cd4",
        "cases",
        "cohorts",
    ),
    *("stages", "partners", "ages", "bayes", "waiting", "stan", "reading"),
)


@dataclasses.dataclass(frozen=True)
class Page:
    """A page, the package of the modules that measure its figures, and its target for make."""

    title: str
    package: str
    target: str
    introduction: str

    def modules(self) -> list[Path]:
        """The modules that define `sections`, found without importing them."""
        found = [
            path
            for path in ROOT.joinpath(*self.package.split(".")).glob("*.py")
            if "sections" in (getattr(node, "name", "") for node in _syntax(path).body)
        ]
        return sorted(found, key=lambda path: (_rank(path.stem), path.stem))

    def markdown(self) -> str:
        """The page, from the results that are saved."""
        contents, parts = [], []
        for module in self.modules():
            runs = saved_runs(results_file(module))
            command = f"`make {self.target} ONLY={module.stem}`"
            about = " ".join((ast.get_docstring(_syntax(module)) or "").split("\n\n")[0].split())
            heading = module.stem.replace("_", " ").capitalize().replace("Cd4", "CD4")
            contents.append(f"| [{heading}](#{module.stem.replace('_', '-')}) | {about} |")
            machines = "; and on ".join(map(_machine, runs))
            source = (
                f"Measured by {command} on {machines}." if runs else f"Not measured: {command}."
            )
            parts += [
                f"## {heading}\n\n{source}\n",
                *(s.markdown() for s in side_by_side(runs)),
            ]
        usage = (
            f"`make {self.target}` measures everything again and rewrites this page. "
            '`ONLY="NAME NAME"` measures some parts, and `make pages` rewrites the page from the '
            f"figures saved in `{self.package.replace('.', '/')}/results/`."
        )
        table = "\n".join(["| Part | What it measures |", "| --- | --- |", *contents])
        return "\n".join([f"# {self.title}\n\n{self.introduction}\n\n{usage}\n\n{table}\n", *parts])


PAGES = {
    "performance": Page(
        "Performance",
        "benchmarks",
        "bench",
        "Where there is a peer or baseline, it is timed in the same run, and the two must agree on "
        "the answer. A time is the median of several repeats, with the least and the greatest in "
        "brackets. A speed ratio above 1 means that jaxhiv is faster. A peer that is not installed "
        "is shown as skipped. Results are kept for each release of JAX and kind of device: "
        "`python -m benchmarks performance` in another environment adds its rows beside these.",
    ),
    "validation": Page(
        "Validation",
        "benchmarks.validation",
        "validation",
        "Published figures, the results of other programs and simulated truths, each beside what "
        "jaxhiv finds, with the reason for each difference.",
    ),
}


def side_by_side(runs: list[dict[str, Any]]) -> list[Section]:
    """Each section once. Rows that differ between platforms stand together, with their names."""
    versions: dict[str, dict[str, Section]] = {}
    for run in runs:
        for section in run["sections"]:
            versions.setdefault(section["title"], {})[platform_of(run)] = Section(**section)
    return [_merged(found) for found in versions.values()]


def _merged(versions: dict[str, Section]) -> Section:
    first = next(iter(versions.values()))
    if all(section == first for section in versions.values()):
        return first
    method, said = first.method, set(_sentences(first.method))
    for name, section in versions.items():
        if own := [text for text in _sentences(section.method) if text not in said]:
            method += f"\n\nWith {name}: {' '.join(own)}"
    labelled = [
        [dict(list(row.items())[:1]) | {"Run with": name} | row for row in section.rows]
        for name, section in versions.items()
    ]
    rows = [row for together in itertools.zip_longest(*labelled) for row in together if row]
    return Section(first.title, method, rows)


def _sentences(text: str) -> list[str]:
    return re.split(r"(?<=\.)\s+", text)


def _machine(run: dict[str, Any]) -> str:
    versions = run["versions"]
    software = f"Python {versions['python']} and JAX {versions['jax']}"
    return f"{run['hardware']} ({run['device']}) with {software}"


def _rank(name: str) -> int:
    return next(
        (place for place, start in enumerate(_ORDER) if name.startswith(start)), len(_ORDER)
    )


def _syntax(path: Path) -> ast.Module:
    return ast.parse(path.read_text(encoding="utf-8"))
