"""The limits on every size that a compartment model's file can set.

They are checked on the file's keys, before any array is made. The limits on formulas are in
`models/compartments/formulas.py`.
"""

import math
from collections.abc import Mapping
from typing import Any

from jaxhiv.errors import InputError
from jaxhiv.io.compartments.schema import (
    EVERYONE,
    AgeBands,
    CompartmentSettings,
    FlowSection,
    listed,
)
from jaxhiv.limits import MAX_GROUPS, MAX_STATES, MAX_STEPS, check_size

MAX_STRATIFICATIONS = 16
MAX_FLOWS = 500
# A flow has a route for each compartment in `from` and each part of its `split`.
MAX_ROUTES = 2_000
MAX_FLOW_NAMES = 500
MAX_PARAMETERS = 2_000
MAX_PARAMETER_VALUES = 1_000_000
MAX_TABLE_YEARS = 2_000
MAX_KNOTS = 200
MAX_DURATIONS = 1_000
MAX_FORCES = 200
MAX_OUTPUTS = 500
MAX_SHOWN = 500
MAX_OBSERVATIONS = 200
MAX_SCENARIOS = 200
MAX_PROGRAMMES = 100
# A change is one entry under set, multiply or add, in a scenario or a programme.
MAX_CHANGES = 1_000
MAX_FITTED_VALUES = 2_000
# These two grow in proportion if the limits on groups or steps are raised.
MAX_RATE_VALUES = 100_000_000
MAX_REPORTED_VALUES = 20_000_000

# The quantities that are shown if the file names none.
DEFAULT_SHOWN = 6

_USE_STRATA = "Describe those that are alike by [strata]."
_KEEP_FEWER = "Keep fewer in one file."


def check_count(where: str, count: int, limit: float, remedy: str, what: str = "") -> None:
    """Refuse a count above its limit. `where` is the file or key, and `what` is counted."""
    if count > limit:
        counted = f"{count:,} {what}".rstrip()
        raise InputError(f"{where}: {counted} are more than the limit of {limit:,.0f}. {remedy}")


def check_sizes(settings: CompartmentSettings, name: str, max_groups: int, max_steps: int) -> None:
    """Refuse a model that is too large. `name` is what messages call its file."""
    if settings.last_year < settings.first_year:
        raise InputError(
            f"{name}: last_year = {settings.last_year} is before first_year = "
            f"{settings.first_year}. Correct one of them."
        )
    years = settings.last_year + 1 - settings.first_year
    steps = years * settings.steps_per_year
    time_keys = f"{name}: first_year, last_year and steps_per_year"
    check_size(time_keys, steps=steps, max_steps=max_steps)
    _check_entries(settings, name)
    strata = {
        key: len(bands.labels if isinstance(bands, AgeBands) else bands)
        for key, bands in settings.strata.items()
    }
    groups = math.prod(strata.values())
    check_size(f"{name}: strata, in combination", groups=groups, max_groups=max_groups)

    routes = sum(_routes(flow, settings) for flow in settings.flows)
    flow_names = len({flow_name for flow in settings.flows for flow_name in flow.names})
    durations = sum(_durations(entry, strata) for entry in settings.durations.values())
    what = "routes (one for each compartment in from, and each part of a split)"
    check_count(f"{name}: flows", routes, MAX_ROUTES, _USE_STRATA, what)
    check_count(f"{name}: flows", flow_names, MAX_FLOW_NAMES, "Name fewer.", "names")
    what = "durations (one for each stratum in by)"
    check_count(f"{name}: durations", durations, MAX_DURATIONS, _KEEP_FEWER, what)
    _check_changes(settings, name)

    raised = max(max_groups / MAX_GROUPS, 1) * max(max_steps / MAX_STEPS, 1)
    check_count(
        f"{name}: flows, strata and steps",
        routes * groups * steps,
        MAX_RATE_VALUES * raised,
        "Use fewer of one, or raise it in proportion with --max-steps.",
        "rates (routes times groups times steps)",
    )
    quantities = len(settings.compartments) + flow_names + len(settings.outputs)
    shown = len(settings.shown) if settings.shown else DEFAULT_SHOWN
    check_count(
        f"{name}: outputs, strata, scenarios and years",
        years * (quantities * (1 + sum(strata.values())) + len(settings.scenarios) * shown),
        MAX_REPORTED_VALUES * raised,
        "Use fewer of one, or raise it in proportion with --max-steps.",
        "reported values",
    )


def _check_entries(settings: CompartmentSettings, name: str) -> None:
    """The number of entries in each table or list."""
    limits = {
        "strata": (MAX_STRATIFICATIONS, "Merge some stratifications, or remove them."),
        "compartments": (MAX_STATES, _USE_STRATA),
        "flows": (MAX_FLOWS, _USE_STRATA),
        "parameters": (MAX_PARAMETERS, _USE_STRATA),
        "forces": (MAX_FORCES, _USE_STRATA),
        "outputs": (MAX_OUTPUTS, _KEEP_FEWER),
        "shown": (MAX_SHOWN, "Show fewer."),
        "observations": (MAX_OBSERVATIONS, "Put a quantity's groups in one table."),
        "scenarios": (MAX_SCENARIOS, "Share them among files that each extend the model."),
    }
    for key, (limit, remedy) in limits.items():
        check_count(f"{name}: {key}", len(getattr(settings, key) or ()), limit, remedy)


def _check_changes(settings: CompartmentSettings, name: str) -> None:
    programmes = list(settings.budget.programmes.values()) if settings.budget else []
    check_count(f"{name}: budget.programmes", len(programmes), MAX_PROGRAMMES, "Merge some.")
    scenario_parts = [part for parts in settings.scenarios.values() for part in listed(parts)]
    for key, tables in (("scenarios", scenario_parts), ("budget.programmes", programmes)):
        changes = sum(len(table.effects) for table in tables)
        check_count(f"{name}: {key}", changes, MAX_CHANGES, _KEEP_FEWER, "changes to parameters")


def _routes(flow: FlowSection, settings: CompartmentSettings) -> int:
    sources = settings.compartments if flow.from_ == EVERYONE else listed(flow.from_)
    return max(len(sources), 1) * max(len(flow.split), 1)


def _durations(entry: Any, strata: Mapping[str, int]) -> int:
    return strata.get(str(entry.get("by")), 1) if isinstance(entry, Mapping) else 1
