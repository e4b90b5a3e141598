"""Sample granich.stan with pystan. Run as a script, by a Python that has pystan and SciPy.

pystan offers only the diagonal metric. A dense metric is the same as a unit metric in linearly
transformed coordinates, so the model takes that transform as data, and the warm-up sets it: first
from the curvature at the mode, and then from the covariance of a window of draws.
"""

import json
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import approx_fprime, minimize

CHAINS, DRAWS = 4, 1000
_WARM_UP, _WINDOW = 150, 200
_ACCEPTANCE = 0.9
_PROGRAM = Path(__file__).with_name("granich.stan")


def _build(data: dict[str, Any], centre: np.ndarray, root: np.ndarray, seed: int) -> Any:
    import stan

    transform = {"centre": centre, "root": root}
    return stan.build(_PROGRAM.read_text(), data=data | transform, random_seed=seed)


def _normal_approximation(model: Any) -> tuple[np.ndarray, np.ndarray]:
    """The mode in the model's coordinates, and a root of the covariance there."""
    from httpstan.models import import_services_extension_module

    # pystan's own methods start a server for every gradient, which is no cost of Stan's.
    compiled = import_services_extension_module(model.model_name)

    def gradient(point: np.ndarray) -> np.ndarray:
        return -np.array(compiled.log_prob_grad(model.data, list(point), True))

    def value(point: np.ndarray) -> float:
        return -compiled.log_prob(model.data, list(point), True)

    mode = minimize(value, np.zeros(6), jac=gradient, method="L-BFGS-B").x
    hessian = approx_fprime(mode, gradient, 1e-6)
    return mode, np.linalg.cholesky(np.linalg.inv((hessian + hessian.T) / 2))


def _sample(model: Any, draws: int) -> Any:
    settings = {"num_warmup": _WARM_UP, "num_samples": draws, "delta": _ACCEPTANCE}
    return model.sample(num_chains=CHAINS, init=[{"whitened": [0.0] * 6}] * CHAINS, **settings)


def main(inputs: Path, outputs: Path, seed: int) -> None:
    data = json.loads(inputs.read_text())
    centre = np.log([*data["medians"], 0.001])
    scales = np.array([*data["sigmas"], 1.0]) / 10
    start = time.perf_counter()
    model = _build(data, centre, np.diag(scales), seed)
    compilation = time.perf_counter() - start
    at_medians = model.constrain_pars([0.0] * 6)[-data["years"] :]

    mode, root = _normal_approximation(model)
    window = _sample(_build(data, centre + scales * mode, scales[:, None] * root, seed), _WINDOW)
    centre, root = window["logs"].mean(axis=1), np.linalg.cholesky(np.cov(window["logs"]))
    fit = _sample(_build(data, centre, root, seed), DRAWS)
    np.savez(
        outputs,
        # pystan interleaves the chains.
        draws=np.exp(fit["logs"]).reshape(6, DRAWS, CHAINS).transpose(2, 1, 0),
        divergences=fit["divergent__"].sum(),
        mean_steps=fit["n_leapfrog__"].mean(),
        compilation=compilation,
        prevalence_at_medians=at_medians,
    )


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]), int(sys.argv[3]))
