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
_SURPRISING = 0.01
_MOST_GAP = 0.5


def diagnostic_rows(
    mixed: dict[str, ChainDiagnostics],
    axes: dict[str, dict[str, tuple[str, ...]]],
    parameters: tuple[str, ...],
    names: Mapping[str, str],
) -> Rows:
    """A row for each element of a parameter, and for the worst element of a derived array."""
    rows = []
    for name, own in mixed.items():
        ticks = itertools.product(*axes[name].values())
        labels = [f"{name}[{', '.join(index)}]" if index else name for index in ticks]
        places = np.flatnonzero(~np.isnan(own.r_hat))
        if name not in parameters and places.size:
            places = places[[own.shortfall().ravel()[places].argmax()]]
        rows += [
            {"quantity": names.get(labels[place], labels[place])}
            | {column: float(values.flat[place]) for column, values in own._asdict().items()}
            for place in places
        ]
    return rows


def extremes(mixed: dict[str, ChainDiagnostics]) -> dict[str, float]:
    """The largest R-hat and the smallest effective sizes, over every element of everything."""
    if not mixed:
        return {}
    r_hat, bulk, tail = np.hstack([np.reshape(each, (3, -1)) for each in mixed.values()])
    return {
        "r_hat": float(np.fmax.reduce(r_hat)),
        "ess_bulk": float(np.fmin.reduce(bulk)),
        "ess_tail": float(np.fmin.reduce(tail)),
    }


def prior_rows(setting: Setting, points: Points) -> Rows:
    """Each element's prior and, for a default, its share of the posterior's precision.

    That share is the relative change in the variance as the prior is raised to a power near 1.
    """
    target, choice = setting.target, setting.choice
    moving = np.asarray(target.moving)
    values = points if target.walls is None else points.clip(target.walls.lower, target.walls.upper)
    centred = values - values.mean(axis=0)
    logs = -np.asarray(choice.prior.precision)[moving] * (values - choice.prior.centre[moving]) ** 2
    with np.errstate(invalid="ignore"):
        shares = np.mean((centred**2 / centred.var(axis=0) - 1) * logs / 2, axis=0)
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
        if facts["gap"] <= _MOST_GAP:
            return None
        return (
            f"The variational approximation misses part of the posterior (its gap is "
            f"{facts['gap']:.2f}, above {_MOST_GAP}), so its intervals are probably too "
            "narrow. Use --uncertainty nuts or bootstrap."
        )
    if not np.isfinite(points).all() or not np.ptp(points, axis=0).all():
        return (
            "The chains never moved: the posterior or its gradient is not finite at the optimum. "
            "Check that the priors allow values that can produce these data."
        )
    faults = []
    if facts["divergences"] > MOST_DIVERGENT * _transitions(facts):
        faults.append(f"{facts['divergences']:,} of {_transitions(facts):,} transitions diverged")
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
    if (fewest := np.fmin(facts["ess_bulk"], facts["ess_tail"])) < LEAST_EFFECTIVE:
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
    """What falls short of a refusal."""
    warnings = []
    if 0 < facts.get("divergences", 0) <= MOST_DIVERGENT * _transitions(facts):
        warnings.append(
            f"{facts['divergences']} of {_transitions(facts):,} transitions diverged, so the far "
            "tails of the posterior may be under-explored."
        )
    if facts.get("gap", np.inf) <= _MOST_GAP and facts["pareto_k"] > MOST_PARETO_K:
        warnings.append(
            f"The posterior has heavier tails than its variational approximation (Pareto k is "
            f"{facts['pareto_k']:.2f}). Check limits that you will quote by --uncertainty nuts."
        )
    if swayed := [row["parameter"] for row in priors if row["influence"] > _NOTABLE_SHARE]:
        warnings.append(
            f"The data say little about {shortlist(swayed)}: the default prior shapes the "
            "interval, which may be unbounded without it. Give a prior of your own with --priors."
        )
    warnings += [
        f"The model does not reproduce the data ({name}): {check.p_value:.1%} of posterior "
        "replicates fit as badly. The intervals assume the model, and are probably too narrow."
        for name, check in checks.items()
        if check.p_value < _SURPRISING
    ]
    return warnings


def _transitions(facts: dict[str, Any]) -> int:
    return facts.get("transitions", facts["draws"])
