"""The care cascade in summer2, run by that package's own Python: `cascade_summer.py IN OUT`.

IN is JSON with the parameters, draws and solvers to try. OUT gets each one's results and times.
"""

import json
import sys
import time
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from summer2 import CompartmentalModel, Multiply, Overwrite, Stratification
from summer2.parameters import Function, Parameter, Time

GROUPS, STAGES = ["general", "msm", "pwid"], range(4)
INFECTIOUS = {"undiagnosed": 1.0, "diagnosed": 0.7, "unsuppressed": 0.5, "suppressed": 0.0}


def build(p: dict[str, Any], step: float) -> CompartmentalModel:
    """Stages are compartments of their own, since summer2 has no flows along a stratification."""
    weights = {"acute": 9.0} | {f"{n}{k}": w for n, w in INFECTIOUS.items() for k in STAGES}
    names = ["susceptible", "on_prep", *weights]
    model = CompartmentalModel((2005, 2036), names, list(weights), timestep=step)
    model.set_initial_population({"susceptible": 1.0})
    adjusted: dict[str, list[Any]] = {}

    def flow(name: str, rate: Any, source: str, target: str, by_group: Any = None) -> None:
        model.add_transition_flow(name, rate, source, target)
        adjusted.update({name: by_group} if by_group else {})

    model.add_importation_flow("entries", p["turnover"], "susceptible", split_imports=False)
    adjusted["entries"] = p["population"]
    model.add_universal_death_flows("turnover", p["turnover"])
    for source, exposure in (("susceptible", 1.0), ("on_prep", 1 - p["prep_protection"])):
        model.add_infection_frequency_flow("infections", exposure, source, "acute")
    adjusted["infections"] = [Parameter(f"transmission{g}") for g in range(3)]
    flow("prep", Function(_scale_up, [Time]), "susceptible", "on_prep", p["prep_uptake"])
    flow("stopping", p["prep_stopping"], "on_prep", "susceptible")
    growth = Function(lambda t: p["testing_growth"] ** jnp.clip((t - 2005) / 20, 0, 1), [Time])
    for k in STAGES:
        undiagnosed, diagnosed, unsuppressed, suppressed = (f"{name}{k}" for name in INFECTIOUS)
        flow("chronic", p["acute_exit"] * p["stage_after_acute"][k], "acute", undiagnosed)
        testing = [growth * Parameter(f"testing{g}") + p["symptoms"][k] for g in range(3)]
        flow(f"diagnoses{k}", 1.0, undiagnosed, diagnosed, testing)
        eligible = Function(_joined(np.array(p["eligible"])[:, k]), [Time])
        flow("starts", Parameter("art_uptake") * eligible, diagnosed, unsuppressed)
        flow("suppression", p["suppression"], unsuppressed, suppressed)
        flow("failure", p["failure"], suppressed, unsuppressed)
        for source in (unsuppressed, suppressed):
            flow("drop_out", Parameter("drop_out"), source, diagnosed)
        for name in ("undiagnosed", "diagnosed") * (k < 3):
            flow("progression", p["progression"][k], f"{name}{k}", f"{name}{k + 1}")
        if k > 1:
            flow("recovery", p["recovery"], suppressed, "suppressed1")
        for source in (undiagnosed, diagnosed, unsuppressed, suppressed):
            rate = p["hiv_mortality"][k] * (0.1 if source == suppressed else 1)
            model.add_death_flow("deaths", rate, source)
    groups = Stratification("group", GROUPS, names)
    groups.set_mixing_matrix(np.array(p["mixing"]))
    for name, factors in adjusted.items():
        groups.set_flow_adjustments(name, dict(zip(GROUPS, map(Multiply, factors), strict=True)))
    for name, weight in weights.items():
        groups.add_infectiousness_adjustments(name, dict.fromkeys(GROUPS, Overwrite(weight)))
    model.stratify_with(groups)
    model.init_population_with_graphobject(Function(lambda: jnp.array(_initial(p)), []))
    treated = [f"{name}{k}" for name in ("unsuppressed", "suppressed") for k in STAGES]
    model.request_output_for_compartments("on_art", treated)
    for name in ("infections", "deaths"):
        model.request_output_for_flow(name, name, raw_results=True)
    return model


def _scale_up(t: Any) -> Any:
    share = jnp.clip((t - 2016) / 6, 0, 1)
    return share**2 * (3 - 2 * share)


def _joined(values: np.ndarray) -> Any:
    return lambda t: jnp.interp(t, jnp.array([2005.0, 2011, 2017]), values)


def _initial(p: dict[str, Any]) -> np.ndarray:
    living = np.multiply(p["population"], p["first_prevalence"])
    chronic, known = 0.97 * np.outer(p["first_stage"], living), p["first_diagnosed"]
    rows = [p["population"] - living, 0 * living, 0.03 * living]
    return np.vstack(
        [*rows, chronic * (1 - known), chronic * known, 0 * chronic, 0 * chronic]
    ).ravel()


def measure(given: dict[str, Any], solver: str, steps: int, options: dict) -> dict[str, Any]:
    """Flows come as rates at each time, so a year's is their integral by Simpson's rule."""
    draws = {name: np.array(values) for name, values in given["draws"].items()}
    first = {name: float(values[0]) for name, values in draws.items()}
    model = build(given["parameters"], 1 / steps)
    run = model.get_runner(first, jit=False, solver=solver, **options)._run_func
    simpson = np.array([1, *[4, 2] * (steps // 2 - 1), 4, 1]) / (3 * steps)
    windows = np.arange(31)[:, None] * steps + np.arange(steps + 1)

    def kept(values: dict[str, Any]) -> Any:
        outputs = run(parameters=values)["derived_outputs"]
        flows = [outputs[name][windows] @ simpson for name in ("infections", "deaths")]
        return jnp.stack([*flows, outputs["on_art"][steps::steps]])

    batched, times = jax.jit(jax.vmap(kept)), []
    for _ in range(4):
        start = time.process_time()
        values = np.asarray(batched(draws))
        times.append(time.process_time() - start)
    return {"times": times, "values": values[: given["checked"]].tolist(), "jax": jax.__version__}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    task = json.loads(Path(sys.argv[1]).read_text())
    Path(sys.argv[2]).write_text(json.dumps([measure(task, *each) for each in task["solvers"]]))
