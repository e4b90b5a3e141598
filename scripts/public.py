"""What is promised to users: the names that docs/api.md lists, and the commands' options.

Run as a module, it adds what is new to the record against which they are tested.
"""

import dataclasses
import importlib
import inspect
import sys
from pathlib import Path
from typing import Any, NamedTuple

import typer

from jaxhiv.cli.app import app

# The first is never written again. The second has the lines that have grown or appeared since.
RELEASED = Path(__file__).parents[1] / "tests" / "promised" / "names.txt"
ADDED = Path(__file__).parents[1] / "tests" / "added-names.txt"
PACKAGES = ("jaxhiv", "jaxhiv.durations", "jaxhiv.models")
BY_MODULE = {
    "jaxhiv.parameters": (
        "parameter",
        "REAL",
        "POSITIVE",
        "NON_NEGATIVE",
        "PROBABILITY",
        "SIMPLEX",
    ),
    "jaxhiv.models.base": ("Order",),
}
# Classes that users are handed and do not build, with the attributes that they may read.
_RETURNED = {
    "jaxhiv.Result": (
        "model title converged reason log_likelihood findings warnings estimates tables settings "
        "details files inputs input_hash device version fit posterior draws"
    ),
    "jaxhiv.Table": "",
    "jaxhiv.models.compartments.Compartments": "",
    "jaxhiv.result.Estimate": "value se lower upper",
    "jaxhiv.inference.fitting.Fit": "model data log_likelihood log_posterior",
    "jaxhiv.inference.bayes.posterior.Posterior": "method draws parameters axes reason warnings",
    "jaxhiv.models.transmission.Trajectory": (
        "infections aids_cases aids_deaths non_aids_deaths other_deaths force_of_infection "
        "susceptible infected aids"
    ),
}
# The methods and properties that are public. Subclasses inherit them.
_MEMBERS = {
    "Result": "plot save load document to_json",
    "Table": "frame has numbers counts labels times",
    "Posterior": "to_arviz to_netcdf",
    "Fit": "converged reason standard_errors",
    "Duration": (
        "parameters replace cdf survival density hazard log_cdf log_survival log_density "
        "log_interval quantile mean variance sample discretise rescaled"
    ),
    "PhaseType": "generator occupancy",
    "MultiState": "time_to",
    "Model": (
        "parameters replace predict log_likelihood simulate_data log_prior derived starting_values "
        "free_parameters derived_constraints derived_order derived_axes axis_labels observed "
        "unconstrained from_unconstrained"
    ),
    "Dynamics": "outputs stocks ratios group_sets observe",
    "CountModel": "count_errors pearson_residuals",
    "Transmission": "simulate years without_interventions",
    "ModelBuilder": (
        "stratify compartment parameter duration force flow output prior observation scenario "
        "build save"
    ),
    "Compartments": "simulate years scenarios",
    "BackCalculation": "of infections",
    "CaseSeries": "of",
    "StageModel": "generator duration",
}


class Name(NamedTuple):
    """A public name. `signature` is None for what users do not call."""

    module: str
    name: str
    value: Any
    signature: inspect.Signature | None
    attributes: tuple[str, ...] = ()


def names() -> list[Name]:
    """Every public name, each class followed by its members."""
    listed = {name: sorted(importlib.import_module(name).__all__) for name in PACKAGES}
    pairs = [(module, name) for module, own in (listed | BY_MODULE).items() for name in own]
    pairs += [(path.rpartition(".")[0], path.rpartition(".")[2]) for path in _RETURNED]
    found = []
    for module, name in dict.fromkeys(pairs):
        value = getattr(importlib.import_module(module), name)
        attributes = _RETURNED.get(f"{module}.{name}")
        members = _MEMBERS.get(name, "").split()
        # A class with `of` is built by that, and its fields are its own affair.
        signature = _signature(value) if attributes is None and "of" not in members else None
        found.append(Name(module, name, value, signature, tuple((attributes or "").split())))
        for member in members:
            method = inspect.getattr_static(value, member)
            method = method if isinstance(method, property) else getattr(value, member)
            found.append(Name(module, f"{name}.{member}", method, _signature(method)))
    return found


def _signature(value: Any) -> inspect.Signature | None:
    """Without annotations, which may grow more exact, and without `self`."""
    if not callable(value) or (inspect.isclass(value) and not dataclasses.is_dataclass(value)):
        return None
    if inspect.isabstract(value):
        return None
    parameters = inspect.signature(value.__init__ if inspect.isclass(value) else value).parameters
    kept = [each.replace(annotation=each.empty) for n, each in parameters.items() if n != "self"]
    return inspect.Signature(kept)


def surface() -> dict[str, list[str]]:
    """Each name with its parameters or attributes, and each command with its options.

    A trailing "?" marks what may be left out, and "*" begins those that go by name only.
    """
    found = {}
    for each in names():
        fields = getattr(each.value, "__annotations__", ())
        words = [f"{name}?" for name in each.attributes if name in fields]
        found[f"{each.module}.{each.name}"] = ["*", *words] if words else _words(each.signature)
    for name, command in typer.main.get_command(app).commands.items():  # type: ignore[attr-defined]
        words = [
            word + "?" * (not each.required)
            for each in command.params
            for word in (*each.opts, *each.secondary_opts)
        ]
        flags = sorted(word for word in words if word.startswith("-"))
        found[f"jaxhiv {name}"] = [*(word for word in words if word not in flags), "*", *flags]
    return found


def _words(signature: inspect.Signature | None) -> list[str]:
    placed, named = [], []
    for each in signature.parameters.values() if signature else ():
        is_needed = each.default is each.empty and each.kind is not each.VAR_KEYWORD
        word = each.name + "?" * (not is_needed)
        (placed if each.kind is each.POSITIONAL_OR_KEYWORD else named).append(word)
    return [*placed, "*", *named] if named else placed


def broken(promised: dict[str, list[str]], actual: dict[str, list[str]]) -> list[str]:
    """How a script that relies on `promised` could now fail. Optional additions break nothing."""
    problems = [f"{name} is gone" for name in promised if name not in actual]
    for name in promised.keys() & actual.keys():
        old, new = promised[name], actual[name]
        bare = [word.rstrip("?") for word in new]
        for place, word in enumerate(old):
            if word != "*" and word.rstrip("?") not in bare:
                problems.append(f"{name} has lost {word.rstrip('?')}")
            elif "*" not in old[: place + 1] and bare.index(word.rstrip("?")) != place:
                problems.append(f"{name} has moved {word.rstrip('?')}")
        needed = [word for word in new if word != "*" and not word.endswith("?")]
        problems += [f"{name} now needs {word}" for word in needed if word not in old]
    return sorted(problems)


def recorded(file: Path) -> dict[str, list[str]]:
    lines = (line.partition(":") for line in file.read_text().splitlines())
    return {name: words.split() for name, _, words in lines}


def promised() -> dict[str, list[str]]:
    """The surface as it was last recorded."""
    return recorded(RELEASED) | recorded(ADDED)


if __name__ == "__main__":
    if problems := broken(promised(), now := surface()):
        sys.exit("\n".join(problems))
    released = recorded(RELEASED)
    added = sorted(name for name in now if now[name] != released.get(name))
    ADDED.write_text("".join(" ".join([f"{name}:", *now[name]]) + "\n" for name in added))
