"""A posterior by Hamiltonian chains: in lock step where that converges, and otherwise by NUTS.

Either way the draws are stored as four chains. Lock step runs eight lanes, so each stored chain is
two lanes end to end. Split R-hat, which halves each chain, then compares all eight lanes. It no
longer compares early draws with late ones, so `r_hat_in_time` does that.
"""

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
    lanes, transitions = len(chains.points), None
    kept_per_lane = -(-draws * CHAINS // lanes)
    for thinning in _THINNINGS:
        ends = np.ceil(thinning * np.arange(1, kept_per_lane + 1)).astype(int)
        transitions = chains.sample(ends[-1], transitions)
        kept = _thinned(transitions, ends)
        drift = float(np.fmax.reduce(r_hat_in_time(kept.points)))
        stored = Transitions(*(_as_stored(column, draws) for column in kept))
        shortfall = np.fmax(
            chain_diagnostics(stored.points).shortfall().max(), (drift - 1) / (MOST_R_HAT - 1)
        )
        is_stuck = not np.ptp(transitions.points, axis=1).all()
        is_broken = is_stuck or transitions.diverging.mean() > MOST_DIVERGENT
        is_hopeless = (
            is_broken
            or _are_too_few(draws)
            or thinning == _THINNINGS[-1]
            or shortfall > 2 * _THINNINGS[-1] / thinning
            or transitions.steps.mean() > chains.most_steps * min(1 / 2, 2 / thinning)
        )
        if (is_broken or (is_hopeless and shortfall >= 1)) and not is_last_resort:
            return None
        if shortfall >= 1 and not is_hopeless:
            continue
        with progress.task("Working out each draw's results"):
            values = quantities(chains.target, stored.points)
            mixed = diagnostics_by_name({n: v for n, v in values.items() if n != PREDICTION})
        is_mixed = all((measures.shortfall() < 1).all() for measures in mixed.values())
        if is_mixed or (is_hopeless and is_last_resort):
            facts = _facts(chains, transitions, draws, thinning) | {"r_hat_in_time": drift}
            return Run(stored.points, values, mixed, facts, _statistics(stored))
        if is_hopeless:
            break
    return None


def _thinned(transitions: Transitions, ends: np.ndarray) -> Transitions:
    """The last transition of each stretch, marked as diverging if any in the stretch did."""
    starts = np.append(0, ends[:-1])
    diverging = np.logical_or.reduceat(transitions.diverging, starts, axis=1)
    return transitions.part(ends - 1)._replace(diverging=diverging)


def _as_stored(
    column: Float[np.ndarray, "lane kept ..."], draws: int
) -> Float[np.ndarray, "chain draw ..."]:
    return column.reshape(CHAINS, -1, *column.shape[2:])[:, :draws]


def _facts(chains: Chains, transitions: Transitions, draws: int, thinning: float) -> dict[str, Any]:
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
