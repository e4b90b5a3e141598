"""Compartment models: the care cascade beside its peers, gradients, size and compilation.

summer2 needs an older JAX. Install `summerepi2` in an environment of its own, and name that
environment's Python in SUMMER_PYTHON.
"""

import functools
import json
import os
import runpy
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
from benchmarks.harness import SHARED, SKIPPED, Section, Timing, record, seconds, timed_in_turn

# What simulates a batch, and the draws in it.
Batch = tuple[Callable[[], Any], int]

_DRAWS, _CHECKED, _REPEATS = 1024, 8, 20
_OURS = "jaxhiv, 3 steps a year"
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


def _batched(function: Callable[[Any], Any], draws: Any) -> Batch:
    compiled, on_device = jax.jit(jax.vmap(function)), jax.device_put(draws)
    return lambda: compiled(on_device), len(jax.tree.leaves(draws)[0])


def _in_turn(batches: dict[str, Batch], repeats: int = _REPEATS) -> dict[str, Timing]:
    """Processor time for each draw, so that no side gains from a second thread."""
    timings = timed_in_turn([run for run, _ in batches.values()], repeats, time.process_time)
    return {
        name: _per_draw([timing.first, *timing.runs], count, timing.value)
        for (name, (_, count)), timing in zip(batches.items(), timings, strict=True)
    }


def _ratio(slower: Timing, quicker: Timing) -> float:
    """The median over the turns, in each of which the machine's speed is about the same."""
    return float(np.median(np.divide(slower.runs, quicker.runs)))


def _cascade(**changes: Any) -> Any:
    return jaxhiv.load_model(tomllib.loads(_FILE.read_text("utf-8")) | changes)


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


def _numba(draws: dict[str, np.ndarray]) -> Batch:
    yardstick = runpy.run_path(str(SHARED / "baselines" / "cascade_numba.py"))
    rows = np.column_stack([draws[name] for name in yardstick["VARIED"]])
    return functools.partial(yardstick["simulate"], rows, yardstick["schedule"](3)), len(rows)


def _sweeps(model: Any, draws: dict[str, np.ndarray]) -> Section:
    parameters, few = model.parameters(), {n: v[:_CHECKED] for n, v in draws.items()}

    def solver(*settings: Any) -> Callable[[Any], Any]:
        return lambda values: equations.solve(parameters | values, *settings)

    exact = np.asarray(jax.jit(jax.vmap(solver(diffrax.Tsit5(), None, 1e-10)))(few))
    batches = {
        _OURS: _batched(_kept(model), draws),
        "Numba, Heun, 3 steps a year": _numba(draws),
        "jaxhiv, format 1, 6 steps a year": _batched(
            _kept(_cascade(format=1, steps_per_year=6)), draws
        ),
    }
    batches |= {f"Diffrax, {n}": _batched(solver(*how), draws) for n, how in _DIFFRAX.items()}
    timings = _in_turn(batches)
    ours = timings[_OURS]
    ratios = {name: _ratio(timing, ours) for name, timing in timings.items()}
    skipped = []
    for name, timing in zip(_SUMMER, _summer(parameters, draws), strict=True):
        if timing is None:
            skipped.append({"Solver": f"summer2, {name}", "A draw": SKIPPED})
        else:
            timings[f"summer2, {name}"] = timing
            ratios[f"summer2, {name}"] = timing.median / ours.median
    rows = []
    for name, timing in timings.items():
        error = (abs(timing.value[:_CHECKED] - exact).max(axis=2) / exact.max(axis=2)).max()
        if not error < _ACCURACY:
            raise AssertionError(f"{name} is wrong by {error:.2%}")
        rows.append(
            {
                "Solver": name,
                "A draw": str(timing),
                "Compilation": seconds(timing.first),
                "Error": f"{error:.3%}",
                "Speed ratio": f"{ratios[name]:.1f}x",
            }
        )
    return Section(
        "Care cascade: batched sweeps",
        f"57 states over 31 years, {_DRAWS:,} draws under `vmap`, in float64 and processor time, "
        f"{_REPEATS} times in turn. Each solver must be within {_ACCURACY:.1%} of the peak of "
        "yearly infections, deaths and people on ART. The higher-order solvers do better than that "
        "as the acute stage limits their steps, so at a much tighter accuracy they would win. "
        "Heun's steps are tuned to this model. The peers' equations are written out by hand, and "
        "none of them keeps people from going negative.",
        rows + skipped,
    )


def _gradients(model: Any) -> Section:
    rows, kept = [], _kept(model)
    varied = {"The 8 swept": equations.VARIED, "The 18 fitted": model.free_parameters()}
    for label, names in varied.items():
        draws = _draws(model, names)
        functions = {
            "simulation": kept,
            "of a sum": jax.grad(lambda values: kept(values).sum()),
            "of a loss": jax.value_and_grad(lambda values: (kept(values) ** 2).sum()),
        }
        timings = _in_turn({name: _batched(f, draws) for name, f in functions.items()})
        simulation, gradient, with_value = timings.values()
        rows.append(
            {
                "Parameters": label,
                "Simulation": str(simulation),
                "Gradient": str(gradient),
                "Compilation": seconds(gradient.first),
                "Simulations a gradient": f"{_ratio(gradient, simulation):.1f}",
                "With a loss's value": f"{_ratio(with_value, simulation):.1f}",
            }
        )
    method = (
        "`vmap(grad(f))` of the outputs' sum, for each draw. The last column is `value_and_grad` "
        "of their sum of squares, which must also simulate first."
    )
    return Section("Care cascade: batched gradients", method, rows)


def _larger(ageing: bool) -> Batch:
    content, bands = tomllib.loads(_FILE.read_text("utf-8")), list(range(10))
    age = {"labels": bands, "widths": [5] * 9} if ageing else bands
    content["strata"] = {"age": age} | content["strata"]
    content["compartments"] = {name: ["age", *own] for name, own in content["compartments"].items()}
    sizes = content["parameters"]["population"]["value"]
    content["parameters"]["population"] = {"by": ["age", "group"], "value": [sizes] * 10}
    model = jaxhiv.load_model(content)
    return _batched(_kept(model), _draws(model, equations.VARIED, _DRAWS // 4))


def _sizes(model: Any, draws: dict[str, np.ndarray]) -> Section:
    timings = _in_turn(
        {
            "57 states": _batched(_kept(model), draws),
            "570 states": _larger(ageing=False),
            "570, with ageing": _larger(ageing=True),
        }
    )
    rows = [
        {"Model": name, "A draw": str(t), "Cost": f"{_ratio(t, timings['57 states']):.1f}x"}
        for name, t in timings.items()
    ]
    method = "Every compartment in ten bands. Ageing between them adds a flow to each."
    return Section("Care cascade: ten times the strata", method, rows)


def _eight_groups() -> Section:
    def infections(model: Any) -> Batch:
        def total(values: Any) -> Any:
            return model.replace(values).derived()["totals.infections"]

        return _batched(total, _draws(model, ("contact_rates", "incubation.hazards")))

    batches = zip(("Transmission", "Builder"), map(infections, eight_groups.both(12)), strict=True)
    fixed, built = _in_turn(dict(batches), repeats=5).values()
    row = {"Transmission": str(fixed), "Builder": str(built)}
    return Section(
        "The eight-group model in the builder",
        "Each draw of the US model, in monthly steps. `Transmission` has exact recursions for its "
        "durations, where the builder convolves, and so it keeps its own loop.",
        [row | {"Cost": f"{_ratio(built, fixed):.1f}x"}],
    )


def _chain(stages: int, steps_per_year: int, *, has_stay: bool) -> Any:
    """An infection and a row of stages, each with flows onwards, back and out."""
    builder = jaxhiv.ModelBuilder(2000, 2009, format=2, steps_per_year=steps_per_year)
    builder.stratify("group", ["a", "b", "c"]).parameter("people", [9000, 900, 90], by="group")
    names = [f"stage_{k}" for k in range(stages)]
    builder.compartment("well", "group", initial="people").parameter("contacts", 0.3)
    builder.force("risk", names).flow("well", names[0], rate="contacts * risk")
    for k, name in enumerate(names):
        builder.compartment(name, "group", initial="0.01 * people")
        builder.parameter(f"onwards_{k}", 0.5).flow(name, rate=0.02, name="deaths")
        builder.flow(name, names[(k + 1) % stages], rate=f"onwards_{k}")
        builder.flow(name, names[k - 1], rate=0.1)
    if has_stay:
        builder.duration("stay", "weibull:shape=2,scale=3").flow(names[-1], after="stay")
    else:
        builder.flow(to="well", number="0.02 * people")
    return builder.build()


def _compilation() -> Section:
    rows = []
    sizes = [(10, 12, False), (20, 12, False), (40, 12, False), (20, 480, False)]
    for stages, steps, has_stay in [*sizes, (3, 24, True), (3, 480, True)]:
        model = _chain(stages, steps, has_stay=has_stay)

        def deaths(values: Any, model: Any = model) -> Any:
            return model.replace(values).outputs()["deaths"].sum()

        row = {"Flows": len(model.structure.flows), "Steps a year": steps}
        row["A timed stay"] = "yes" if has_stay else "no"
        for name, function in (("Simulation", deaths), ("Gradient", jax.grad(deaths))):
            start = time.perf_counter()
            jax.jit(jax.vmap(function)).lower(_draws(model, tuple(model.values), 64)).compile()
            row[name] = seconds(time.perf_counter() - start)
        rows.append(row)
    method = "Tracing and compiling a batch of a row of stages, with every parameter varied, once."
    return Section("Compartment models: compile time", method, rows)


def sections() -> list[Section]:
    """Every comparison."""
    model = jaxhiv.load_model(_FILE)
    draws = _draws(model, equations.VARIED)
    compared = [_sweeps(model, draws), _gradients(model), _sizes(model, draws)]
    return [*compared, _eight_groups(), _compilation()]


if __name__ == "__main__":
    record(sections)
