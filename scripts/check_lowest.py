"""Install the lowest declared version of every dependency, and run the main job and quick tests.

The environment is made in `.venv-lowest`, or in the folder that is named, and is used again.
"""

import sys
import tempfile
import tomllib
from pathlib import Path

from scripts.check_packages import ROOT, run

EXTRAS = ("arviz", "cluster")
TEST_TOOLS = ("pytest", "hypothesis", "mpmath", "openpyxl", "odfpy", "xlwt")
QUICK_TESTS = (
    "tests/io",
    "tests/cli",
    "tests/report/test_plots.py",
    "tests/sweeps/test_cluster.py",
    "tests/test_result.py",
    "tests/test_runtime.py",
)


def lowest_requirements() -> list[str]:
    """The dependencies of the package and of its extras, each held to its lower bound."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    optional = [each for extra in EXTRAS for each in project["optional-dependencies"][extra]]
    return [each.replace(">=", "==", 1) for each in project["dependencies"] + optional]


def main(environment: Path) -> None:
    python = environment / "bin" / "python"
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        run(sys.executable, "-m", "venv", environment, folder=folder)
        wanted = ("--editable", ROOT, *lowest_requirements(), *TEST_TOOLS)
        run(python, "-m", "pip", "install", "--no-compile", *wanted, folder=folder)
        run(python, "-m", "jaxhiv", "example", "us-aids", "us", folder=folder)
        for cache in ("cold", "warm"):
            job = ("calibrate", "us/scenario-1.toml", "--out", "main-job")
            run(python, "-m", "jaxhiv", *job, folder=folder, may_complain=False)
            print(f"The main job ran with a {cache} cache.", flush=True)
        tests = [ROOT / each for each in QUICK_TESTS]
        print(run(python, "-m", "pytest", "-q", *tests, folder=folder).splitlines()[-1])


if __name__ == "__main__":
    main(Path(sys.argv[1] if sys.argv[1:] else ROOT / ".venv-lowest").absolute())
