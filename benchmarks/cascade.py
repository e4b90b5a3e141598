"""Compartment models: sweeps of the care cascade beside Diffrax and summer2, gradients and size.

summer2 needs an older JAX. Install `summerepi2` in an environment of its own, and name that
environment's Python in SUMMER_PYTHON.
"""

import json
import os
import subprocess
import tempfile
import time
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import jaxhiv
from benchmarks import cascade_equations as equations
from benchmarks import eight_groups
from benchmarks.harness import SKIPPED, Section, Timing, record, seconds, whole_process

_DRAWS, _CHECKED = 1024, 8
# The error that all must keep within, as a share of each output's peak.
_ACCURACY = 0.003
_FILE = jaxhiv.example("care-cascade") / "model.toml"
_DIFFRAX = {
    "Tsit5, adaptive": (diffrax.Tsit5(), None, 1e-2),
    "Tsit5, 2 steps a year": (diffrax.Tsit5(), 2),
    "Heun, 3 steps a year": (diffrax.Heun(), 3),
}
# At 1e-2 it misses the accuracy. Its fixed-step RK4 gave other answers at steps below a year.
_SUMMER = {"its default solver": ("odeint", 2, {"solver_args": {"rtol": 1e-3, "atol": 1e-3}})}


def _timed(function: Callable[[Any], Any], draws: Any) -> Timing:
    """Processor time for each draw, so that no side gains from a second thread."""
    compiled, times, count = jax.jit(jax.vmap(function)), [], len(jax.tree.leaves(draws)[0])
    for _ in range(6):
        start = time.process_time()
        value = jax.block_until_ready(compiled(draws))
        times.append(time.process_time() - start)
    return _per_draw(times, count, value)


def _per_draw(times: list[float], count: int, value: Any) -> Timing:
    return Timing([each / count for each in times[1:]], times[0] - min(times[1:]), value)


def _draws(model: Any, names: tuple[str, ...], count: int = _DRAWS) -> dict[str, np.ndarray]:
    rng, values = np.random.default_rng(0), model.parameters()
    return {
        n: np.asarray(values[n]) * rng.uniform(0.8, 1.2, (count, *values[n].shape)) for n in names
    }


def _kept(model: Any) -> Callable[[Any], Any]:
    def kept(values: Any) -> Any:
        outputs = model.replace(values).outputs()
        return jnp.stack([outputs[name] for name in equations.KEPT])

    return kept


def _summer(parameters: dict[str, Any], draws: dict[str, np.ndarray]) -> list[Timing | None]:
    if not (python := os.environ.get("SUMMER_PYTHON")):
        return [None] * len(_SUMMER)
    columns = {n: v.tolist() for n, v in draws.items() if v.ndim == 1}
    columns |= {
        f"{n}{g}": v[:, g].tolist() for n, v in draws.items() if v.ndim > 1 for g in range(3)
    }
    given = {name: np.asarray(value).tolist() for name, value in parameters.items()}
    task = {
        "parameters": given,
        "draws": columns,
        "checked": _CHECKED,
        "solvers": [*_SUMMER.values()],
    }
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder, name) for name in ("in.json", "out.json")]
        files[0].write_text(json.dumps(task))
        script = Path(__file__).with_name("cascade_summer.py")
        subprocess.run([python, "-I", script, *files], check=True)
        runs = json.loads(files[1].read_text())
    return [_per_draw(run["times"], _DRAWS, np.array(run["values"])) for run in runs]


def _sweeps(model: Any, draws: dict[str, np.ndarray], ours: Timing) -> Section:
    parameters, few = model.parameters(), {n: v[:_CHECKED] for n, v in draws.items()}

    def solver(*settings: Any) -> Callable[[Any], Any]:
        return lambda values: equations.solve(parameters | values, *settings)

    exact = np.asarray(jax.jit(jax.vmap(solver(diffrax.Tsit5(), None, 1e-10)))(few))
    timings: dict[str, Timing | None] = {"jaxhiv, 6 steps a year": ours}
    timings |= {f"Diffrax, {name}": _timed(solver(*own), draws) for name, own in _DIFFRAX.items()}
    timings |= dict(
        zip((f"summer2, {n}" for n in _SUMMER), _summer(parameters, draws), strict=True)
    )
    rows = []
    for name, timing in timings.items():
        if timing is None:
            rows.append({"Solver": name, "A draw": SKIPPED})
            continue
        error = (abs(timing.value[:_CHECKED] - exact).max(axis=2) / exact.max(axis=2)).max()
        if not error < _ACCURACY:
            raise AssertionError(f"{name} is wrong by {error:.2%}")
        cells = {
            "A draw": str(timing),
            "Compilation": seconds(timing.first),
            "Error": f"{error:.3%}",
        }
        rows.append({"Solver": name, **cells, "Speed ratio": f"{timing.median / ours.median:.1f}x"})
    return Section(
        "Care cascade: batched sweeps",
        f"57 states over 31 years, {_DRAWS:,} draws under `vmap`, in float64 and processor time. "
        f"Each solver must be within {_ACCURACY:.1%} of the peak of yearly infections, deaths and "
        "people on ART. The higher-order solvers do better than that as the acute stage limits "
        "their steps, so at a much tighter accuracy they would win. Heun's steps are tuned to this "
        "model. The peers' equations are written out by hand, and none of them keeps people from "
        "going negative.",
        rows,
    )


def _gradients(model: Any, draws: dict[str, np.ndarray], ours: Timing) -> Section:
    rows = []
    for label, names in (
        ("The 8 swept", equations.VARIED),
        ("The 18 fitted", model.free_parameters()),
    ):
        own = draws if names is equations.VARIED else _draws(model, names)
        simulation = ours if own is draws else _timed(_kept(model), own)
        gradient = _timed(jax.grad(lambda values: _kept(model)(values).sum()), own)
        rows.append(
            {
                "Parameters": label,
                "Simulation": str(simulation),
                "Gradient": str(gradient),
                "Compilation": seconds(gradient.first),
                "Simulations a gradient": f"{gradient.median / simulation.median:.1f}",
            }
        )
    return Section("Care cascade: batched gradients", "`vmap(grad(f))`, for each draw.", rows)


def _larger(ageing: bool) -> Timing:
    content, bands = tomllib.loads(_FILE.read_text("utf-8")), list(range(10))
    age = {"labels": bands, "widths": [5] * 9} if ageing else bands
    content["strata"] = {"age": age} | content["strata"]
    content["compartments"] = {name: ["age", *own] for name, own in content["compartments"].items()}
    sizes = content["parameters"]["population"]["value"]
    content["parameters"]["population"] = {"by": ["age", "group"], "value": [sizes] * 10}
    model = jaxhiv.load_model(content)
    return _timed(_kept(model), _draws(model, equations.VARIED, _DRAWS // 4))


def _sizes(ours: Timing) -> Section:
    timings = {"57 states": ours, "570 states": _larger(False), "570, with ageing": _larger(True)}
    rows = [
        {"Model": name, "A draw": str(timing), "Cost": f"{timing.median / ours.median:.1f}x"}
        for name, timing in timings.items()
    ]
    method = "Every compartment in ten bands. Ageing between them adds a flow to each."
    return Section("Care cascade: ten times the strata", method, rows)


def _eight_groups() -> Section:
    def infections(model: Any) -> Timing:
        def total(values: Any) -> Any:
            return model.replace(values).derived()["totals.infections"]

        return _timed(total, _draws(model, ("contact_rates", "incubation.hazards")))

    fixed, built = map(infections, eight_groups.both(12))
    row = {"Transmission": str(fixed), "Builder": str(built)}
    return Section(
        "The eight-group model in the builder",
        "Each draw of the US model, in monthly steps. `Transmission` has exact recursions for its "
        "durations, where the builder convolves, and so it keeps its own loop.",
        [row | {"Cost": f"{built.median / fixed.median:.1f}x"}],
    )


def _posterior() -> Section:
    with tempfile.TemporaryDirectory() as folder:
        command = ["-m", "jaxhiv", "calibrate", str(_FILE), "--out", f"{folder}/out"]
        runs = {run: whole_process(command, Path(folder, "cache")) for run in ("First", "Later")}
    rows = [
        {"Run": n, "Time": seconds(t), "Memory": f"{mb:,.0f} MB"} for n, (t, mb) in runs.items()
    ]
    method = "The whole of `jaxhiv calibrate model.toml --out DIR`, first with an empty cache."
    return Section("Care cascade: the example's posterior", method, rows)


def sections() -> list[Section]:
    """Every comparison."""
    model = jaxhiv.load_model(_FILE)
    draws = _draws(model, equations.VARIED)
    ours = _timed(_kept(model), draws)
    compared = [_sweeps(model, draws, ours), _gradients(model, draws, ours), _sizes(ours)]
    return [*compared, _eight_groups(), _posterior()]


if __name__ == "__main__":
    record(sections)
