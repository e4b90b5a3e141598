"""Adjustments to the counts before the fit: their results, and notes on them for the report."""

import dataclasses
from typing import NamedTuple

import pandas as pd

from jaxhiv.io.cd4 import DiagnosisCounts


@dataclasses.dataclass
class Account:
    """Notes for the report, to which each adjustment adds.

    `quality` and `methods` are the paragraphs of the sections on data quality and on methods.
    """

    quality: list[str] = dataclasses.field(default_factory=list)
    methods: list[str] = dataclasses.field(default_factory=list)
    warnings: list[str] = dataclasses.field(default_factory=list)
    tables: dict[str, pd.DataFrame] = dataclasses.field(default_factory=dict)


class Adjusted(NamedTuple):
    """The counts to fit, and versions of them.

    Each of the `copies` is one random draw of the delays, imputations and migration. `steps` holds
    the counts after each adjustment. `if_missing` holds them with the odds of an imputed CD4 count
    below 350 multiplied by each key. `quality` counts the cases that lack each field.
    """

    data: DiagnosisCounts
    account: Account
    copies: list[DiagnosisCounts]
    steps: dict[str, DiagnosisCounts]
    if_missing: dict[float, DiagnosisCounts]
    quality: DiagnosisCounts | None = None
