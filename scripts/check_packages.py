"""Install a wheel, an sdist and the git URL of the last commit, and run the main job with each.

Each goes into a clean environment outside the checkout, for every interpreter that is named.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
OWN_LINES = ("Warning: ", "Wrote ")


def run(*words: object, folder: Path, may_complain: bool = True) -> str:
    """What a command prints. Nothing of the caller's Python or cache reaches it.

    Unless it `may_complain`, standard error must hold nothing but jaxhiv's own lines.
    """
    kept = {name: value for name, value in os.environ.items() if not name.startswith("PYTHON")}
    environment = kept | {"JAXHIV_CACHE_DIR": str(folder / "cache")}
    command = list(map(str, words))
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    foreign = [line for line in done.stderr.splitlines() if not line.startswith(OWN_LINES)]
    if done.returncode or (foreign and not may_complain):
        sys.exit(f"{' '.join(command)} failed:\n{done.stdout}{done.stderr}")
    return done.stdout


def main_job(python: str, source: object) -> float:
    """Install, do what `make run` does, and give the log-likelihood."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        tools, out = folder / "environment" / "bin", folder / "out"
        run(python, "-m", "venv", tools.parent, folder=folder)
        run(tools / "python", "-m", "pip", "install", "--no-compile", source, folder=folder)
        run(tools / "jaxhiv", "example", "us-aids", "us", folder=folder)
        job = ("calibrate", "us/scenario-1.toml", "--out", out)
        run(tools / "jaxhiv", *job, folder=folder)
        if "data:image/png" not in (out / "report.html").read_text(encoding="utf-8"):
            sys.exit(f"The report from {source} has no figures.")
        return json.loads((out / "result.json").read_bytes())["log_likelihood"]


def main(pythons: list[str]) -> None:
    with tempfile.TemporaryDirectory() as name:
        built = Path(name)
        run(sys.executable, "-m", "build", "--outdir", built, ROOT, folder=built)
        sources = {
            "wheel": next(built.glob("*.whl")),
            "sdist": next(built.glob("*.tar.gz")),
            "git URL": f"git+{ROOT.as_uri()}",
        }
        for python in pythons:
            for kind, source in sources.items():
                found = main_job(python, source)
                print(f"{python}, {kind}: ran, with log-likelihood {found:.4f}", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:] or [sys.executable])
