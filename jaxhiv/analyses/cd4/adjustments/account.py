"""What the steps before the fit hand on: counts, and an account of them for the reader."""

import dataclasses
from typing import NamedTuple

import pandas as pd

from jaxhiv.io.cd4 import DiagnosisCounts


@dataclasses.dataclass
class Account:
    """Paragraphs on the data and on the methods, warnings, and tables by name."""

    quality: list[str] = dataclasses.field(default_factory=list)
    methods: list[str] = dataclasses.field(default_factory=list)
    warnings: list[str] = dataclasses.field(default_factory=list)
    tables: dict[str, pd.DataFrame] = dataclasses.field(default_factory=dict)


class Adjusted(NamedTuple):
    """The counts to fit, and versions of them.

    Each of the `copies` is one draw of all that the steps leave uncertain. `steps` holds the
    counts after each step, and `if_missing` those under other odds of a late stage among the
    imputed. `quality` counts the cases that lack each field.
    """

    data: DiagnosisCounts
    account: Account
    copies: list[DiagnosisCounts]
    steps: dict[str, DiagnosisCounts]
    if_missing: dict[float, DiagnosisCounts]
    quality: DiagnosisCounts | None = None
