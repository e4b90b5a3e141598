"""A posterior by Hamiltonian chains: in lock step where that converges, and otherwise by NUTS.

Either way the draws are stored as four chains. Lock step runs eight lanes, so each stored chain is
two lanes end to end. Split R-hat, which halves each chain, then compares all eight lanes. It no
longer compares early draws with late ones, so `r_hat_in_time` does that.
"""

import math
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxhiv import progress
from jaxhiv.inference.bayes.chains import CHAINS, Chains, Transitions
from jaxhiv.inference.bayes.diagnostics import (
    LEAST_EFFECTIVE,
    MOST_DIVERGENT,
    MOST_R_HAT,
    chain_diagnostics,
    diagnostics_by_name,
    r_hat_in_time,
)
from jaxhiv.inference.bayes.lockstep import LockStep
from jaxhiv.inference.bayes.outputs import Run, quantities
from jaxhiv.inference.bayes.target import Setting
from jaxhiv.inference.options import Uncertainty
from jaxhiv.models.base import PREDICTION

# Transitions for each draw that is kept, in the order in which they are tried. They are few, since
# each is another chance to pass the diagnostics by luck.
MOST_THINNING = 16
_THINNINGS = (1, 1.5, 2, 4, 8, MOST_THINNING)


def sample_by_chains(setting: Setting, options: Uncertainty) -> Run:
    """The first run that passes its diagnostics, or else that of NUTS."""
    lanes = LockStep.warmed_up(setting, options.seed)
    if lanes.is_suitable:
        run = _run_until_mixed(lanes, options.draws, is_last_resort=_are_too_few(options.draws))
        if run is not None:
            return run
    from jaxhiv.inference.bayes.nuts import Nuts

    run = _run_until_mixed(Nuts.warmed_up(setting, options.seed), options.draws)
    assert run is not None
    return run


def _are_too_few(draws: int) -> bool:
    """Whether even independent draws would not be enough, so that no further run can help."""
    return CHAINS * draws <= LEAST_EFFECTIVE


def _run_until_mixed(chains: Chains, draws: int, *, is_last_resort: bool = True) -> Run | None:
    """While the diagnostics fall short, the chains run further and are thinned.

    A run that cannot pass is returned only if it `is_last_resort`.
    """
    kept_per_lane = math.ceil(draws * CHAINS / len(chains.points))
    transitions = None
    for thinning in _THINNINGS:
        ends = np.ceil(thinning * np.arange(1, kept_per_lane + 1)).astype(int)
        transitions = chains.sample(ends[-1], transitions)
        kept = _thinned(transitions, ends)
        stored = Transitions(*(_as_stored(column, draws) for column in kept))

        # The sampled coordinates are judged first, since the other quantities are costly.
        drift = float(np.fmax.reduce(r_hat_in_time(kept.points)))
        drift_shortfall = (drift - 1) / (MOST_R_HAT - 1)
        shortfall = np.fmax(chain_diagnostics(stored.points).shortfall().max(), drift_shortfall)
        is_broken = _is_broken(transitions)
        cannot_improve = (
            is_broken
            or _are_too_few(draws)
            or not _is_worth_extending(chains, transitions, thinning, shortfall)
        )
        has_failed = is_broken or (cannot_improve and shortfall >= 1)
        if has_failed and not is_last_resort:
            return None
        if shortfall >= 1 and not cannot_improve:
            continue

        with progress.task("Working out each draw's results"):
            values = quantities(chains.target, stored.points)
            diagnostics = diagnostics_by_name(
                {name: array for name, array in values.items() if name != PREDICTION}
            )
        is_mixed = all((measures.shortfall() < 1).all() for measures in diagnostics.values())
        if is_mixed or (cannot_improve and is_last_resort):
            facts = _facts(chains, transitions, draws, thinning) | {"r_hat_in_time": drift}
            return Run(stored.points, values, diagnostics, facts, _statistics(stored))
        if cannot_improve:
            break
    return None


def _is_broken(transitions: Transitions) -> bool:
    """Whether some coordinate of a chain never moved, or too many transitions diverged."""
    is_stuck = not np.ptp(transitions.points, axis=1).all()
    return is_stuck or bool(transitions.diverging.mean() > MOST_DIVERGENT)


def _is_worth_extending(
    chains: Chains, transitions: Transitions, thinning: float, shortfall: float
) -> bool:
    """Whether longer chains could pass the diagnostics, at a bearable cost."""
    # The shortfall is a rough estimate, and gets the benefit of a factor of 2.
    is_out_of_reach = shortfall > 2 * MOST_THINNING / thinning
    is_too_slow = transitions.steps.mean() > chains.most_steps * min(1 / 2, 2 / thinning)
    return thinning < MOST_THINNING and not is_out_of_reach and not is_too_slow


def _thinned(transitions: Transitions, ends: np.ndarray) -> Transitions:
    """The last transition of each stretch, marked as diverging if any in the stretch did."""
    starts = np.append(0, ends[:-1])
    diverging = np.logical_or.reduceat(transitions.diverging, starts, axis=1)
    return transitions.part(ends - 1)._replace(diverging=diverging)


def _as_stored(
    column: Float[np.ndarray, "lane kept ..."], draws: int
) -> Float[np.ndarray, "chain draw ..."]:
    """The lanes joined end to end into `CHAINS` chains."""
    return column.reshape(CHAINS, -1, *column.shape[2:])[:, :draws]


def _facts(chains: Chains, transitions: Transitions, draws: int, thinning: float) -> dict[str, Any]:
    """The row of the table `sampler`."""
    return {
        "chains": CHAINS,
        "draws": draws,
        "thinning": thinning,
        "step_size": chains.step,
        "mean_steps": float(transitions.steps.mean()),
        "divergences": int(transitions.diverging.sum()),
        "sampler": chains.name,
        "lanes": len(chains.points),
        "transitions": transitions.steps.size,
    }


def _statistics(stored: Transitions) -> dict[str, Any]:
    """Under ArviZ's names."""
    return {
        "lp": stored.log_density,
        "energy": stored.energy,
        "acceptance_rate": stored.acceptance,
        "n_steps": stored.steps,
        "diverging": stored.diverging,
    }
