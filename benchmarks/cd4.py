"""Speed and memory of the CD4-stage model on the ECDC tool's Dutch data of 2018."""

import json
import tempfile
from pathlib import Path

import jaxhiv
from benchmarks.harness import (
    SHARED,
    Section,
    record,
    require_agreement,
    seconds,
    timed,
    whole_process,
)

DUTCH = SHARED / "data" / "ecdc" / "nl-2018.zip"
ECDC_DEVIANCE, ECDC_SECONDS = 256.51, 107
REPLICATES = 1000


def _command(*options: object, cache: Path) -> str:
    elapsed, peak = whole_process(["-m", "jaxhiv", "cd4", str(DUTCH), *map(str, options)], cache)
    return f"{seconds(elapsed)}, {peak:,.0f} MB"


def _whole_commands() -> list[dict[str, str]]:
    with tempfile.TemporaryDirectory() as scratch:
        report = Path(scratch, "report")
        tasks = {
            "Fit, Wald intervals and summary": [],
            "The same with figures and report": ["--out", report],
            f"{REPLICATES:,} bootstrap replicates, figures and report": [
                *("--uncertainty", "bootstrap", "--draws", REPLICATES, "--out", report)
            ],
        }
        rows = []
        for place, (task, options) in enumerate(tasks.items()):
            cache = Path(scratch, f"cache-{place}")
            rows.append({"Task": task, "Cold cache": _command(*options, cache=cache)})
            if "bootstrap" not in options:
                rows[-1]["Warm cache"] = _command(*options, cache=cache)
        document = json.loads((report / "result.json").read_text())
    require_agreement("Deviances", document["deviance"], ECDC_DEVIANCE, rtol=1e-4)
    rows[-1]["Task"] += f" ({document['failed_draws']} failed)"
    return rows


def sections() -> list[Section]:
    if not DUTCH.exists():
        return []
    analysis = timed(lambda: jaxhiv.cd4(DUTCH))
    require_agreement("Deviances", analysis.value.details["deviance"], ECDC_DEVIANCE, rtol=1e-4)
    fitted = analysis.value.fit
    fixed = {"incidence_weights": [0.0] + [float("nan")] * (fitted.model.basis.shape[0] - 1)}
    fit = timed(lambda: jaxhiv.fit(fitted.model, fitted.data, fixed=fixed))
    require_agreement("Optima", fit.value.log_likelihood, fitted.log_likelihood, rtol=1e-9)
    works = {"One fit, from the default start": fit, "Read, fit, Wald intervals, tables": analysis}
    return [
        Section(
            "CD4-stage model, after compilation",
            "The ECDC tool's Dutch data of 2018: 39 years and 29 parameters, fitted to the same "
            f"deviance. For one fit the ECDC R package took {ECDC_SECONDS} s on two Zen 3 cores; "
            "that is a stated figure, not measured in this run.",
            [{"Task": task, "jaxhiv": str(timing)} for task, timing in works.items()],
        ),
        Section(
            "CD4-stage model, the whole command",
            "`jaxhiv cd4 nl-2018.zip` in a fresh process, once each: time and peak memory.",
            _whole_commands(),
        ),
    ]


if __name__ == "__main__":
    record(sections)
