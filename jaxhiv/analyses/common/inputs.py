"""Inputs that are objects or earlier results, and not tables."""

import hashlib
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxhiv.analyses.common.building import InputSummary
from jaxhiv.errors import InputError
from jaxhiv.models.observed import ObservedSeries
from jaxhiv.parameters import Parametrised
from jaxhiv.result import Result

DelaysSource = Result | str | os.PathLike[str]


def load_delays(source: DelaysSource) -> tuple[Result, str]:
    """A result of `delays`, and what messages call it."""
    name = "the result of delays" if isinstance(source, Result) else str(source)
    result = source if isinstance(source, Result) else Result.load(name)
    if result.model != "delays" or not result.converged:
        raise InputError("--delays needs a converged result of `jaxhiv delays FILE --out DIR`.")
    return result, name


def series_as_inputs(observations: Mapping[str, ObservedSeries] | None) -> list[InputSummary]:
    """Series that were given in Python, for the hash of a result's input."""
    texts = (
        repr((name, _content(series))) for name, series in sorted((observations or {}).items())
    )
    return [InputSummary(hashlib.sha256(text.encode()).hexdigest()) for text in texts]


def _content(value: Any) -> Any:
    """The value as plain lists and dictionaries, without the record of where it was read."""
    if isinstance(value, ObservedSeries | Parametrised):
        fields = sorted(vars(value).keys() - {"source", "row_numbers"})
        return type(value).__name__, {name: _content(getattr(value, name)) for name in fields}
    return np.asarray(value).tolist()
