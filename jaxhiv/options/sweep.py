"""The options of `sweep`."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar

from jaxhiv.options import common, forms
from jaxhiv.options.common import Command, SizeLimits
from jaxhiv.options.declaring import argument, option

if TYPE_CHECKING:
    from collections.abc import Mapping
    from pathlib import Path

    from jaxhiv.analyses.sweep.subject import Subject, Vary
    from jaxhiv.sweeps.experiment import Wanted

_cluster = partial(option, panel="Cluster")


@dataclass(frozen=True, eq=False)
class Sweeping(Command):
    """What `sweep` and `sensitivity` share: what is varied and kept, and where it is evaluated."""

    model: Subject = argument(
        forms.FILE,
        "A model, or an analysis to fit, and what to vary.",
        in_python="Or any model, a fit, a result, or a JAX function that takes the keys of `vary`.",
        metavar="MODEL.toml",
    )
    _: KW_ONLY
    vary: Vary | None = option(None, None, "As in a file's `[sweep]` table, which it overrides.")
    outputs: Wanted = option(
        None,
        forms.QUANTITY_NAMES,
        "The quantities to keep, such as totals.infections.",
        in_python="Or a JAX function of the model that returns an array or a dict of arrays.",
    )
    data: Any = option(None, None, "The data that a model's derived quantities need.")
    seed: int = common.seed_option()
    chunk: int | None = option(
        None, forms.WHOLE, "The draws in each piece of work, and in each stored part."
    )
    workers: int | None = _cluster(None, forms.WHOLE, "Start so many Dask workers here.")
    scheduler: str | None = _cluster(
        None, forms.TEXT, "Join the Dask cluster at this address.", metavar="ADDRESS"
    )


@dataclass(frozen=True, eq=False)
class SweepOptions(Sweeping, SizeLimits):
    """Run a model at many draws of its parameters, and summarise its outputs."""

    name: ClassVar[str] = "sweep"
    heading: ClassVar[str] = common.ACROSS_MODELS
    # The rows are in the output folder, if they are wanted.
    on_command_line: ClassVar[Mapping[str, Any]] = {"keep_draws": False}

    _: KW_ONLY
    draws: int | None = option(None, forms.WHOLE, "The number of draws; a grid has its own.")
    design: str | None = option(
        None, forms.TEXT, "random, latin-hypercube, sobol or grid, in place of the file's."
    )
    float32: bool = option(
        False, forms.FLAG, "Evaluate in single precision, and report the error of the first draws."
    )
    level: float = common.level_option("The share of draws between the limits of the summary.")
    out: str | Path | None = option(
        None, None, "A folder for the rows, as Parquet under `draws/`; the same call then resumes."
    )
    keep_draws: bool = option(
        True, None, "Without `out`, put the rows in `Result.draws`, up to 20 million numbers."
    )
