"""What every analysis needs for a posterior: priors in, diagnostics and a verdict out."""

import dataclasses
from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxhiv.errors import InputError
from jaxhiv.inference.bayes.posterior import Posterior
from jaxhiv.inference.options import Uncertainty
from jaxhiv.io.priors import PriorSource, read_priors
from jaxhiv.report.charts import Chart, Layer
from jaxhiv.result import Result
from jaxhiv.runtime import require_float64

_MOST_PANELS = 12


def read_options(
    uncertainty: str, level: float, draws: int, seed: int, priors: PriorSource | None
) -> Uncertainty:
    """The options on uncertainty, as an analysis takes them. Fitting needs float64 too."""
    require_float64()
    options = Uncertainty(uncertainty, level, draws, seed)
    if priors and not options.is_bayesian:
        raise InputError(
            f"--uncertainty {uncertainty} makes no use of priors. Add --uncertainty nuts, or leave "
            "the priors out."
        )
    return dataclasses.replace(options, priors=read_priors(priors))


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
        charts = [_check_chart(level)] * (len(posterior.checks) <= _MOST_PANELS)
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
        return (
            f"{opening} importance sampling: at least {runs['effective_draws'].min():,.0f} "
            f"effective draws, and a Pareto k of at most {runs['pareto_k'].max():.2f}."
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


def _check_chart(level: float) -> Chart:
    return Chart(
        "predictive_check",
        "Counts in the data and in posterior replicates",
        "Cell, in the order of the table predictive_counts",
        "Count",
        (
            Layer(
                "points", "predictive_counts", "place", "predicted", "Replicates", "lower", "upper"
            ),
            Layer("points", "predictive_counts", "place", "observed", "Observed"),
        ),
        panels="check",
        caption=f"Whiskers hold {100 * level:g}% of the replicates.",
    )
