"""What a posterior adds to any result: diagnostics, predictive checks and a verdict."""

import dataclasses
from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxhiv.inference.bayes.posterior import Posterior
from jaxhiv.report.charts import Against, Chart
from jaxhiv.result import Result

_MOST_PANELS = 12
_CELLS = Against("predictive_counts", "place")
_CHECK_CHART = Chart(
    "predictive_check",
    "Counts in the data and in posterior replicates",
    "Cell, in the order of the table predictive_counts",
    "Count",
    [_CELLS.points("predicted", "Replicates"), _CELLS.points("observed", "Observed")],
    panels="check",
    caption="Whiskers hold {level} of the replicates.",
)


def with_posterior(
    result: Result, posteriors: Posterior | Mapping[str, Posterior | None] | None
) -> Result:
    """The result with its diagnostics and checks, and failed if the draws cannot be trusted.

    Several fits are given by label, such as their group. Without a posterior nothing changes.
    """
    given = posteriors if isinstance(posteriors, Mapping) else {"": posteriors}
    if not (parts := {label: part for label, part in given.items() if part is not None}):
        return result
    posterior, level = Posterior.merged(parts), result.settings["level"]
    rows = {
        "sampler": posterior.sampler,
        "diagnostics": posterior.diagnostics,
        "priors": posterior.priors,
    }
    tables = {name: pd.DataFrame(own) for name, own in rows.items() if own}
    charts = []
    if posterior.checks:
        tables |= _check_tables(posterior, level)
        charts = [_CHECK_CHART] * (len(posterior.checks) <= _MOST_PANELS)
    return dataclasses.replace(
        result,
        converged=result.converged and posterior.reason is None,
        reason=result.reason or posterior.reason,
        findings=[*result.findings, _finding(posterior, tables["sampler"])],
        tables=result.tables | tables,
        charts=result.charts + charts,
        posterior=posterior,
    )


def _finding(posterior: Posterior, runs: pd.DataFrame) -> str:
    opening = "Estimates are posterior medians with credible intervals, from"
    if posterior.method == "svi":
        return f"{opening} a variational approximation with a gap of {runs['gap'].max():.2f}."
    if posterior.method == "importance":
        checks = {"pareto_k": "a Pareto k of at most {:.2f}", "r_hat": "R-hat at most {:.3f}"}
        met = [text.format(runs[name].max()) for name, text in checks.items() if name in runs]
        return (
            f"{opening} importance sampling{' and Metropolis chains' * ('r_hat' in runs)}: at "
            f"least {runs['effective_draws'].min():,.0f} effective draws, and {' and '.join(met)}."
        )
    fewest = runs[["ess_bulk", "ess_tail"]].min(axis=None)
    return (
        f"{opening} {runs['chains'].max()} chains of {runs['draws'].max():,} draws: R-hat at most "
        f"{runs['r_hat'].max():.3f}, at least {fewest:,.0f} effective draws, and "
        f"{runs['divergences'].sum():,} divergent."
    )


def _check_tables(posterior: Posterior, level: float) -> dict[str, pd.DataFrame]:
    cells, summary = [], []
    for name, check in posterior.checks.items():
        observed = check.observed.mean(axis=0)
        tails = [0.5, (1 - level) / 2, (1 + level) / 2]
        median, lower, upper = np.quantile(check.replicated, tails, axis=0)
        columns = {"observed": observed, "predicted": median, "lower": lower, "upper": upper}
        place = np.arange(1, len(observed) + 1)
        cells.append(pd.DataFrame({"check": name, "place": place, "cell": check.cells} | columns))
        inside = float(np.mean((lower <= observed) & (observed <= upper)))
        summary.append({"check": name, "p_value": check.p_value, "share_inside": inside})
    return {
        "predictive_checks": pd.DataFrame(summary),
        "predictive_counts": pd.concat(cells, ignore_index=True),
    }
