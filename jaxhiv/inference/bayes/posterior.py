"""Posterior draws with their diagnostics, and their export to ArviZ. Needs no JAX."""

import dataclasses
import os
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxhiv.errors import InputError, import_extra

Rows = list[dict[str, Any]]


class Check(NamedTuple):
    """Observed counts and their replicates, one of each for every posterior draw used."""

    cells: tuple[str, ...]
    observed: Float[np.ndarray, "draw cell"]
    replicated: Float[np.ndarray, "draw cell"]
    p_value: float


@dataclasses.dataclass(frozen=True, repr=False, kw_only=True)
class Posterior:
    """Draws of the free parameters and the derived quantities, as (chain, draw, ...) arrays.

    `reason` says why they cannot be trusted, and is None if they can. `axes` labels the further
    dimensions of each array. `diagnostics` has a row for each quantity, `sampler` one for each
    run, and `priors` one for each element of a parameter.
    """

    method: str
    draws: dict[str, Float[np.ndarray, "chain draw ..."]]
    parameters: tuple[str, ...]
    axes: dict[str, dict[str, tuple[str, ...]]]
    reason: str | None
    warnings: list[str]
    diagnostics: Rows
    sampler: Rows
    priors: Rows
    checks: dict[str, Check]
    statistics: dict[str, Float[np.ndarray, "chain draw"]]
    # Each draw's expected observations, if they came with its other results.
    predictions: Float[np.ndarray, "chain draw observation"] | None = None

    def __repr__(self) -> str:
        chains, draws = next(iter(self.draws.values())).shape[:2]
        verdict = f"not to be trusted. {self.reason}" if self.reason else "passed its diagnostics"
        return (
            f"Posterior by {' and '.join(samplers_of(self))}, {chains} x {draws} draws: {verdict}"
        )

    @classmethod
    def merged(cls, parts: Mapping[str, "Posterior"]) -> "Posterior":
        """Independent posteriors as one, with each one's label before its names."""
        if len(parts) == 1:
            return next(iter(parts.values()))

        def by_name(field: str) -> dict[str, Any]:
            return {
                f"{label}.{name}" if label else name: value
                for label, part in parts.items()
                for name, value in getattr(part, field).items()
            }

        def rows(field: str) -> Rows:
            return [
                {"fit": label or "main"} | row
                for label, part in parts.items()
                for row in getattr(part, field)
            ]

        reasons = [f"{label}: " * bool(label) + p.reason for label, p in parts.items() if p.reason]
        return cls(
            method=next(iter(parts.values())).method,
            draws=by_name("draws"),
            parameters=tuple(
                f"{label}." * bool(label) + name
                for label, part in parts.items()
                for name in part.parameters
            ),
            axes=by_name("axes"),
            reason=reasons[0] if reasons else None,
            warnings=[warning for part in parts.values() for warning in part.warnings],
            diagnostics=rows("diagnostics"),
            sampler=rows("sampler"),
            priors=rows("priors"),
            checks=by_name("checks"),
            statistics=by_name("statistics"),
        )

    def to_arviz(self) -> Any:
        """ArviZ's own container: an InferenceData before ArviZ 1, and a DataTree since."""
        arviz = require_arviz()
        coords: dict[str, list[str]] = {}
        dims: dict[str, list[str]] = {}
        checked = {name: {"cell": check.cells} for name, check in self.checks.items()}
        for name, axes in (self.axes | checked).items():
            for axis, ticks in axes.items():
                # One name stands for one set of labels, and for no variable.
                taken = axis in self.draws or coords.get(axis, list(ticks)) != list(ticks)
                axis = _stored(f"{name}_{axis}" if taken else axis)
                coords[axis] = list(ticks)
                dims.setdefault(_stored(name), []).append(axis)
        flags = [flag for name, flag in self.statistics.items() if name.endswith("diverging")]
        groups = {
            "posterior": self.draws,
            "sample_stats": self.statistics | ({"diverging": np.any(flags, 0)} if flags else {}),
            "posterior_predictive": {n: c.replicated[None] for n, c in self.checks.items()},
            "observed_data": {n: c.observed.mean(axis=0) for n, c in self.checks.items()},
        }
        groups = {
            group: {_stored(name): array for name, array in arrays.items() if array.size}
            for group, arrays in groups.items()
            if arrays
        }
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(**groups, coords=coords, dims=dims)
        return arviz.from_dict(groups, coords=coords, dims=dims)

    def to_netcdf(self, path: str | os.PathLike[str]) -> None:
        """Write the file that `arviz.from_netcdf` opens."""
        data = self.to_arviz()
        try:
            data.to_netcdf(os.fspath(path), engine="h5netcdf")
        except OSError as error:
            raise InputError(f"Could not write {path}: {error}. Choose another file.") from error


def samplers_of(posterior: Posterior) -> list[str]:
    """What drew it. The method "nuts" runs "hmc", in lock step, wherever that converges."""
    return sorted({run.get("sampler", posterior.method) for run in posterior.sampler})


def require_arviz() -> Any:
    """The module, or an error that says how to install it."""
    with warnings.catch_warnings():
        # ArviZ 0.23 announces its successor on import.
        warnings.simplefilter("ignore", FutureWarning)
        return import_extra("arviz", "arviz", "Export to ArviZ")


def _stored(name: str) -> str:
    """NetCDF takes a slash for a path."""
    return name.replace("/", "_")
