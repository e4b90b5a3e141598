"""Sweeps of the transmission model against Numba, and how their cost grows."""

import dataclasses
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

import jaxhiv
from benchmarks import harness
from benchmarks.harness import Section, Timing
from jaxhiv.io.files.toml import load_toml

_YARDSTICK = harness.SHARED / "baselines" / "sweep_numba.py"
_COMMAND_DRAWS = {"Yearly hazards": 1_500_000, "Weibull": 750_000}
_DRAWS, _REPEATS = 2**16, 3


def sections() -> list[Section]:
    hazards = load_toml(jaxhiv.example("us-aids") / "sweep.toml")
    del hazards["cases"]
    weibull = hazards | {"incubation": "weibull:shape=2.5,scale=11"}
    scale = hazards["sweep"]["vary"]["hazard"] | {"parameter": "incubation.scale"}
    weibull["sweep"] = hazards["sweep"] | {"vary": hazards["sweep"]["vary"] | {"hazard": scale}}
    workloads = {"Yearly hazards": hazards, "Weibull": weibull}
    return [_whole_command(workloads), _same_scheme(workloads), _growth(workloads)]


def _yardstick() -> float | None:
    if not _YARDSTICK.exists():
        return None
    return float(
        subprocess.run([sys.executable, _YARDSTICK], capture_output=True, check=True).stdout
    )


def _whole_command(workloads: dict[str, Any]) -> Section:
    rows = []
    for name, content in workloads.items():
        draws, rates = _COMMAND_DRAWS[name], [_yardstick()]
        with tempfile.TemporaryDirectory() as scratch:
            path = Path(scratch, "sweep.toml")
            path.write_text(tomli_w.dumps(content))
            command = ["-m", "jaxhiv", "sweep", str(path), "--draws", str(draws), "--out"]
            (cold, _), *warm = (
                harness.whole_process([*command, f"{scratch}/{run}"], Path(scratch, "cache"))
                for run in range(3)
            )
        rates.append(_yardstick())
        timing, best = Timing([elapsed for elapsed, _ in warm]), max(rate or 0 for rate in rates)
        rows.append(
            {
                "Incubation": name,
                "Draws": f"{draws:,}",
                "Whole command": str(timing),
                "With a cold cache": harness.seconds(cold),
                "Peak memory": f"{max(peak for _, peak in warm):.0f} MB",
                "Draws a second": f"{draws / timing.median:,.0f}",
                "Yardstick's": f"{best:,.0f}" if best else harness.SKIPPED,
                "Speed ratio": f"{draws / timing.median / best:.2f}x" if best else "",
                "Ratio, cold": f"{draws / cold / best:.2f}x" if best else "",
            }
        )
    return Section(
        "The sweep command",
        "`jaxhiv sweep sweep.toml --out DIR` from start to exit, with Parquet and the report: "
        "eight groups, 240 steps, float64. The yardstick is a parallel Numba loop of the same size "
        "with first-order steps and a direct convolution. Its figure is its best of ten, taken "
        "before and after, and leaves out its start-up, compilation, drawing and output.",
        rows,
    )


def _same_scheme(workloads: dict[str, Any]) -> Section:
    from benchmarks import transmission_numba as rival

    rows = []
    for name, content in workloads.items():
        model, weibull = jaxhiv.load_model(content), name == "Weibull"

        def ours(content: Any = content) -> Any:
            return jaxhiv.sweep(content, draws=_DRAWS, outputs=list(rival.OUTPUTS)).draws

        first = harness.timed(ours, repeats=1)
        draws = first.value
        multipliers = np.ascontiguousarray(draws.filter(like="contacts"))
        factors = draws[["hazard"]].to_numpy()
        incubations = (
            np.hstack([np.full_like(factors, model.incubation.shape), 11 * factors])
            if weibull
            else factors * np.array(model.incubation.hazards)
        )
        arguments = model, multipliers, incubations, weibull
        timing, theirs = harness.timed_in_turn(
            [ours, lambda arguments=arguments: rival.sweep(*arguments)], _REPEATS
        )
        harness.require_agreement(
            "The outputs", draws[list(rival.OUTPUTS)], theirs.value, rtol=1e-9
        )
        timing = dataclasses.replace(timing, first=first.first)
        rows.append(harness.comparison(name, timing, "Numba, same scheme", theirs))
    return Section(
        "The same scheme in Numba",
        f"`jaxhiv.sweep` of {_DRAWS:,} draws, against `benchmarks/transmission_numba.py`: the same "
        "steps and shortcuts, specialised to eight groups and vectorised by hand. Their outputs "
        "agree to 1e-9.",
        rows,
    )


def _growth(workloads: dict[str, Any]) -> Section:
    rows = []
    for name, content in workloads.items():
        sizes = {
            "8 groups, 240 steps": (content, 2**15),
            "10 times the steps": (content | {"steps_per_year": 120}, 2**10),
            "10 times the groups": (_split(content, 10), 2**12),
        }
        row = {"Incubation": name}
        for label, (changed, draws) in sizes.items():
            timing = harness.timed(lambda c=changed, n=draws: jaxhiv.sweep(c, draws=n), repeats=2)
            row[label] = harness.seconds(timing.median / draws)
        rows.append(row)
    return Section("Growth with the model's size", "Time for each draw of `jaxhiv.sweep`.", rows)


def _split(content: dict[str, Any], parts: int) -> dict[str, Any]:
    """The same epidemic with every group cut into equal parts."""
    groups = {f"{name}{part}": name for name in content["groups"] for part in range(parts)}
    return content | {
        "groups": list(groups),
        "at_risk": np.repeat(np.divide(content["at_risk"], parts), parts).tolist(),
        "initial_infected": 1 / parts,
        "infectivity": [
            np.repeat(content["infectivity"][old], parts).tolist() for old in groups.values()
        ],
        "contact_rates": {new: content["contact_rates"][old] for new, old in groups.items()},
    }


if __name__ == "__main__":
    harness.record(sections)
