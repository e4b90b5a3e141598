"""Effective posterior draws a second, against NumPyro's NUTS with its default settings."""

import dataclasses
import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from numpyro.infer.hmc import hmc

import jaxhiv
from benchmarks.harness import Section, record, seconds
from jaxhiv.inference.bayes.chains import CHAINS, Chains
from jaxhiv.inference.bayes.density import LANES
from jaxhiv.inference.bayes.diagnostics import chain_diagnostics
from jaxhiv.inference.bayes.lockstep import LockStep
from jaxhiv.inference.bayes.nuts import Nuts
from jaxhiv.inference.bayes.target import Target, prepare
from jaxhiv.inference.fitting import Fit
from jaxhiv.inference.objective import Objective
from jaxhiv.numerics.compiler.sharding import map_sharded

WARM_UP, DRAWS, SEEDS = 1000, 1000, (1, 2, 3)

Run = tuple[np.ndarray, float, int]


def ours(sampler: type[Chains], fitted: Fit, seed: int) -> Run:
    setting = prepare(fitted, {}, {})
    chains = sampler.warmed_up(setting, seed)
    made = chains.sample(CHAINS * DRAWS // len(chains.points))
    points = made.points.reshape(CHAINS * DRAWS, -1)
    positions = np.asarray(map_sharded(Target.position, setting.target, points, chunk=8))
    return positions.reshape(made.points.shape), made.steps.mean(), made.diverging.sum()


def _default_chain(potential: Objective, key: jax.Array) -> Any:
    """What `MCMC(NUTS(model))` runs, in a form that compiles once and runs on every core."""
    begin, transition = hmc(potential)
    start_key, chain_key = jax.random.split(key)
    start = jax.random.uniform(start_key, (potential.space.size,), minval=-2, maxval=2)

    def advance(state: Any, _: None) -> Any:
        state = transition(state)
        return state, (state.z, state.num_steps, state.diverging)

    first = begin(start, WARM_UP, trajectory_length=None, rng_key=chain_key)
    seen = jax.lax.scan(advance, first, length=WARM_UP + DRAWS)[1]
    return jax.tree.map(lambda column: column[WARM_UP:], seen)


def default(fitted: Fit, seed: int) -> Run:
    potential = Objective(fitted.model, fitted.data, fitted.space)
    keys = jax.random.split(jax.random.PRNGKey(seed), CHAINS)
    points, steps, diverging = jax.device_get(map_sharded(_default_chain, potential, keys, chunk=1))
    return points, steps.mean(), diverging.sum()


def _measure(sampler: Callable[[Fit, int], Run], fitted: Fit) -> tuple[np.ndarray, np.ndarray]:
    """The median of each figure over the seeds, and all the draws of the log rates."""
    figures, draws = [], []
    for seed in SEEDS:
        start = time.perf_counter()
        points, steps, divergences = sampler(fitted, seed)
        elapsed = time.perf_counter() - start
        draws.append(points @ np.asarray(fitted.model.basis).T)
        mixed = chain_diagnostics(draws[-1])
        effective = mixed.ess_bulk.min()
        figures.append(
            [effective / elapsed, elapsed, effective, mixed.r_hat.max(), steps, divergences]
        )
    return np.median(figures, axis=0), np.concatenate(draws).reshape(-1, draws[0].shape[-1])


def _fits() -> dict[str, Fit]:
    dutch, simulated = jaxhiv.example("dutch-aids"), jaxhiv.example("joint")
    paper = jaxhiv.backcalc(
        dutch / "cases.csv", treatment=dutch / "treatment.toml", order=1, uncertainty="none"
    )
    smooth = jaxhiv.backcalc(
        simulated / "cases.csv", incubation="weibull:shape=2.5,scale=10", uncertainty="none"
    )
    fits = {"dutch-aids, homosexual men": paper.fit["homosexual men"]}
    fits["joint, simulated counts"] = next(iter(smooth.fit.values()))
    return {n: dataclasses.replace(f, model=f.model.tabulated(f.data)) for n, f in fits.items()}


def sections() -> list[Section]:
    rows = []
    for name, fitted in _fits().items():
        samplers = {
            "jaxhiv, lock step": functools.partial(ours, LockStep),
            "jaxhiv, NUTS": functools.partial(ours, Nuts),
            "default NUTS": default,
        }
        for sampler in samplers.values():
            sampler(fitted, 0)
        found = {label: _measure(sampler, fitted) for label, sampler in samplers.items()}
        rival, theirs = found["default NUTS"]
        for _, draws in found.values():
            if (abs(np.median(draws, 0) - np.median(theirs, 0)) > 0.3 * draws.std(0)).any():
                raise AssertionError(f"{name}: the samplers disagree on a posterior median")
        for label, ((rate, elapsed, effective, r_hat, steps, divergences), _) in found.items():
            rows.append(
                {
                    "Back-calculation": name,
                    "Sampler": label,
                    "Time": seconds(elapsed),
                    "Steps a draw": f"{steps:.0f}",
                    "Divergences": f"{divergences:.0f}",
                    "R-hat": f"{r_hat:.3f}",
                    "Effective draws": f"{effective:,.0f}",
                    "Per 1,000 gradients": f"{1000 * effective / (steps * CHAINS * DRAWS):.1f}",
                    "A second": f"{rate:,.0f}",
                    "Speed ratio": f"{rate / rival[0]:.1f}x" if "jaxhiv" in label else "",
                }
            )
    method = (
        f"NUTS runs {CHAINS} chains of {DRAWS:,} draws, and lock step shares as many draws among "
        f"{LANES} lanes. All use the same cores, on the same posterior. "
        "The default has the model's own coordinates, NumPyro's random start and "
        f"diagonal metric, and {WARM_UP:,} warm-up transitions. Times include warm-up and any "
        "restart after divergences, but not compilation or the fit. Gradients are those of the "
        "draws that are kept. Effective draws are the fewest in the bulk of any year's infections. "
        f"Each figure is the median over {len(SEEDS)} seeds."
    )
    return [Section("Samplers on a back-calculation", method, rows)]


if __name__ == "__main__":
    record(sections)
