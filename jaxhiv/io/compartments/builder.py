"""Describing a compartment model in Python, in the words of its model file."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import tomli_w

from jaxhiv.errors import InputError
from jaxhiv.io.compartments.file import read_compartment_file
from jaxhiv.limits import MAX_GROUPS, MAX_STEPS

if TYPE_CHECKING:
    from jaxhiv.models.compartments import Compartments


class ModelBuilder:
    """Collects a compartment model part by part. Each method returns the builder.

    `ModelBuilder(first_year, last_year, **settings)` takes a model file's top-level keys, such as
    `steps_per_year`, and the limits `max_groups` and `max_steps`. Give `format=2` for the quicker
    scheme. The methods' keywords are the keys of its tables; see docs/compartment-files.md.
    """

    has_compartments = True

    def __init__(
        self,
        first_year: int,
        last_year: int,
        *,
        max_groups: int = MAX_GROUPS,
        max_steps: int = MAX_STEPS,
        **settings: Any,
    ) -> None:
        self._content = {"first_year": first_year, "last_year": last_year, **_as_in_file(settings)}
        self._limits = {"max_groups": max_groups, "max_steps": max_steps}

    def stratify(
        self, name: str, labels: Sequence[str | int], *, widths: Sequence[float] | None = None
    ) -> Self:
        """Name a stratification. With `widths`, in years, people age through its bands."""
        bands = labels if widths is None else {"labels": labels, "widths": widths}
        return self._add("strata", name, bands)

    def compartment(
        self, name: str, by: str | Sequence[str] = (), *, initial: Any = None, into: Any = None
    ) -> Self:
        """Add a compartment divided `by` stratifications, with its `initial` people."""
        if initial is not None:
            self._add("initial", name, {"number": initial, "into": into or {}})
        return self._add("compartments", name, by)

    def parameter(self, name: str, value: Any = None, *, prior: Any = None, **keys: Any) -> Self:
        """Add a number, numbers `by` strata, a formula, a `table` or a `smooth` curve."""
        if prior is not None:
            self.prior(name, **prior)
        if isinstance(value, str) and not keys:
            return self._add("parameters", name, value)
        if value is not None:
            keys["value"] = value
        return self._add("parameters", name, keys)

    def duration(self, name: str, duration: Any, *, by: str | None = None) -> Self:
        """Add any duration, in years; or one for each stratum of `by`."""
        entry = duration if by is None else {"by": by, "value": duration}
        return self._add("durations", name, entry)

    def force(self, name: str, infectious: Any, **keys: Any) -> Self:
        """Add a force of infection, for the rates of flows to name."""
        return self._add("forces", name, {"infectious": infectious, **keys})

    def flow(self, source: Any = None, to: str | None = None, **keys: Any) -> Self:
        """Add a flow: without `source` an entry, and without `to`, `along` or `split` an exit."""
        ends = {key: end for key, end in (("from", source), ("to", to)) if end is not None}
        self._content.setdefault("flows", []).append(_as_in_file(ends | keys))
        return self

    def output(self, name: str, formula: str) -> Self:
        """Add a sum, ratio or other formula of compartments and named flows."""
        return self._add("outputs", name, formula)

    def prior(self, name: str, **keys: Any) -> Self:
        """Have a parameter fitted, under the prior with this `distribution`."""
        return self._add("priors", name, keys)

    def observation(self, name: str, **keys: Any) -> Self:
        """Add an observed series, from a `file` or from `years` and `values`."""
        return self._add("observations", name, keys)

    def scenario(self, name: str, **keys: Any) -> Self:
        """Add a scenario, which will `set`, `multiply` or `add` to parameters from `start`."""
        return self._add("scenarios", name, keys)

    def build(self) -> "Compartments":
        """Check the description, and give the model."""
        from jaxhiv.io.compartments.building import build_model

        return build_model(read_compartment_file(self._content, **self._limits))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the description as a model file."""
        content = read_compartment_file(self._content, **self._limits).content()
        Path(path).write_text(tomli_w.dumps(content), encoding="utf-8")

    def _add(self, table: str, name: str, entry: Any) -> Self:
        entries = self._content.setdefault(table, {})
        if name in entries:
            raise InputError(f"The model has '{name}' among its {table} already. Add it once.")
        entries[name] = _as_in_file(entry)
        return self


def _as_in_file(value: Any) -> Any:
    """Arrays, ranges and tuples as the lists that a file would have."""
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, Mapping):
        return {_as_in_file(key): _as_in_file(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [_as_in_file(item) for item in value]
    return value
