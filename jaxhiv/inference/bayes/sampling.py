"""From a fit to posterior draws, their diagnostics and the intervals that they give."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jaxhiv.errors import InputError
from jaxhiv.inference.bayes import convergence
from jaxhiv.inference.bayes.hamiltonian import sample_by_chains
from jaxhiv.inference.bayes.importance import MOST_DIMENSIONS, importance_sample
from jaxhiv.inference.bayes.memory import check_posterior_size
from jaxhiv.inference.bayes.outputs import (
    Run,
    chunk_for,
    precompile_outputs,
    predictive_checks,
    quantities,
    quantity_count,
)
from jaxhiv.inference.bayes.posterior import Posterior
from jaxhiv.inference.bayes.target import Setting, Target, prepare
from jaxhiv.inference.fitting import Fit
from jaxhiv.inference.options import Interval, Intervals, Uncertainty
from jaxhiv.models.base import PREDICTION
from jaxhiv.models.labels import axes_of, axis_ticks
from jaxhiv.numerics.compiler.sharding import map_sharded
from jaxhiv.programs import background

FEWEST_DRAWS = 100


class _ShuffledDraws(Mapping[str, np.ndarray]):
    """Every quantity's draws in one random order, so that any first few are a fair sample.

    A quantity is copied only when it is asked for, and most of a projection's never are.
    """

    def __init__(self, draws: dict[str, np.ndarray], seed: int) -> None:
        self._draws = draws
        self._order = np.random.default_rng(seed).permutation(len(next(iter(draws.values()))))
        self._shuffled: dict[str, np.ndarray] = {}

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self._shuffled:
            self._shuffled[name] = self._draws[name][self._order]
        return self._shuffled[name]

    def __contains__(self, name: object) -> bool:
        return name in self._draws

    def __iter__(self) -> Iterator[str]:
        return iter(self._draws)

    def __len__(self) -> int:
        return len(self._draws)


def posterior_intervals(fitted: Fit, options: Uncertainty, names: Mapping[str, str]) -> Intervals:
    """Posterior medians, standard deviations and equal-tailed intervals."""
    posterior = draw_posterior(fitted, options, names)
    # The chains end to end, as views of the posterior's arrays.
    pooled = {}
    for name, values in posterior.draws.items():
        chains, length, *shape = values.shape
        pooled[name] = values.reshape(chains * length, *shape)
    by_name = {name: Interval.of_posterior(values, options) for name, values in pooled.items()}
    draws: Any = _ShuffledDraws(pooled, options.seed)
    return Intervals(by_name, posterior.warnings, draws, posterior=posterior)


def draw_posterior(fitted: Fit, options: Uncertainty, names: Mapping[str, str]) -> Posterior:
    """Sample by `options.method`. `names` gives the users' names for labels of elements."""
    if options.draws < FEWEST_DRAWS:
        raise InputError(
            f"--draws is {options.draws}, and a posterior needs {FEWEST_DRAWS} or more."
        )
    setting = prepare(fitted, options.priors, names)
    check_posterior_size(
        options, setting.start.size, lambda: quantity_count(setting.target, setting.start)
    )
    methods = {"nuts": sample_by_chains, "svi": _by_svi, "importance": _by_importance}
    with background.precompiling(lambda: precompile_outputs(setting, brief=options.uses_chains)):
        run = methods[options.method](setting, options)
    points = run.points.reshape(-1, run.points.shape[-1])
    checks = predictive_checks(setting.target, run.draws, options.seed, brief=options.uses_chains)
    predictions = run.draws.pop(PREDICTION, None)
    axes = {
        name: axis_ticks(fitted.model, axes_of(fitted.model, name), values.shape[2:])
        for name, values in run.draws.items()
    }
    diagnostics = convergence.diagnostic_rows(run.diagnostics, axes, fitted.space.names, names)
    facts = run.facts | convergence.extremes(run.diagnostics)
    priors = convergence.prior_rows(setting, points)
    return Posterior(
        method=options.method,
        draws=run.draws,
        parameters=fitted.space.names,
        axes=axes,
        reason=convergence.reason(facts, diagnostics, points),
        warnings=convergence.cautions(facts, priors, checks),
        diagnostics=diagnostics,
        sampler=[facts],
        priors=priors,
        checks=checks,
        statistics=run.statistics,
        predictions=predictions,
    )


def _by_svi(setting: Setting, options: Uncertainty) -> Run:
    from jaxhiv.inference.bayes.svi import approximate  # NumPyro is slow to import

    approximation = approximate(setting, options.draws, options.seed)
    points = approximation.points[None]
    facts = {"draws": options.draws, "gap": approximation.gap, "pareto_k": approximation.pareto_k}
    return Run(
        points, quantities(setting.target, points), diagnostics={}, facts=facts, statistics={}
    )


def _by_importance(setting: Setting, options: Uncertainty) -> Run:
    target, start, root = setting.target, setting.start, setting.root
    if start.size > MOST_DIMENSIONS:
        raise InputError(
            f"Importance sampling suits at most {MOST_DIMENSIONS} parameters, and this fit has "
            f"{start.size}. Use --uncertainty nuts."
        )

    def log_density(points: np.ndarray) -> np.ndarray:
        return np.asarray(map_sharded(Target.log_density, target, points, chunk=chunk_for(target)))

    sample = importance_sample(log_density, start, root, options.draws, options.seed)
    points = sample.points[None]
    return Run(
        points, quantities(target, points), diagnostics={}, facts=sample.facts(), statistics={}
    )
