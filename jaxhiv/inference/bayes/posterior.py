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
                _prefixed(label, ".", name): value
                for label, part in parts.items()
                for name, value in getattr(part, field).items()
            }

        def rows(field: str) -> Rows:
            return [
                {"fit": label or "main"} | row
                for label, part in parts.items()
                for row in getattr(part, field)
            ]

        reasons = [
            _prefixed(label, ": ", part.reason) for label, part in parts.items() if part.reason
        ]
        return cls(
            method=next(iter(parts.values())).method,
            draws=by_name("draws"),
            parameters=tuple(
                _prefixed(label, ".", name)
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
        coords, dims = self._arviz_axes()
        statistics = dict(self.statistics)
        # In merged posteriors, a draw has diverged if it did in any of them.
        flags = [flag for name, flag in statistics.items() if name.endswith("diverging")]
        if flags:
            statistics["diverging"] = np.any(flags, axis=0)
        groups = {
            "posterior": self.draws,
            "sample_stats": statistics,
            "posterior_predictive": {
                name: check.replicated[None] for name, check in self.checks.items()
            },
            "observed_data": {
                name: check.observed.mean(axis=0) for name, check in self.checks.items()
            },
        }
        groups = {
            group: {_netcdf_name(name): array for name, array in arrays.items() if array.size}
            for group, arrays in groups.items()
            if arrays
        }
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(**groups, coords=coords, dims=dims)
        return arviz.from_dict(groups, coords=coords, dims=dims)

    def _arviz_axes(self) -> tuple[dict[str, list[str]], dict[str, list[str]]]:
        """The labels of each axis, and the axes of each variable."""
        coords: dict[str, list[str]] = {}
        dims: dict[str, list[str]] = {}
        check_axes = {name: {"cell": check.cells} for name, check in self.checks.items()}
        for name, axes in (self.axes | check_axes).items():
            for axis, ticks in axes.items():
                # An axis may not share its name with a variable, or with an axis of other labels.
                is_taken = axis in self.draws or coords.get(axis, list(ticks)) != list(ticks)
                axis = _netcdf_name(f"{name}_{axis}" if is_taken else axis)
                coords[axis] = list(ticks)
                dims.setdefault(_netcdf_name(name), []).append(axis)
        return coords, dims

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


def _netcdf_name(name: str) -> str:
    """NetCDF takes a slash for a path."""
    return name.replace("/", "_")


def _prefixed(label: str, separator: str, text: str) -> str:
    return f"{label}{separator}{text}" if label else text
