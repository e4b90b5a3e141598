"""A bootstrap of the calibrated transmission model that is quick enough for 10,000 replicates.

Draws from the curvature at the optimum will not do here: a rate that the data bound only from
above looks free in both directions, and most such draws miss the data by orders of magnitude.
Instead each replicate redraws the counts and the prior's centre, and refits. With the risk per
contact frozen at its fitted path, a refit is one small problem for each group. The replicate's
infections then go through the whole model.
"""

from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxhiv import progress
from jaxhiv.inference.fitting import Fit
from jaxhiv.inference.options import Interval, Intervals, Uncertainty
from jaxhiv.inference.pooling import about
from jaxhiv.inference.space import FreeSpace, Position
from jaxhiv.models.transmission import Transmission
from jaxhiv.models.transmission.frozen import Risk, frozen_quantities, quantities_and_risk
from jaxhiv.numerics import positive_least_squares
from jaxhiv.numerics.compiler.sharding import map_in_batches, map_sharded
from jaxhiv.programs import jit

# Replicates are refitted in batches, of which so many lanes run side by side as vectors.
_BATCH = 512
_LANES = 32
# The step in a log parameter from which slopes are found by finite differences.
_SECANT = 1e-3


class _Linearised(NamedTuple):
    """The frozen model about its fit, in standard deviations of the data and of the prior.

    `rates` are slopes in the rates' multipliers, and `incubation` in the log of its parameters.
    `penalty` turns log rates into the random walk's standardised steps. The `deviations` are those
    of the fit from the prior's centre.
    """

    expected: Float[np.ndarray, "group row"]
    rates: Float[np.ndarray, "group row year"]
    incubation: Float[np.ndarray, "group row extra"]
    penalty: Float[np.ndarray, "year year"]
    rate_deviations: Float[np.ndarray, "group year"]
    incubation_deviations: Float[np.ndarray, " extra"]
    incubation_sd: float


def reduced_bootstrap(
    fitted: Fit[Transmission], dispersion: float, options: Uncertainty
) -> Intervals:
    """Percentile intervals, for counts whose variance is `dispersion` times the model's."""
    model = fitted.model
    assert model.prior is not None
    space = FreeSpace(model, ["contact_rates", *model.prior.centres])
    optimum = np.asarray(fitted.position)[: space.size]
    _, risk = quantities_and_risk(model)
    evaluate = partial(
        map_in_batches, _quantities, (model, space, risk), batch=_BATCH, chunk=_LANES
    )

    years, groups = model.contact_rates.shape
    probes = evaluate(optimum + _probe_directions(years, groups, space.size) * _SECANT)
    linear = _linearise(fitted, probes["projection.aids_cases"][:, :years])

    random = np.random.default_rng(options.seed)
    with progress.task("Projecting", options.draws) as advance:
        refits = [_refit(linear, dispersion, random) for _ in range(0, options.draws, _BATCH)]
        offsets = np.concatenate([moves for moves, _ in refits])[: options.draws]
        usable = np.concatenate([converged for _, converged in refits])[: options.draws]
        draws = evaluate(optimum + offsets, advance=advance)
    draws = {name: draws.pop(name)[usable] for name in probes}
    by_name = {}
    for name, values in probes.items():
        estimate = values[0]
        # A sum of skewed parts can have its mode outside its percentiles.
        by_name[name] = about(estimate, Interval.of_draws(estimate, draws[name], options))
    failed = int((~usable).sum())
    return Intervals(by_name, options.replicate_warnings(failed), draws, failed)


def _probe_directions(years: int, groups: int, size: int) -> Float[np.ndarray, "probe free"]:
    """No move, then one for each year's rates, then one for each parameter of the incubation.

    One probe serves every group's rate in a year, as the frozen groups are independent.
    """
    rate_count = years * groups
    incubation_count = size - rate_count
    directions = np.zeros((1 + years + incubation_count, size))
    directions[1 : 1 + years, :rate_count] = np.repeat(np.eye(years), groups, axis=1)
    directions[1 + years :, rate_count:] = np.eye(incubation_count)
    return directions


def _quantities(
    shared: tuple[Transmission, FreeSpace, Risk], position: Position
) -> dict[str, Array]:
    model, space, risk = shared
    values = space.values(position)
    return values | frozen_quantities(model.replace(values), risk)


def _linearise(
    fitted: Fit[Transmission], cases: Float[np.ndarray, "probe year group"]
) -> _Linearised:
    model, prior = fitted.model, fitted.model.prior
    years = cases.shape[1]
    assert prior is not None
    weights, deviations = jax.device_get(_weights_and_deviations(fitted, cases[0]))
    # A variance of at least 1 keeps the normal distribution from being too sure of a count of 0.
    scaled = np.transpose(cases * np.sqrt(np.minimum(weights, 1.0)), (2, 1, 0))
    scaled = scaled[:, (weights > 0).any(axis=1)]
    slopes = (scaled[..., 1:] - scaled[..., :1]) / np.expm1(_SECANT)
    step_sds = np.array([prior.level_sd, *[prior.change_sd] * (years - 1)])
    return _Linearised(
        expected=scaled[..., 0],
        rates=slopes[..., :years],
        incubation=slopes[..., years:],
        penalty=(np.eye(years) - np.eye(years, k=-1)) / step_sds[:, None],
        rate_deviations=deviations[: model.contact_rates.size].reshape(years, -1).T,
        incubation_deviations=deviations[model.contact_rates.size :],
        incubation_sd=float(prior.relative_sd),
    )


@jit
def _weights_and_deviations(fitted: Fit[Transmission], expected: Array) -> tuple[Array, Array]:
    model = fitted.model
    assert model.prior is not None
    return model.fisher_weights(expected, fitted.data), model.prior.deviations(model.parameters())


def _refit(
    linear: _Linearised, dispersion: float, random: np.random.Generator
) -> tuple[Float[np.ndarray, "draw free"], np.ndarray]:
    """A batch of replicates, as offsets from the optimum, and which of them converged."""
    groups, rows, years = linear.rates.shape
    is_observed = (linear.expected > 0)[..., None]
    noise = np.sqrt(dispersion) * random.standard_normal((groups, rows, _BATCH)) * is_observed
    centres = random.standard_normal((groups, years, _BATCH)) - linear.rate_deviations[..., None]
    incubation = _refit_incubation(linear, noise, centres, random)

    expected = linear.expected[..., None]
    # The rates must explain the redrawn counts, less the factor by which the incubation moved them.
    slowdown = np.exp(-linear.incubation @ incubation / np.where(is_observed, expected, 1))
    targets = (expected + noise) * slowdown - expected + linear.rates.sum(axis=2, keepdims=True)

    def in_lanes(array: np.ndarray) -> np.ndarray:
        return array.reshape(groups, -1, _BATCH // _LANES, _LANES).transpose(2, 0, 1, 3)

    shared = (linear.rates, linear.penalty)
    items = (in_lanes(targets), in_lanes(centres))
    log_multipliers, converged = jax.device_get(map_sharded(_solve_groups, shared, items, chunk=1))
    rates = log_multipliers.transpose(0, 3, 2, 1).reshape(_BATCH, -1)
    return np.hstack([rates, incubation.T]), converged.all(axis=1).ravel()


def _solve_groups(shared: tuple[Array, Array], item: tuple[Array, Array]) -> tuple[Array, Array]:
    designs, penalty = shared
    targets, centres = item

    def solve(group: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        design, target, centre = group
        return positive_least_squares.solve(design, target, penalty, centre)

    return jax.lax.map(solve, (designs, targets, centres))


def _refit_incubation(
    linear: _Linearised, noise: np.ndarray, centres: np.ndarray, random: np.random.Generator
) -> Float[np.ndarray, "extra draw"]:
    """The incubation's part of the linearised refit: its prior is tight enough for that.

    It is generalised least squares, (X' V^-1 X + I / sd^2)^-1 (X' V^-1 y + centre / sd), for the
    slopes X, the redrawn residuals y, their variance V and the prior's redrawn centre.
    """
    count = len(linear.incubation_deviations)
    prior_centres = random.standard_normal((count, _BATCH)) - linear.incubation_deviations[:, None]
    if not count:
        return prior_centres
    # The rates are integrated out: they add their prior's variance to that of the counts.
    step_effects = linear.rates @ np.linalg.inv(linear.penalty)
    variance = np.eye(step_effects.shape[1]) + step_effects @ step_effects.transpose(0, 2, 1)
    weighted = np.linalg.solve(variance, linear.incubation).transpose(0, 2, 1)
    prior = np.eye(count) / linear.incubation_sd**2
    information = (weighted @ linear.incubation).sum(axis=0) + prior
    score = (weighted @ (noise - step_effects @ centres)).sum(
        axis=0
    ) + prior_centres / linear.incubation_sd
    return np.linalg.solve(information, score)
