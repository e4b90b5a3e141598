"""Multiple imputation by chained equations, with one multinomial regression for each variable.

Numbers are imputed as bands and then take the value of a random donor in that band. The CD4 model
counts people by band, so this assumes nothing about the shape of the distribution of counts.

In each cycle a variable is regressed on all the others. Coefficients are drawn from the normal
approximation of their posterior, and the missing values given those (van Buuren 2007).
"""

import dataclasses
import functools
from collections.abc import Iterator, Mapping

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxhiv.numerics.logistic import Design, LogisticFit, fit_logistic, log_probabilities
from jaxhiv.numerics.splines import cubic_splines

Codes = Int[np.ndarray, " case"]
Mask = Bool[np.ndarray, " case"]

CYCLES = 5
_YEARS_PER_KNOT = 6
# Prior standard deviations on the log-odds scale, with time in standard deviations.
_CONSTANT_SD, _EFFECT_SD, _CHANGE_SD = 5.0, 2.0, 0.5
# The gap to the mode, in squared standard errors: a draw adds one for each coefficient.
_TOLERANCE = 1.0


@dataclasses.dataclass(frozen=True)
class Variable:
    """Levels from 0, with -1 where missing. The rows marked `wanted` are imputed.

    A variable that is `only_where` another has one of some levels means nothing in the other rows,
    and does not help to impute that other.
    """

    codes: Codes
    wanted: Mask
    only_where: tuple[str, tuple[int, ...]] | None = None

    @functools.cached_property
    def levels(self) -> Codes:
        """The codes that can occur once the wanted rows are filled, in order."""
        return np.unique(self.codes if self.only_where else self.codes[~self.wanted])


def impute(
    variables: Mapping[str, Variable], year: Codes, copies: int, rng: np.random.Generator
) -> Iterator[dict[str, Codes]]:
    """Completed codes from independent chains. Values that are not wanted stay -1."""
    targets = [name for name, variable in variables.items() if variable.wanted.any()]
    fits: dict[str, LogisticFit] = {}
    for _ in range(copies):
        state = {name: variable.codes.copy() for name, variable in variables.items()}
        for name in targets:
            codes, wanted = variables[name].codes, variables[name].wanted
            state[name][wanted] = rng.choice(codes[codes >= 0], wanted.sum())
        # A single incomplete variable has no other to converge with.
        for _cycle in range(CYCLES if len(targets) > 1 else 1):
            for name in targets:
                state[name] = _redraw(name, variables, state, year, fits, rng)
        yield state


def from_donors(
    values: Float[np.ndarray, " case"], bands: Codes, completed: Codes, rng: np.random.Generator
) -> Float[np.ndarray, " case"]:
    """The values, with each imputed band filled by an observed value from that band."""
    filled = values.copy()
    for band in np.unique(bands[bands >= 0]):
        recipients = (bands < 0) & (completed == band)
        filled[recipients] = rng.choice(values[bands == band], recipients.sum())
    return filled


def _redraw(
    name: str,
    variables: Mapping[str, Variable],
    state: Mapping[str, Codes],
    year: Codes,
    fits: dict[str, LogisticFit],
    rng: np.random.Generator,
) -> Codes:
    """One variable, drawn given all the others. `fits` keeps its regression for the next time."""
    target = variables[name]
    known, wanted = target.codes >= 0, target.wanted
    if target.only_where:
        parent, parent_levels = target.only_where
        wanted = wanted & np.isin(state[parent], parent_levels)
    predictors = [
        (np.searchsorted(variable.levels, state[other]), len(variable.levels))
        for other, variable in variables.items()
        if other != name and _informs(variable, name, known)
    ]
    rows = np.flatnonzero(known | wanted)
    design, prior_sd, pattern = _design(year, predictors, rows)
    observed_levels = target.levels[target.levels >= 0]
    counts = np.zeros((len(design), len(observed_levels)))
    np.add.at(
        counts, (pattern[known[rows]], np.searchsorted(observed_levels, target.codes[known])), 1
    )
    fits[name] = fit_logistic(design, counts, prior_sd, fits.get(name), _TOLERANCE)
    by_pattern = np.exp(log_probabilities(design, fits[name].draw(rng)))
    chances = by_pattern[pattern[wanted[rows]]]
    # Inverse transform sampling: count the cumulative chances that lie below a uniform number.
    drawn = (chances.cumsum(axis=1)[:, :-1] < rng.random((len(chances), 1))).sum(axis=1)
    codes = target.codes.copy()
    codes[wanted] = observed_levels[drawn]
    return codes


def _informs(predictor: Variable, target: str, known: Mask) -> bool:
    """Whether to use a predictor. One that is constant where the target is known is only noise."""
    depends_on_target = predictor.only_where is not None and predictor.only_where[0] == target
    return not depends_on_target and bool(np.ptp(predictor.codes[known]))


def _design(
    year: Codes, predictors: list[tuple[Codes, int]], rows: Codes
) -> tuple[Design, Float[np.ndarray, " term"], Codes]:
    """A row for each distinct pattern among `rows`, the priors, and the pattern of each row.

    The terms are a spline in the year and, for each level of each predictor, an effect that
    changes linearly with the year. A value that stays missing is a level of its own.
    """
    key = year[rows] - year.min()
    for codes, levels in predictors:
        key = key * levels + codes[rows]
    _, first, pattern = np.unique(key, return_index=True, return_inverse=True)
    examples = rows[first]
    time = (year[examples] - year.mean()) / max(year.std(), 1.0)
    spline = _spline(int(np.ptp(year)) + 1)[year[examples] - year.min()]
    prior_sd = [_CONSTANT_SD, _EFFECT_SD, *[_CHANGE_SD] * spline.shape[1]]
    design = np.zeros(
        (
            len(first),
            len(prior_sd) + sum(2 * levels_of_predictor for _, levels_of_predictor in predictors),
        )
    )
    design[:, : len(prior_sd)] = np.column_stack([np.ones(len(first)), time, spline])
    for codes, levels in predictors:
        column = len(prior_sd) + 2 * codes[examples]
        design[np.arange(len(first)), column] = 1
        design[np.arange(len(first)), column + 1] = time
        prior_sd += [_EFFECT_SD, _CHANGE_SD] * levels
    return design, np.array(prior_sd), pattern


def _spline(years: int) -> Float[np.ndarray, "year term"]:
    return cubic_splines(np.arange(years) + 0.5, years, max(years // _YEARS_PER_KNOT, 1))
