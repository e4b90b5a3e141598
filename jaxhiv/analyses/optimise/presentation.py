"""The tables, charts and sentences of an allocation."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxhiv.analyses.common import Presentation, interval_columns
from jaxhiv.analyses.common.tables import grid
from jaxhiv.analyses.optimise.search import Allocation, Spending
from jaxhiv.inference.options import Interval, Uncertainty
from jaxhiv.io.compartments.schema import Budget
from jaxhiv.models.compartments.programmes import Programmes, coverage
from jaxhiv.report.charts import Against, Chart
from jaxhiv.report.wording import rounded, spoken, titled, with_limits
from jaxhiv.result import Estimate

Courses = Float[np.ndarray, "*budget draw outcome year"]

# Allocations that differ by this share of the budget are different ones.
_DISTINCT = 0.02
# Objectives are equal if they differ by less than this share of what the whole budget changes.
_EQUALLY_GOOD = 1e-4


class Outcome(NamedTuple):
    """The search's `ends`, best first, and the courses under each allocation that is compared.

    For each of `budgets` there is the best `spending`, its course, and the course when the current
    allocation is merely `scaled`.
    """

    programmes: Programmes
    total: float
    ends: list[Allocation]
    slopes: Spending
    current: Courses
    optimal: Courses
    budgets: Float[np.ndarray, " budget"]
    spending: Float[np.ndarray, "budget programme"]
    optimised: Courses
    scaled: Courses


def present(
    outcome: Outcome, budget: Budget, years: range, options: Uncertainty, is_fitted: bool
) -> Presentation:
    """Figures are medians over any draws, as in every posterior, though the mean was minimised."""
    programmes = outcome.programmes
    years = years[: len(programmes.discounts)]
    estimates = _estimates(outcome, options)
    spending = grid({"budget": list(outcome.budgets), "programme": programmes.names})
    has_converged = outcome.ends[0].converged
    return Presentation(
        findings=_findings(outcome, budget, years[-1], estimates, options, is_fitted),
        estimates=estimates,
        tables={
            "allocation": _allocation(outcome),
            "budgets": _budgets(outcome, options),
            "allocations": spending.assign(optimal=outcome.spending.ravel()),
            "courses": _courses(outcome, years, options),
        },
        featured={"allocation": "Yearly spending"},
        charts=_charts(programmes, budget),
        warnings=_warnings(outcome),
        reason=None if has_converged else "The search did not settle. Give more --starts.",
    )


def _objective(programmes: Programmes, courses: Courses) -> Float[np.ndarray, "draw *budget"]:
    """The weighted and discounted sum over outcomes and years."""
    return np.einsum("...doy,o,y->d...", courses, programmes.weights, programmes.discounts)


def _estimates(outcome: Outcome, options: Uncertainty) -> dict[str, Estimate]:
    programmes = outcome.programmes
    averted = outcome.current - outcome.optimal
    draws = {
        "objective_current": _objective(programmes, outcome.current),
        "objective_optimal": _objective(programmes, outcome.optimal),
        "objective_averted": _objective(programmes, averted),
    }
    is_budget_year = programmes.discounts > 0
    for place, name in enumerate(programmes.outcomes):
        draws[f"{name}_averted"] = averted[:, place, is_budget_year].sum(axis=1)
    return {
        name: Estimate.of(Interval.of_posterior(values, options)) for name, values in draws.items()
    }


def _budgets(outcome: Outcome, options: Uncertainty) -> pd.DataFrame:
    scaled = Interval.of_posterior(_objective(outcome.programmes, outcome.scaled), options)
    optimal = Interval.of_posterior(_objective(outcome.programmes, outcome.optimised), options)
    columns = {"budget": outcome.budgets, "current_shares": scaled.value}
    return pd.DataFrame(columns | interval_columns("optimal", optimal))


def _courses(outcome: Outcome, years: range, options: Uncertainty) -> pd.DataFrame:
    courses = Interval.of_posterior(np.stack([outcome.current, outcome.optimal], axis=1), options)
    table = grid({"allocation": ("current", "optimal"), "year": years})
    for place, name in enumerate(outcome.programmes.outcomes):
        interval = Interval(*(field[:, place] for field in courses))
        table = table.assign(**interval_columns(name, interval))
    return table


def _allocation(outcome: Outcome) -> pd.DataFrame:
    programmes, best = outcome.programmes, outcome.ends[0].spending
    # The cost of averting one more unit of the objective, where spending averts any.
    with np.errstate(divide="ignore"):
        marginal = np.where(outcome.slopes < 0, -1 / outcome.slopes, np.nan)
    return pd.DataFrame(
        {
            "programme": programmes.names,
            "current": programmes.current,
            "optimal": best,
            "coverage_current": coverage(
                programmes.current, programmes.cost, programmes.saturation
            ),
            "coverage_optimal": coverage(best, programmes.cost, programmes.saturation),
            "marginal_cost": marginal,
        }
    )


def _objective_name(programmes: Programmes) -> str:
    terms = [
        spoken(name) if weight == 1 else f"{weight:g} x {spoken(name)}"
        for name, weight in zip(programmes.outcomes, programmes.weights, strict=True)
    ]
    return " + ".join(terms)


def _findings(
    outcome: Outcome,
    budget: Budget,
    last_year: int,
    estimates: dict[str, Estimate],
    options: Uncertainty,
    is_fitted: bool,
) -> list[str]:
    def words(name: str) -> str:
        value, _, lower, upper = estimates[name]
        return with_limits(value, lower, upper, options.level)

    programmes, best = outcome.programmes, outcome.ends[0].spending
    shares = ", ".join(
        f"{best[place] / outcome.total:.0%} to {spoken(programmes.names[place])}"
        for place in np.argsort(-best)
    )
    total = f"{rounded(outcome.total)} {budget.currency}".strip()
    objective = _objective_name(programmes)
    if budget.discount > 0:
        objective += ", discounted,"
    if options.is_bayesian:
        basis = "the posterior mean"
    elif is_fitted:
        basis = "the best fit"
    else:
        basis = "the parameters as given"
    return [
        f"Of {total} a year, the best allocation gives {shares}.",
        f"From {budget.start} to {last_year}, {objective} come to {words('objective_optimal')}, "
        f"against {words('objective_current')} with the current spending of "
        f"{rounded(programmes.current.sum())}. The gain is {words('objective_averted')}.",
        f"The allocation is best for {basis}, and takes each programme's cost and effect as known.",
    ]


def _warnings(outcome: Outcome) -> list[str]:
    best = outcome.ends[0]
    warnings = []
    scale = outcome.total * np.abs(outcome.slopes).max()
    others = [
        end
        for end in outcome.ends[1:]
        if end.converged and abs(end.spending - best.spending).max() > _DISTINCT * outcome.total
    ]
    if others and others[0].value - best.value <= _EQUALLY_GOOD * scale:
        warnings.append(
            "Quite different allocations do equally well, so the one shown is only one of them. "
            "Some programmes may be alike, saturated or without effect."
        )
    elif others:
        warnings.append(
            f"{len(others)} of {len(outcome.ends)} searches ended at a worse, local optimum. A "
            "still better one may exist: raise --starts."
        )
    is_above_floor = best.spending > outcome.programmes.floors
    harmful = list(np.array(outcome.programmes.names)[is_above_floor & (outcome.slopes > 0)])
    if harmful:
        warnings.append(
            f"More spending on {', '.join(harmful)} makes the outcome worse, but the whole budget "
            "must be spent. Check the programme's effects."
        )
    return warnings


def _charts(programmes: Programmes, budget: Budget) -> list[Chart]:
    money = f" in {budget.currency}" if budget.currency else ""
    objective_label = titled(_objective_name(programmes))
    budget_label = f"Yearly budget{money}"
    spending, by_budget = Against("allocation", "programme"), Against("budgets", "budget")
    bars = [spending.bars("current", "Current"), spending.bars("optimal", "Optimal")]
    curves = [
        by_budget.line("optimal", "Best allocation"),
        by_budget.dashed("current_shares", "Current proportions"),
    ]
    shares = [Against("allocations", "budget").line("optimal", by="programme")]
    charts = [
        Chart("allocation", "Current and optimal spending", "Programme", f"Spending{money}", bars),
        Chart("budgets", "The outcome against the budget", budget_label, objective_label, curves),
        Chart(
            "allocations", "The best allocation of each budget", budget_label, "Spending", shares
        ),
    ]
    for outcome in programmes.outcomes:
        title = f"Yearly {spoken(outcome)} under each allocation"
        lines = [Against("courses").line(outcome, by="allocation")]
        charts.append(Chart(f"course_{outcome}", title, "Year", titled(outcome), lines))
    return charts
