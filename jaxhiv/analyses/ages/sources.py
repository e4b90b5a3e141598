"""Each input's distribution: as given, or the family that fits its sample best."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from jaxhiv.durations import FAMILIES, Duration
from jaxhiv.errors import InputError
from jaxhiv.inference.fitting import fit
from jaxhiv.io.ages import Sample, read_sample
from jaxhiv.io.durations import Spec, read_duration
from jaxhiv.io.tables import Table, TableSource, read_table
from jaxhiv.models.incubation import Incubation, Observations, observations

Given: TypeAlias = Spec | TableSource

_MOST_BINS, _FEWEST_IN_BIN = 12, 5


class Source(NamedTuple):
    """A distribution; and, if it is to be fitted, its table and sample."""

    duration: Duration | None
    table: Table | None = None
    sample: Sample | None = None

    def rows(self) -> Observations:
        """The sample, as the likelihood takes it."""
        assert self.sample is not None
        lower, upper, count, below, above, _ = self.sample
        return observations(lower, upper, count=count, truncated_below=below, truncated_above=above)


def is_duration(given: Any) -> bool:
    """Whether an input is a distribution, not a table."""
    if isinstance(given, str | os.PathLike):
        path, text = Path(given), str(given)
        if path.suffix.lower() == ".json" or os.path.isdir(path):  # noqa: PTH112 (long names)
            return True
        written = text.partition(":")[0].isalpha() and "=" in text
        named = not path.suffix and os.sep not in text and text != "-"
        return not os.path.exists(path) and (written or named)  # noqa: PTH110
    return isinstance(given, Duration) or (isinstance(given, Mapping) and "family" in given)


def read_source(given: Any, name: str, completed_years: bool) -> Source:
    """Read the input for "infected", "cases" or "cd4". A bare array holds single values."""
    if is_duration(given):
        duration = read_duration(given)
        if not np.isfinite(duration.variance()):
            raise InputError(f"--{name} has no finite variance. Give one with a lighter tail.")
        return Source(duration)
    column = "cd4" if name == "cd4" else "age"
    if isinstance(given, np.ndarray | pd.Series | list | tuple) and np.ndim(given) == 1:
        given = {column: np.asarray(given)}
    table = read_table(given, name=None if isinstance(given, Table | str | Path) else name)
    return Source(None, table, read_sample(table, column, completed_years=completed_years))


def best_family(
    source: Source, families: Sequence[str]
) -> tuple[Duration | None, list[dict[str, Any]]]:
    """The fit with the least Pearson chi-square, if any converged, and a row about each fit."""
    assert source.sample is not None
    rows, fits, ranking = source.rows(), {}, []
    for family in families:
        kind = FAMILIES[family]
        fitted = fit(Incubation(kind(*[1.0] * 2)), rows)  # type: ignore[call-arg]
        if not fitted.reason:
            fits[family] = fitted.model.duration
            row = {"family": family, "log_likelihood": float(fitted.log_likelihood)}
            ranking.append(row | pearson(source.sample, fits[family], parameters=2))
    if not ranking:
        return None, []
    # With too few groups every family fits perfectly, and the first is kept.
    best = min(ranking, key=lambda row: round(row["chi_square"], 4))
    return fits[best["family"]], [row | {"chosen": row is best} for row in ranking]


def pearson(sample: Sample, duration: Duration, parameters: int) -> dict[str, Any]:
    """The test over the observed range, in bins that depend on the sample alone."""
    lower, upper = cells(sample)
    total = sample.count.sum()
    wanted = _FEWEST_IN_BIN if sample.grouped else max(_FEWEST_IN_BIN, total / _MOST_BINS)
    reached, starts = np.cumsum(sample.count), [0]
    while True:
        before = reached[starts[-1] - 1] if starts[-1] else 0
        end = int(np.searchsorted(reached, before + wanted))
        if end >= len(reached) or total - reached[end] < wanted:
            break
        starts.append(end + 1)
    survival = survival_at(duration, np.append(lower[starts], upper[-1]))
    observed = np.add.reduceat(sample.count, starts)
    expected = total * np.diff(survival) / (survival[-1] - survival[0])
    statistic = float(((observed - expected) ** 2 / np.maximum(expected, 1e-300)).sum())
    freedom = max(len(starts) - 1 - parameters, 0)
    p_value = float(chdtrc(freedom, statistic)) if freedom else np.nan
    return {"chi_square": statistic, "degrees_of_freedom": freedom, "p_value": p_value}


def cells(sample: Sample) -> tuple[np.ndarray, np.ndarray]:
    """The stretch that each row stands for. Single values reach halfway to their neighbours."""
    between = (sample.upper[:-1] + sample.lower[1:]) / 2
    lower, upper = np.append(sample.lower[0], between), np.append(between, sample.upper[-1])
    if sample.lower[0] == sample.upper[0]:
        lower[0] -= upper[0] - lower[0]
    if sample.lower[-1] == sample.upper[-1]:
        upper[-1] += upper[-1] - lower[-1]
    return lower.clip(sample.below, sample.above), upper.clip(sample.below, sample.above)


def survival_at(duration: Duration, values: np.ndarray) -> np.ndarray:
    """Padded to one length, so that each family compiles once."""
    padded = np.pad(values, (0, -len(values) % 128), mode="edge")
    return np.asarray(duration.survival(padded))[: len(values)]
