"""What makes a stored sweep the same as the one that is asked for."""

import dataclasses
import hashlib
import json
from collections.abc import Iterator, Mapping
from typing import Any, NoReturn

import equinox as eqx
import jax
import numpy as np

from jaxhiv.errors import InputError
from jaxhiv.sweeps.designs import FIXED_SIZE
from jaxhiv.sweeps.job import Job
from jaxhiv.sweeps.store import Store

_MOST_ROWS_CHECKED = 4096
# What other hardware, or another chunk size, may change in an output.
_ROUNDING = {"float64": 1e-9, "float32": 1e-3}


def describe(job: Job) -> dict[str, Any]:
    """The content of sweep.json."""
    design, experiment = job.design, job.setup.experiment
    contents = {"": experiment.model, "data": experiment.data, "vary": experiment.changes}
    description = {
        "design": design.kind,
        "seed": design.seed,
        "draws": design.count,
        "precision": job.precision,
        "distributions": [
            [
                name,
                marginal.family,
                marginal.numbers,
                marginal.points if design.kind == "grid" else None,
            ]
            for name, marginal in design.marginals.items()
        ],
        "outputs": job.setup.outputs,
        "model": {name.lstrip("."): digest for name, digest in _digests(contents, "")},
    }
    return json.loads(json.dumps(description))


def digest(description: Mapping[str, Any]) -> str:
    """One hash of a description."""
    return hashlib.sha256(json.dumps(description).encode()).hexdigest()


def _digests(node: Any, name: str) -> Iterator[tuple[str, str]]:
    """A short hash of every array and setting, by its dotted name."""
    node = getattr(node, "digest", node)
    if dataclasses.is_dataclass(node) and not isinstance(node, type):
        node = {field.name: getattr(node, field.name) for field in dataclasses.fields(node)}
    if isinstance(node, tuple | list) and not all(isinstance(x, str | int | float) for x in node):
        node = node._asdict() if hasattr(node, "_asdict") else dict(enumerate(node))
    if isinstance(node, Mapping):
        for key, item in node.items():
            yield from _digests(item, f"{name}.{key}")
        return
    if eqx.is_array(node) and not jax.dtypes.issubdtype(node.dtype, jax.dtypes.prng_key):
        # Without the last bits, in which the same formula differs between processors.
        fraction, exponent = np.frexp(np.asarray(node, float))
        numbers = np.ldexp(np.rint(fraction * 2**40), exponent - 40)
        content = f"{node.shape}".encode() + numbers.tobytes()
    elif isinstance(node, str | int | float | tuple | list | None):
        content = json.dumps(node).encode()
    else:
        return
    yield name, hashlib.sha256(content).hexdigest()[:16]


def refuse_another_sweep(job: Job, store: Store, wanted: dict[str, Any]) -> None:
    """Stop unless the draws in the store are the very ones that this job would give."""
    stored, parts = store.description(), store.parts()
    if stored is None or not parts:
        return

    def refuse(difference: str) -> NoReturn:
        raise InputError(
            f"{store.folder} holds a sweep with {difference}, and the two must not be mixed. "
            "Choose another folder with --out, or delete that one."
        )

    for key in ("seed", "design", "precision"):
        if stored.get(key) != wanted[key]:
            refuse(f"{key} {stored.get(key)}, not {wanted[key]}")
    for key in ("distributions", "outputs"):
        if stored.get(key) != wanted[key]:
            refuse(f"other {key}")
    for name, found in stored["model"].items():
        if wanted["model"].get(name, found) != found:
            refuse(f"another model ('{name}' has changed)")
    fixed = job.design.kind in FIXED_SIZE and stored["draws"] != wanted["draws"]
    if fixed or max(held.stop for held in parts) > wanted["draws"]:
        refuse(f"{stored['draws']:,} draws, not {wanted['draws']:,}")

    # Any other change, to the model's structure or to code, shows in the numbers.
    held, path = next(iter(parts.items()))
    names = [*job.setup.marginals, *job.setup.outputs]
    new = job.part(held[: min(_MOST_ROWS_CHECKED, max(job.part_size, 64))])
    old = store.read(held, path, names).slice(0, len(new.draws))
    for name, now in zip(names, [*new.values, *new.results], strict=True):
        before, rounding = old[name].to_numpy(), _ROUNDING[now.dtype.name]
        sizes = abs(before[np.isfinite(before)])
        typical = np.median(sizes) if len(sizes) else 0.0
        if not np.allclose(before, now, rounding, rounding * typical, equal_nan=True):
            refuse(f"another model ('{name}' no longer comes out the same)")
