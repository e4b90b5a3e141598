"""Evaluating a model at many draws of its parameters."""

import hashlib
import json
import tempfile
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import pyarrow as pa

from jaxhiv import progress
from jaxhiv.analyses.sweep_summary import summarise
from jaxhiv.errors import InputError
from jaxhiv.inference.options import Uncertainty
from jaxhiv.io.sweep_settings import SweepSettings
from jaxhiv.io.toml import validate
from jaxhiv.io.transmission.building import load_model
from jaxhiv.io.transmission.file import ModelSource, read_model_file
from jaxhiv.models.base import Model
from jaxhiv.result import Result
from jaxhiv.runtime import device_description, require_float64
from jaxhiv.sweeps.designs import Design
from jaxhiv.sweeps.experiment import Varied, set_up
from jaxhiv.sweeps.job import Job
from jaxhiv.sweeps.running import complete
from jaxhiv.sweeps.store import Store

# The most numbers that `Result.draws` holds in memory.
_MOST_NUMBERS_KEPT = 2 * 10**7


def sweep(
    model: ModelSource | Model,
    *,
    draws: int | None = None,
    vary: Mapping[str, Mapping[str, Any]] | None = None,
    outputs: Sequence[str] | None = None,
    design: str | None = None,
    data: Any = None,
    level: float = 0.95,
    seed: int = 0,
    out: str | Path | None = None,
    chunk: int | None = None,
) -> Result:
    """Draw parameters, evaluate the model at each draw, and summarise its outputs.

    Args:
        model: A model file, or any model, with the `data` that its derived quantities need.
        draws: How many; a grid settles that by itself.
        vary, outputs, design: As in a model file's `[sweep]` table, which they override.
        level: The share of draws between the limits of the summary.
        out: A folder for the rows, as Parquet under `draws/`; the same call then resumes.
            Without it the rows are in `Result.draws`, up to 20 million numbers.
        chunk: The draws in each Parquet part.
    """
    require_float64()
    options = Uncertainty("none", level, 1 if draws is None else draws, seed)
    if chunk is not None and chunk < 1:
        raise InputError(f"--chunk is {chunk}. Give a whole number of 1 or more.")
    overrides = {"vary": vary, "outputs": outputs, "design": design}
    job, title = _job(model, data, overrides, draws, seed)
    with ExitStack() as stack:
        store = Store(Path(out or stack.enter_context(tempfile.TemporaryDirectory())))
        stack.enter_context(store.locked())
        resumed = complete(job, store, chunk)
        with progress.task("Summarising"):
            summary = summarise(job, store, options, resumed)
        rows, width = None, len(job.outputs) + len(job.design.laws)
        if out is None and job.design.count * width <= _MOST_NUMBERS_KEPT:
            rows = pa.concat_tables(map(store.read, store.parts().values())).to_pandas()
        described = json.dumps(store.description()).encode()
    return Result(
        model="sweep",
        title=f"Sweep: {title}",
        settings={
            "design": job.design.kind,
            "draws": job.design.count,
            "level": level,
            "seed": seed,
        },
        input_hash=hashlib.sha256(described).hexdigest(),
        device=device_description(),
        draws=rows,
        **summary,
    )


def _job(
    source: ModelSource | Model, data: Any, overrides: dict[str, Any], draws: int | None, seed: int
) -> tuple[Job, str]:
    table: dict[str, Any] = {}
    if isinstance(source, Model):
        model, name, title = source, "The sweep", type(source).__name__
    else:
        file = read_model_file(source)
        model, name, title = load_model(file), file.name, file.settings.title
        if file.settings.sweep is not None:
            table = file.settings.sweep.model_dump(exclude_unset=True)
    table |= {key: value for key, value in overrides.items() if value is not None}
    if "vary" not in table:
        raise InputError(
            f"{name} varies nothing. Add a table such as [sweep.vary.contact_rates] with "
            'apply = "multiply", distribution = "lognormal", median = 1 and sigma = 0.1.'
        )
    settings = validate(table, SweepSettings, name)
    varied = [
        Varied(
            label,
            one.law(),
            one.parameter or label,
            one.apply,
            _names(one.per),
            {axis: _names(labels) for axis, labels in one.at.items()},
        )
        for label, one in settings.vary.items()
    ]
    try:
        experiment, laws, labels = set_up(model, data, varied, settings.outputs)
        return Job(experiment, Design.of(settings.design, laws, draws, seed), labels), title
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def _names(given: Any) -> tuple[str, ...]:
    return tuple(map(str, given if isinstance(given, list) else [given]))
