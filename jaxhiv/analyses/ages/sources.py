"""Each input's distribution: as given, or as a sample to be fitted."""

from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from jaxhiv.durations import Duration
from jaxhiv.errors import InputError
from jaxhiv.io.ages import SampleRows, is_duration, read_sample
from jaxhiv.io.durations import Spec, read_duration
from jaxhiv.io.tables import Table, TableSource, read_table
from jaxhiv.models.ages import AgeSample, age_sample

Given: TypeAlias = Spec | TableSource


class Source(NamedTuple):
    """A distribution; and, if it is to be fitted, its table and sample."""

    duration: Duration | None
    table: Table | None = None
    sample: SampleRows | None = None

    def rows(self) -> AgeSample:
        """The sample, as the likelihood takes it."""
        assert self.sample is not None
        sample = self.sample
        return age_sample(sample.lower, sample.upper, sample.count, sample.below, sample.above)


def read_source(argument: Any, name: str, completed_years: bool) -> Source:
    """Read the input for "infected", "cases" or "cd4". A bare array holds single values."""
    if is_duration(argument):
        duration = read_duration(argument)
        if not np.isfinite(duration.variance()):
            raise InputError(f"--{name} has no finite variance. Give one with a lighter tail.")
        return Source(duration)
    column = "cd4" if name == "cd4" else "age"
    if isinstance(argument, np.ndarray | pd.Series | list | tuple) and np.ndim(argument) == 1:
        argument = {column: np.asarray(argument)}
    table = read_table(argument, name=None if isinstance(argument, Table | str | Path) else name)
    return Source(None, table, read_sample(table, column, completed_years=completed_years))


def survival_at(duration: Duration, values: np.ndarray) -> np.ndarray:
    """The survival function. Values are padded to a common length, so a family compiles once."""
    padded = np.pad(values, (0, -len(values) % 128), mode="edge")
    return np.asarray(duration.survival(padded))[: len(values)]
