"""What makes a stored sweep the same as the one that is asked for."""

import dataclasses
import hashlib
import json
from collections.abc import Iterator, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxhiv.errors import InputError
from jaxhiv.sweeps.designs import FIXED_SIZE
from jaxhiv.sweeps.job import Job
from jaxhiv.sweeps.store import Store

_FEWEST_ROWS_CHECKED = 64
_MOST_ROWS_CHECKED = 4096
# Hashes leave out the last of a float's 53 bits, in which a formula differs between processors.
_HASHED_BITS = 40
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
    # As it would be read back, with lists for tuples, so that the two compare equal.
    return json.loads(json.dumps(description))


def digest(description: Mapping[str, Any]) -> str:
    """One hash of a description."""
    return hashlib.sha256(json.dumps(description).encode()).hexdigest()


def _digests(node: Any, name: str) -> Iterator[tuple[str, str]]:
    """A short hash of every array and setting, by its dotted name."""
    # An object with a digest of its own stands for itself by that.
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
        fraction, exponent = np.frexp(np.asarray(node, float))
        numbers = np.ldexp(np.rint(fraction * 2**_HASHED_BITS), exponent - _HASHED_BITS)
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
    draws_reached = max(draws.stop for draws in parts)
    difference = _difference_in_settings(stored, wanted, draws_reached) or _difference_in_rows(
        job, store
    )
    if difference:
        raise InputError(
            f"{store.folder} holds a sweep with {difference}, and the two must not be mixed. "
            "Choose another folder with --out, or delete that one."
        )


def _difference_in_settings(
    stored: dict[str, Any], wanted: dict[str, Any], draws_reached: int
) -> str | None:
    """The first difference between two descriptions, in words."""
    for key in ("seed", "design", "precision"):
        if stored.get(key) != wanted[key]:
            return f"{key} {stored.get(key)}, not {wanted[key]}"
    for key in ("distributions", "outputs"):
        if stored.get(key) != wanted[key]:
            return f"other {key}"
    for name, stored_hash in stored["model"].items():
        if wanted["model"].get(name, stored_hash) != stored_hash:
            return f"another model ('{name}' has changed)"
    cannot_resize = wanted["design"] in FIXED_SIZE and stored["draws"] != wanted["draws"]
    if cannot_resize or draws_reached > wanted["draws"]:
        return f"{stored['draws']:,} draws, not {wanted['draws']:,}"
    return None


def _difference_in_rows(job: Job, store: Store) -> str | None:
    """Evaluates the first stored draws again, which shows a change in structure or in code."""
    draws, path = next(iter(store.parts().items()))
    names = [*job.setup.marginals, *job.setup.outputs]
    count = min(_MOST_ROWS_CHECKED, max(job.part_size, _FEWEST_ROWS_CHECKED))
    new = job.part(draws[:count])
    old = store.read(draws, path, names).slice(0, len(new.draws))
    for name, new_column in zip(names, [*new.values, *new.results], strict=True):
        old_column = old[name].to_numpy()
        rounding = _ROUNDING[new_column.dtype.name]
        sizes = abs(old_column[np.isfinite(old_column)])
        typical = np.median(sizes) if len(sizes) else 0.0
        if not np.allclose(
            old_column, new_column, rtol=rounding, atol=rounding * typical, equal_nan=True
        ):
            return f"another model ('{name}' no longer comes out the same)"
    return None
