"""Sobol indices against Ishigami's closed form and SALib."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxhiv
from benchmarks.harness import Section

NAMES = ["x1", "x2", "x3"]
DRAWS, SEEDS = 4096, 200
# The variance from x1, from x2, and from x1 and x3 together.
PARTS = np.array([(1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * 8 / 225])
EXACT = {
    "first_order": np.array([PARTS[0], PARTS[1], 0]) / PARTS.sum(),
    "total": np.array([PARTS[0] + PARTS[2], PARTS[1], PARTS[2]]) / PARTS.sum(),
}


def ishigami(x1: jax.Array, x2: jax.Array, x3: jax.Array) -> jax.Array:
    return jnp.sin(x1) + 7 * jnp.sin(x2) ** 2 + 0.1 * x3**4 * jnp.sin(x1)


def ours(seed: int) -> pd.DataFrame:
    vary = {name: {"distribution": "uniform", "low": -np.pi, "high": np.pi} for name in NAMES}
    return jaxhiv.sensitivity(ishigami, vary=vary, draws=DRAWS, seed=seed).tables["indices"]


def salib(seed: int) -> dict[str, np.ndarray]:
    from SALib.analyze.sobol import analyze
    from SALib.sample.sobol import sample
    from SALib.test_functions.Ishigami import evaluate

    problem = {"num_vars": 3, "names": NAMES, "bounds": [[-np.pi, np.pi]] * 3}
    outputs = evaluate(sample(problem, DRAWS, calc_second_order=False, seed=SEEDS + seed))
    found = analyze(problem, outputs, calc_second_order=False, num_resamples=2)
    return {"first_order": found["S1"], "total": found["ST"]}


def sections() -> list[Section]:
    own, peer = [ours(seed) for seed in range(SEEDS)], [salib(seed) for seed in range(SEEDS)]
    rows = []
    for key, exact in EXACT.items():
        value, lower, upper = (
            np.array([run[key + end] for run in own]) for end in ("", "_lower", "_upper")
        )
        theirs = np.array([run[key] for run in peer])
        covered = ((lower <= exact) & (exact <= upper)).mean(axis=0)
        rows += [
            {
                "Index": f"{key.replace('_', ' ')}, {name}",
                "Exact": f"{exact[n]:.4f}",
                "jaxhiv": f"{value[:, n].mean():.4f} ({_error(value, exact)[n]:.4f})",
                "SALib": f"{theirs[:, n].mean():.4f} ({_error(theirs, exact)[n]:.4f})",
                "95% interval covers": f"{covered[n]:.0%}",
            }
            for n, name in enumerate(NAMES)
        ]
    method = (
        f"Ishigami's function with a = 7 and b = 0.1, and a base sample of {DRAWS:,}: the mean "
        f"over {SEEDS} seeds, with the root mean square error. The two use different seeds, and "
        "only jaxhiv cuts an index off at 0."
    )
    return [Section("Sobol indices", method, rows)]


def _error(values: np.ndarray, exact: np.ndarray) -> np.ndarray:
    return np.sqrt(((values - exact) ** 2).mean(axis=0))
