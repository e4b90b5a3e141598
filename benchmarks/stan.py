"""The posterior of a user's compartment model, against Stan.

STAN_PYTHON may name the Python of another environment, which has pystan and SciPy.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
import tomllib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

import jaxhiv
from benchmarks.harness import SHARED, SKIPPED, Section, record, seconds, whole_process
from jaxhiv.inference.bayes.diagnostics import chain_diagnostics

FOLDER = SHARED / "faults" / "diverging-budget"
_RATES = ("lambda0", "alpha", "n", "seed", "rho")
_OVERDISPERSION = "observations.anc.errors.overdispersion"
_PARAMETERS = [*_RATES, _OVERDISPERSION]
_STAN_STEPS_PER_YEAR = 2
_LEVELS = {"lower": 0.025, "value": 0.5, "upper": 0.975}
# Two right samplers exceed this in one of the 18 comparisons about once in a hundred runs.
MOST_STANDARD_ERRORS = 3.5


class Run(NamedTuple):
    """Whole processes with an empty cache and a full one, and the posterior of the second.

    `summary` has a row for each parameter: its quantiles, R-hat and effective sample sizes.
    """

    cold: float
    warm: float
    summary: pd.DataFrame
    divergences: int
    solver_error: float

    def row(self, program: str) -> dict[str, str]:
        effective = self.summary["ess_bulk"].min()
        return {
            "Program": program,
            "Wait, with compilation": seconds(self.cold),
            "Wait, once compiled": seconds(self.warm),
            "Effective draws": f"{effective:,.0f}",
            "A second, with compilation": f"{effective / self.cold:.1f}",
            "A second, once compiled": f"{effective / self.warm:.1f}",
            "R-hat": f"{self.summary['r_hat'].max():.3f}",
            "Divergent": f"{self.divergences}",
            "Solver's error": f"{self.solver_error:.2%}",
        }


def stan_data() -> dict[str, Any]:
    """The data and given priors of granich.stan, from the files that jaxhiv reads."""
    model, fit = (tomllib.loads((FOLDER / f"{n}.toml").read_text()) for n in ("model", "budget"))
    surveys = pd.read_csv(FOLDER / "prevalence.csv")
    whole_years, fraction = np.divmod(surveys["year"] - model["first_year"], 1)
    return {
        "susceptible": model["initial"]["S"],
        "birth": model["parameters"]["beta"],
        "death": model["parameters"]["mu"],
        "years": int(whole_years.max()) + 1,
        "steps_per_year": _STAN_STEPS_PER_YEAR,
        "surveys": len(surveys),
        "before": (whole_years + 1).astype(int).tolist(),
        "fraction": fraction.tolist(),
        "positive": (surveys["proportion"] * surveys["size"]).tolist(),
        "tested": surveys["size"].tolist(),
        "medians": [model["parameters"][name] for name in _RATES],
        "sigmas": [fit["priors"][name]["sigma"] for name in _RATES],
    }


def solver_error(prevalence: Any, data: dict[str, Any]) -> float:
    """The largest relative error of a year's prevalence at the priors' medians, against SciPy."""
    lambda0, alpha, n, seed, rho = data["medians"]

    def slopes(_: float, state: np.ndarray) -> np.ndarray:
        share = state[1:].sum() / state.sum()
        infections = lambda0 * np.exp(-alpha * share**n) * share * state[0]
        inflows = np.r_[data["birth"] * state.sum(), infections, rho * state[1:-1]]
        return inflows - np.r_[infections, rho * state[1:]] - data["death"] * state

    ends, start = np.arange(1, data["years"] + 1), [data["susceptible"], seed, 0, 0, 0]
    states = solve_ivp(slopes, (0, ends[-1]), start, t_eval=ends, rtol=1e-10, atol=1e-10).y
    exact = states[1:].sum(axis=0) / states.sum(axis=0)
    return float(np.max(abs(np.asarray(prevalence)[: len(ends)] / exact - 1)))


def run_jaxhiv(folder: Path, data: dict[str, Any]) -> tuple[Run, float]:
    """Also the SD of the overdispersion's default prior, which jaxhiv scales to the data."""
    out = folder / "result"
    command = ["-m", "jaxhiv", "calibrate", str(FOLDER / "budget.toml"), "--out", str(out)]
    cold, warm = (whole_process(command, folder / "cache")[0] for _ in range(2))
    estimates = pd.DataFrame(json.loads((out / "result.json").read_text())["estimates"]).T
    diagnostics = pd.read_csv(out / "diagnostics.csv", index_col="quantity")
    summary = estimates.loc[_PARAMETERS, list(_LEVELS)].astype(float).join(diagnostics)
    divergences = int(pd.read_csv(out / "sampler.csv")["divergences"].sum())
    prevalence = jaxhiv.load_model(FOLDER / "model.toml").outputs()["prevalence"]
    prior = str(pd.read_csv(out / "priors.csv", index_col=0).loc[_OVERDISPERSION, "prior"])
    prior_sd = float(prior.removeprefix("half-normal(sd=").removesuffix(")"))
    return Run(cold, warm, summary, divergences, solver_error(prevalence, data)), prior_sd


def run_stan(folder: Path, data: dict[str, Any]) -> tuple[Run, np.ndarray] | None:
    """Also the draws, by chain, draw and parameter. None if pystan is not installed."""
    # With -P, this module does not hide pystan's of the same name.
    python = [os.environ.get("STAN_PYTHON", sys.executable), "-P"]
    if subprocess.run([*python, "-c", "import stan, scipy"], capture_output=True).returncode:
        return None
    inputs, outputs = folder / "data.json", folder / "draws.npz"
    inputs.write_text(json.dumps(data))
    command = [*python, Path(__file__).with_name("stan_peer.py"), inputs, outputs]
    environment = os.environ | {"XDG_CACHE_HOME": str(folder / "stan-cache")}
    waits = []
    # pystan would answer a repeated seed with the draws that it has stored.
    for seed in ("1", "2"):
        start = time.perf_counter()
        # pystan leaves its object files in the working folder.
        finished = subprocess.run(
            [*command, seed], cwd=folder, env=environment, capture_output=True, text=True
        )
        waits.append(time.perf_counter() - start)
        if finished.returncode:
            raise RuntimeError(f"Stan failed:\n{finished.stderr[-3000:]}")
    saved = np.load(outputs)
    quantiles = np.quantile(saved["draws"], list(_LEVELS.values()), axis=(0, 1))
    columns = (
        dict(zip(_LEVELS, quantiles, strict=True)) | chain_diagnostics(saved["draws"])._asdict()
    )
    summary, error = (
        pd.DataFrame(columns, _PARAMETERS),
        solver_error(saved["prevalence_at_medians"], data),
    )
    return Run(waits[0], waits[1], summary, int(saved["divergences"]), error), saved["draws"]


def gaps(ours: pd.DataFrame, theirs: pd.DataFrame, their_draws: np.ndarray) -> pd.Series:
    """Each parameter's largest gap between the two posteriors, in Monte Carlo standard errors.

    If they are the same, the share of Stan's draws below jaxhiv's p-quantile is p, with variance
    p (1 - p) (1 / n1 + 1 / n2) for effective sample sizes n1 and n2.
    """
    z_scores = []
    for column, level in _LEVELS.items():
        size = "ess_bulk" if level == 0.5 else "ess_tail"
        below = (their_draws < ours[column].to_numpy()).mean(axis=(0, 1))
        variance = level * (1 - level) * (1 / ours[size] + 1 / theirs[size])
        z_scores.append(abs(below - level) / np.sqrt(variance))
    return pd.concat(z_scores, axis=1).max(axis=1, skipna=False)


def agreement(ours: Run, theirs: Run, their_draws: np.ndarray) -> Section:
    z_scores = gaps(ours.summary, theirs.summary, their_draws)
    if not (z_scores <= MOST_STANDARD_ERRORS).all():
        raise AssertionError(f"The posteriors disagree, in standard errors:\n{z_scores}")
    interval = "{value:.3g} ({lower:.3g} to {upper:.3g})".format
    rows = [
        {
            "Parameter": name.rpartition(".")[2],
            "jaxhiv": interval(**ours.summary.loc[name]),
            "Stan": interval(**theirs.summary.loc[name]),
            "Largest gap": f"{z_scores[name]:.1f}",
            "Within Monte Carlo error": "yes",
        }
        for name in _PARAMETERS
    ]
    method = (
        "Medians and 95% limits. The gap is the largest of the three, in Monte Carlo standard "
        f"errors of both samplers together. The benchmark stops if one exceeds "
        f"{MOST_STANDARD_ERRORS}."
    )
    return Section("The two posteriors agree", method, rows)


def sections() -> list[Section]:
    data = stan_data()
    with tempfile.TemporaryDirectory() as folder:
        ours, prior_sd = run_jaxhiv(Path(folder), data)
        stan = run_stan(Path(folder), data | {"overdispersion_sd": prior_sd})
    peer = stan[0].row("Stan") if stan else {"Program": "Stan", "Effective draws": SKIPPED}
    method = (
        "The model of Granich and others (2009), with six parameters fitted to 19 illustrative "
        "years of prevalence. Both have the same priors, likelihood and cores, and each wait is "
        "one whole process. `jaxhiv calibrate` runs with its defaults, and also projects three "
        "scenarios to 2050 and writes its report. Stan, through pystan, only samples: four chains "
        "of 1,000 draws, started at the mode, with a dense metric by a linear change of "
        "coordinates. It leaves out the empty compartments of ART, and takes "
        f"{_STAN_STEPS_PER_YEAR} Runge-Kutta steps a year. Effective draws are the least bulk "
        "value of a parameter, and are divided by the whole wait. The solver's error is the "
        "largest in a year's prevalence at the priors' medians, against SciPy."
    )
    waits = Section("Waiting for a posterior, against Stan", method, [ours.row("jaxhiv"), peer])
    return [waits, agreement(ours, *stan)] if stan else [waits]


if __name__ == "__main__":
    record(sections)
