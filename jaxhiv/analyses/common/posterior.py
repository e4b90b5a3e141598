"""What a posterior adds to any result: diagnostics, predictive checks and a verdict."""

import numpy as np
import pandas as pd

from jaxhiv.analyses.common.estimation import Presentation
from jaxhiv.analyses.common.tables import stacked
from jaxhiv.inference.bayes.posterior import Posterior, samplers_of
from jaxhiv.report.charts import Against, Chart

_MOST_PANELS = 12
_SAMPLERS = {
    "hmc": "Hamiltonian Monte Carlo in lock step (each chain joins two independent runs)",
    "nuts": "the No-U-Turn sampler",
}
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


def present_posterior(posterior: Posterior, level: float) -> Presentation:
    """The diagnostics and checks, with a reason if the draws cannot be trusted."""
    rows_by_table = {
        "sampler": posterior.sampler,
        "diagnostics": posterior.diagnostics,
        "priors": posterior.priors,
    }
    tables = {name: pd.DataFrame(rows) for name, rows in rows_by_table.items() if rows}
    return Presentation(
        findings=[_finding(posterior, tables["sampler"])],
        tables=tables | (_check_tables(posterior, level) if posterior.checks else {}),
        charts=[_CHECK_CHART] if len(posterior.checks) <= _MOST_PANELS else [],
        settings={"sampler": " and ".join(samplers_of(posterior))},
        reason=posterior.reason,
    )


def _finding(posterior: Posterior, runs: pd.DataFrame) -> str:
    opening = "Estimates are posterior medians with credible intervals, from"
    if posterior.method == "svi":
        return f"{opening} a variational approximation with a gap of {runs['gap'].max():.2f}."
    if posterior.method == "importance":
        checks = {"pareto_k": "a Pareto k of at most {:.2f}", "r_hat": "R-hat at most {:.3f}"}
        met = [text.format(runs[name].max()) for name, text in checks.items() if name in runs]
        chains = " and Metropolis chains" if "r_hat" in runs else ""
        return (
            f"{opening} importance sampling{chains}: at "
            f"least {runs['effective_draws'].min():,.0f} effective draws, and {' and '.join(met)}."
        )
    fewest = runs[["ess_bulk", "ess_tail"]].min(axis=None)
    samplers = " or ".join(_SAMPLERS[name] for name in samplers_of(posterior))
    return (
        f"{opening} {runs['chains'].max()} chains of {runs['draws'].max():,} draws by {samplers}: "
        f"R-hat at most {runs[['r_hat', 'r_hat_in_time']].max(axis=None):.3f}, at least "
        f"{fewest:,.0f} effective draws, and {runs['divergences'].sum():,} divergent of "
        f"{runs['transitions'].sum():,} transitions."
    )


def _check_tables(posterior: Posterior, level: float) -> dict[str, pd.DataFrame]:
    cells, summary = {}, []
    for name, check in posterior.checks.items():
        observed = check.observed.mean(axis=0)
        probabilities = [0.5, (1 - level) / 2, (1 + level) / 2]
        median, lower, upper = np.quantile(check.replicated, probabilities, axis=0)
        columns = {"observed": observed, "predicted": median, "lower": lower, "upper": upper}
        cells[name] = {"place": np.arange(1, len(observed) + 1), "cell": check.cells} | columns
        inside = float(np.mean((lower <= observed) & (observed <= upper)))
        summary.append({"check": name, "p_value": check.p_value, "share_inside": inside})
    counts = stacked(cells, "check")
    return {"predictive_checks": pd.DataFrame(summary), "predictive_counts": counts}
