"""Measure, each module in a process of its own, and write the page of the results."""

import argparse
import subprocess
import sys

from benchmarks.pages import PAGES, ROOT

# JAX is configured before the module is imported, in case importing it makes arrays.
_MEASURE = """
import importlib, sys, jaxhiv
jaxhiv.configure(cache=False)
from benchmarks.harness import record
record(importlib.import_module(sys.argv[1]).sections)
"""


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("page", choices=PAGES)
    parser.add_argument("only", nargs="*", metavar="NAME", help="measure only these modules")
    parser.add_argument("--saved", action="store_true", help="measure nothing; write the page")
    options = parser.parse_args()
    page = PAGES[options.page]
    names = [module.stem for module in page.modules()]
    if unknown := set(options.only) - set(names):
        parser.error(f"there is no {', '.join(sorted(unknown))}; choose from {', '.join(names)}")

    failed = []
    for name in [] if options.saved else options.only or names:
        print(f"Measuring {name}", file=sys.stderr, flush=True)
        command = [sys.executable, "-c", _MEASURE, f"{page.package}.{name}"]
        if subprocess.run(command, cwd=ROOT).returncode:
            failed.append(name)
    (ROOT / "docs" / f"{options.page}.md").write_text(page.markdown(), encoding="utf-8")
    print(f"Wrote docs/{options.page}.md", file=sys.stderr)
    if failed:
        sys.exit(f"These failed, and keep their earlier figures: {', '.join(failed)}")


if __name__ == "__main__":
    main()
