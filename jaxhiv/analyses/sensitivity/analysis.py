"""The `sensitivity` analysis."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxhiv import progress
from jaxhiv.analyses.command import command
from jaxhiv.analyses.common import Presentation, interval_columns
from jaxhiv.analyses.sensitivity.presentation import present
from jaxhiv.analyses.sweep.presentation import FAILURE
from jaxhiv.analyses.sweep.subject import plan_sweep
from jaxhiv.errors import InputError
from jaxhiv.inference.options import Interval, Uncertainty
from jaxhiv.options.sensitivity import SensitivityOptions
from jaxhiv.result import Result
from jaxhiv.runtime import require_float64
from jaxhiv.sweeps.designs import SaltelliDesign
from jaxhiv.sweeps.experiment import Setup
from jaxhiv.sweeps.indices import RankCorrelations, derivatives, is_constant, sobol_indices
from jaxhiv.sweeps.job import Job
from jaxhiv.sweeps.running import Place, evaluating

_MOST_NUMBERS = 2**27
# Besides its outputs, each run takes about this many numbers for the design and its ranks.
_WORKING_NUMBERS = 4
# The base sample must exceed the number of parameters by this many.
_LEAST_DRAWS = 16
# Beyond this share of failures, the draws that are left are too far from independent.
_MOST_FAILED = 0.05


@command(SensitivityOptions)
def sensitivity(args: SensitivityOptions) -> Result:
    require_float64()
    # This checks the level and the seed.
    Uncertainty("none", args.level, seed=args.seed)
    place = Place(args.workers, args.scheduler)
    plan = plan_sweep(args.model, args.data, args.vary, args.outputs)
    setup = plan.setup
    _check_size(setup, args.draws)
    design = SaltelliDesign.of(setup.marginals, args.draws, args.seed)
    job = Job(setup, design, chunk=args.chunk)
    results = np.empty((len(setup.outputs), design.count))
    with evaluating(job, [range(design.count)], place) as parts:
        for part in parts:
            results[:, part.draws.start : part.draws.stop] = part.results
    # A draw is a group of runs: A, B, and one for each parameter.
    groups = results.reshape(len(results), args.draws, -1)
    usable = np.isfinite(groups).all(axis=(0, 2))
    failed = int(args.draws - usable.sum())
    summary = Presentation(
        settings={"draws": args.draws, "level": args.level, "seed": args.seed},
        details={"evaluations": design.count, "failed_draws": failed},
    )
    failure_note = f"{failed:,} of {args.draws:,} draws failed: {FAILURE}."
    if failed > _MOST_FAILED * args.draws:
        reason = f"{failure_note} Indices from the rest would mislead. Narrow the distributions."
        return plan.result("sensitivity", job, place, summary + Presentation(reason=reason))
    if failed:
        summary.warnings.append(f"{failure_note} They are left out, which biases the indices.")
        groups = groups[:, usable]
    with progress.task("Working out the indices"):
        values = design.pairs.values(range(args.draws))[usable].reshape(-1, len(setup.marginals))
        table = _table(setup, values, groups, args.level)
    return plan.result(
        "sensitivity", job, place, summary + present(table, design.count, args.level)
    )


def _check_size(setup: Setup, draws: int) -> None:
    columns = len(setup.marginals)
    least = _LEAST_DRAWS + columns
    if draws < least:
        raise InputError(f"--draws is {draws}. Give at least {least}; thousands are usual.")
    numbers = draws * (columns + 2) * (len(setup.outputs) + _WORKING_NUMBERS)
    if numbers > _MOST_NUMBERS:
        raise InputError(
            f"{draws:,} draws of {columns:,} parameters and {len(setup.outputs):,} outputs need "
            f"{numbers:,} numbers in memory, and the limit is {_MOST_NUMBERS:,}. Give fewer "
            "--draws or --outputs."
        )


def _table(
    setup: Setup,
    values: Float[np.ndarray, "2*group column"],
    groups: Float[np.ndarray, "output group column+2"],
    level: float,
) -> pd.DataFrame:
    """Every measure, with a row for each output and parameter."""
    medians = np.array([marginal.quantile(np.array(0.5)) for marginal in setup.marginals.values()])
    slopes, elasticities = derivatives(setup.experiment, medians)
    correlations = RankCorrelations(values)
    frames = []
    for number, (name, runs) in enumerate(zip(setup.outputs, groups, strict=True)):
        # Only the runs at A and B are independent of each other.
        independent_runs = runs[:, :2]
        if is_constant(independent_runs):
            measures = [Interval.bare(np.full(len(medians), np.nan))] * 3
        else:
            first_order, total = sobol_indices(runs, level)
            measures = [first_order, total, correlations.of(independent_runs.ravel(), level)]
        columns: dict[str, Any] = {"output": name, "parameter": list(setup.marginals)}
        for key, measure in zip(("first_order", "total", "prcc"), measures, strict=True):
            columns |= interval_columns(key, measure)
        local = {"elasticity": elasticities[number], "derivative": slopes[number], "at": medians}
        frames.append(pd.DataFrame(columns | local))
    return pd.concat(frames, ignore_index=True)
