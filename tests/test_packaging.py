"""What a wheel holds. `make packages` goes further, and installs it."""

import ast
import importlib.metadata
import re
import sys
import tomllib
import zipfile
from pathlib import Path

from hatchling.builders.wheel import WheelBuilder

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
SOURCES = [p for p in (ROOT / "jaxhiv").rglob("*") if p.is_file() and "__pycache__" not in p.parts]


def test_the_wheel_holds_the_whole_package_and_nothing_else(tmp_path):
    (path,) = WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"])
    with zipfile.ZipFile(path) as wheel:
        about = f"jaxhiv-{PROJECT['version']}.dist-info/"
        names = {name for name in wheel.namelist() if not name.startswith(about)}
        assert b"jaxhiv = jaxhiv.cli.app:main" in wheel.read(f"{about}entry_points.txt")
        assert b"MIT" in wheel.read(f"{about}licenses/LICENSE")
    assert names == {path.relative_to(ROOT).as_posix() for path in SOURCES}
    assert {"jaxhiv/py.typed", "jaxhiv/report/templates/report.css"} <= names


def name_in(requirement):
    return re.match(r"[\w-]+", requirement)[0].lower().replace("_", "-")


def test_the_dependencies_are_those_that_are_imported():
    modules = set()
    for path in SOURCES:
        for node in ast.walk(ast.parse(path.read_bytes() if path.suffix == ".py" else "")):
            if isinstance(node, ast.Import):
                modules |= {alias.name.partition(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                modules.add(node.module.partition(".")[0])
    homes = importlib.metadata.packages_distributions()
    outside = modules - sys.stdlib_module_names - {"jaxhiv"}
    imported = {name_in(min(homes.get(module, [module]), key=len)) for module in outside}
    # A requirement with a marker only steers the version of another's dependency.
    declared = {name_in(each) for each in PROJECT["dependencies"] if ";" not in each}
    extras = PROJECT["optional-dependencies"]
    optional = {name_in(each) for extra in extras.keys() - {"dev"} for each in extras[extra]}
    brought_by_others = {"pydantic-core", "dask", "cloudpickle", "xarray"}
    # Its private parts are looked up by name, so that losing one does not stop the import.
    imported.add("jaxlib")
    assert imported - (optional - declared) - brought_by_others == declared


def test_the_citation_and_the_upgrade_page_name_this_version():
    assert f"\nversion: {PROJECT['version']}\n" in (ROOT / "CITATION.cff").read_text()
    assert f"to {PROJECT['version']}" in (ROOT / "docs" / "upgrading.md").read_text("utf-8")
