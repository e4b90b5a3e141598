"""Whether posterior draws can be trusted, and what the user must know about them."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxhiv.errors import shortlist
from jaxhiv.inference.bayes.diagnostics import (
    LEAST_EFFECTIVE,
    MOST_DIVERGENT,
    MOST_R_HAT,
    ChainDiagnostics,
)
from jaxhiv.inference.bayes.pareto import MOST_PARETO_K
from jaxhiv.inference.bayes.posterior import Check, Rows
from jaxhiv.inference.bayes.target import Setting

Points = Float[np.ndarray, "draw moving"]

# The share of a posterior's precision above which a default prior is no longer a formality.
_NOTABLE_SHARE = 0.1
# The posterior predictive p-value below which the model is said not to fit.
_SURPRISING = 0.01
# The largest Kullback-Leibler divergence of a variational approximation that is accepted.
_MOST_GAP = 0.5


def diagnostic_rows(
    diagnostics: dict[str, ChainDiagnostics],
    axes: dict[str, dict[str, tuple[str, ...]]],
    parameters: tuple[str, ...],
    names: Mapping[str, str],
) -> Rows:
    """A row for each element of a parameter, and for the worst element of a derived array."""
    rows = []
    for name, measures in diagnostics.items():
        indices = itertools.product(*axes[name].values())
        labels = [f"{name}[{', '.join(index)}]" if index else name for index in indices]
        places = np.flatnonzero(~np.isnan(measures.r_hat))
        if name not in parameters and places.size:
            worst = measures.shortfall().ravel()[places].argmax()
            places = places[[worst]]
        for place in places:
            row: dict[str, Any] = {"quantity": names.get(labels[place], labels[place])}
            for column, values in measures._asdict().items():
                row[column] = float(values.flat[place])
            rows.append(row)
    return rows


def extremes(diagnostics: dict[str, ChainDiagnostics]) -> dict[str, float]:
    """The largest R-hat and the smallest effective sizes, over every element of everything."""
    if not diagnostics:
        return {}
    r_hat, bulk, tail = np.hstack(
        [np.reshape(measures, (3, -1)) for measures in diagnostics.values()]
    )
    return {
        "r_hat": float(np.fmax.reduce(r_hat)),
        "ess_bulk": float(np.fmin.reduce(bulk)),
        "ess_tail": float(np.fmin.reduce(tail)),
    }


def prior_rows(setting: Setting, points: Points) -> Rows:
    """Each element's prior and, for a default, its share of the posterior's precision.

    That share is the relative change in the variance as the prior is raised to a power near 1
    (power-scaling: Kallioinen and others 2024). With z the standardised draws, it is
    |mean((z**2 - 1) log prior)|.
    """
    target, choice = setting.target, setting.choice
    moving = np.asarray(target.moving)
    values = points if target.walls is None else points.clip(target.walls.lower, target.walls.upper)
    centred = values - values.mean(axis=0)
    precision = np.asarray(choice.prior.precision)[moving]
    log_prior = -precision * (values - choice.prior.centre[moving]) ** 2 / 2
    with np.errstate(invalid="ignore"):
        shares = np.mean((centred**2 / centred.var(axis=0) - 1) * log_prior, axis=0)
    return [
        {
            "parameter": setting.labels[index],
            "source": choice.sources[index],
            "prior": choice.descriptions[index],
            "influence": float(abs(share)) if choice.sources[index] == "default" else np.nan,
        }
        for index, share in zip(moving, shares, strict=True)
    ]


def reason(facts: dict[str, Any], diagnostics: Rows, points: Points) -> str | None:
    """Why the draws cannot be trusted, or None."""
    if "effective_draws" in facts:
        return importance_reason(facts)
    if "gap" in facts:
        return _variational_reason(facts["gap"])
    return _chains_reason(facts, diagnostics, points)


def _variational_reason(gap: float) -> str | None:
    if gap <= _MOST_GAP:
        return None
    return (
        f"The variational approximation misses part of the posterior (its gap is {gap:.2f}, above "
        f"{_MOST_GAP}), so its intervals are probably too narrow. Use --uncertainty nuts or "
        "bootstrap."
    )


def _chains_reason(facts: dict[str, Any], diagnostics: Rows, points: Points) -> str | None:
    if not np.isfinite(points).all() or not np.ptp(points, axis=0).all():
        return (
            "The chains never moved: the posterior or its gradient is not finite at the optimum. "
            "Check that the priors allow values that can produce these data."
        )
    faults = []
    if facts["divergences"] > MOST_DIVERGENT * _transition_count(facts):
        faults.append(
            f"{facts['divergences']:,} of {_transition_count(facts):,} transitions diverged"
        )
    if facts["r_hat"] >= MOST_R_HAT:
        worst = max(diagnostics, key=lambda row: row["r_hat"])["quantity"]
        faults.append(
            f"R-hat reaches {facts['r_hat']:.3f} (it must be below {MOST_R_HAT}) at {worst}"
        )
    if facts.get("r_hat_in_time", 1) >= MOST_R_HAT:
        faults.append(
            f"the chains still drift (R-hat between early and late draws is "
            f"{facts['r_hat_in_time']:.3f})"
        )
    fewest = np.fmin(facts["ess_bulk"], facts["ess_tail"])
    if fewest < LEAST_EFFECTIVE:
        faults.append(
            f"there are as few as {fewest:.0f} effective draws ({LEAST_EFFECTIVE} needed)"
        )
    if not faults:
        return None
    return (
        f"The posterior draws cannot be trusted: {'; '.join(faults)}. Raise --draws, or give "
        "firmer priors."
    )


def importance_reason(facts: dict[str, Any]) -> str | None:
    """Why resampled draws cannot be trusted, or None."""
    needed = min(LEAST_EFFECTIVE, facts["draws"] / 2)
    faults = []
    # Each test is negated, so that NaN fails it.
    if not facts.get("pareto_k", 0) <= MOST_PARETO_K:
        faults.append(f"Pareto k is {facts['pareto_k']:.2f} (it must be at most {MOST_PARETO_K})")
    if not facts.get("r_hat", 1) < MOST_R_HAT:
        faults.append(f"its chains' R-hat is {facts['r_hat']:.3f} (it must be below {MOST_R_HAT})")
    if not facts["effective_draws"] >= needed:
        faults.append(f"{facts['effective_draws']:.0f} draws are effective ({needed:.0f} needed)")
    if not faults:
        return None
    return (
        f"Importance sampling did not cover the posterior: {'; '.join(faults)}. Raise --draws, "
        "give firmer --priors, or use --uncertainty nuts."
    )


def cautions(facts: dict[str, Any], priors: Rows, checks: dict[str, Check]) -> list[str]:
    """Warnings about draws that can still be used."""
    warnings = []
    if 0 < facts.get("divergences", 0) <= MOST_DIVERGENT * _transition_count(facts):
        warnings.append(
            f"{facts['divergences']} of {_transition_count(facts):,} transitions diverged, so the "
            "far tails of the posterior may be under-explored."
        )
    if facts.get("gap", np.inf) <= _MOST_GAP and facts["pareto_k"] > MOST_PARETO_K:
        warnings.append(
            f"The posterior has heavier tails than its variational approximation (Pareto k is "
            f"{facts['pareto_k']:.2f}). Check limits that you will quote by --uncertainty nuts."
        )
    prior_driven = [row["parameter"] for row in priors if row["influence"] > _NOTABLE_SHARE]
    if prior_driven:
        warnings.append(
            f"The data say little about {shortlist(prior_driven)}: the default prior shapes the "
            "interval, which may be unbounded without it. Give a prior of your own with --priors."
        )
    warnings += [
        f"The model does not reproduce the data ({name}): {check.p_value:.1%} of posterior "
        "replicates fit as badly. The intervals assume the model, and are probably too narrow."
        for name, check in checks.items()
        if check.p_value < _SURPRISING
    ]
    return warnings


def _transition_count(facts: dict[str, Any]) -> int:
    return facts.get("transitions", facts["draws"])
