"""A compartment model that the user has designed."""

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhiv.durations import Duration
from jaxhiv.errors import InputError, suggestion
from jaxhiv.models.base import PREDICTION
from jaxhiv.models.compartments.dynamics import Course, run
from jaxhiv.models.compartments.formulas import FLOWS, SIGNED
from jaxhiv.models.compartments.observing import Measured, attached, is_ratio
from jaxhiv.models.compartments.outputs import FormulaEvaluator, reported
from jaxhiv.models.compartments.planning import plan
from jaxhiv.models.compartments.ranges import Range
from jaxhiv.models.compartments.structure import Scheme, Structure
from jaxhiv.models.observed import Dynamics, ObservedSeries
from jaxhiv.models.observed.attached import AttachedSeries
from jaxhiv.parameters import RATE, Constraint, Declaration, Scalar
from jaxhiv.priors.stated import ModelPrior, StatedPrior
from jaxhiv.programs import jit

BASELINE = "baseline"


class Compartments(Dynamics):
    """Compartments and the flows between them, from `load_model` or `ModelBuilder.build`.

    Parameters have the names of the model file, and a duration's are as in "incubation.shape". A
    fit estimates those that have a prior, and the smooth curves. A draw of the parameters at which
    a rate is negative, or shares miss 1, gives NaN.
    """

    has_compartments: ClassVar[bool] = True

    _: dataclasses.KW_ONLY
    structure: Structure = eqx.field(static=True, repr=False)
    values: dict[str, Array]
    durations: dict[str, Duration]
    # Each parameter's name, range and axes, in the order of the file.
    declared: tuple[tuple[str, Range, tuple[str, ...]], ...] = eqx.field(static=True, repr=False)
    priors: tuple[tuple[str, StatedPrior], ...] = eqx.field(static=True, default=())
    measured: tuple[Measured, ...] = eqx.field(static=True, default=(), repr=False)
    scheme: Scheme = eqx.field(static=True, default="three-moves")
    # The file's content as JSON, from which analyses take its observations, budget and title.
    description: str = eqx.field(static=True, default="", repr=False)

    @property
    def years(self) -> range:
        """The calendar years that are simulated."""
        return self.structure.years

    @property
    def scenarios(self) -> tuple[str, ...]:
        """The names of the scenarios."""
        return tuple(name for name, _ in self.structure.scenarios)

    def simulate(self, scenario: str | None = None) -> dict[str, Float[Array, "year *stratum"]]:
        """Compartments at the end of each year and named flows during it, by their own strata."""
        if scenario is not None and scenario not in self.scenarios:
            hint = suggestion(scenario, self.scenarios) if self.scenarios else "The model has none."
            raise InputError(f"There is no scenario '{scenario}'. {hint}")
        return _simulate(self, scenario)

    def outputs(self) -> dict[str, Float[Array, " year"]]:
        """Each compartment, named flow and output by year, for all strata together."""
        return self.reader().table()

    def reader(
        self, structure: Structure | None = None, strengths: Any = None, years: int | None = None
    ) -> FormulaEvaluator:
        """A simulation, perhaps of a changed structure and for fewer years, ready to be read."""
        structure = structure or self.structure
        return FormulaEvaluator(
            structure, self.values, self._run(structure, strengths, years), strengths
        )

    def derived(self, data: Any = None) -> dict[str, Array]:
        """Headline numbers; "totals.X" by year; "by_S.X" by year and S; and "scenarios.X".

        A flow's headline "total_X" is its sum over all years, and another quantity's "final_X" is
        its last value. "X_averted" is, for each scenario, how much less of the flow X there is.
        """
        return self._derived_from(self.reader())

    def derived_with_prediction(self, data: Any) -> dict[str, Array]:
        reader = self.reader()
        prediction = self.expected_from(self._measured_by(reader))
        return self._derived_from(reader) | {PREDICTION: prediction}

    def _derived_from(self, reader: FormulaEvaluator) -> dict[str, Array]:
        totals, summed = reader.table(), self._summed()
        derived = {f"total_{name}": totals[name].sum() for name in summed}
        derived |= {f"final_{name}": totals[name][-1] for name in totals if name not in summed}
        derived |= {f"totals.{name}": values for name, values in totals.items()}
        for axis, stratification in enumerate(self.structure.strata):
            for name, values in reader.table(axis).items():
                derived[f"by_{stratification.name}.{name}"] = values
        if self.scenarios:
            compared = self._compared()
            derived |= {f"scenarios.{name}": values for name, values in compared.items()}
            derived |= {
                f"{name}_averted": (totals[name] - values).sum(axis=1)
                for name, values in compared.items()
                if name in summed
            }
        return derived

    def derived_axes(self, name: str) -> tuple[str, ...]:
        table, dot, _ = name.partition(".")
        if not dot:
            return ("scenario",) if name.endswith("_averted") else ()
        if table == "scenarios":
            return "scenario", "year"
        return ("year",) if table == "totals" else ("year", table.removeprefix("by_"))

    def derived_constraints(self) -> dict[str, Constraint]:
        prefixes = ["totals.", "scenarios.", "total_", "final_"]
        prefixes += [f"by_{stratification.name}." for stratification in self.structure.strata]
        nodes = reported(self.structure)
        never_negative = [name for name, node in nodes.items() if SIGNED not in node.uses]
        return {prefix + name: RATE for prefix in prefixes for name in never_negative}

    def axis_labels(self) -> dict[str, tuple[str, ...]]:
        labels = {"year": tuple(map(str, self.years)), "scenario": self.scenarios}
        for stratification in self.structure.strata:
            labels[stratification.name] = stratification.labels
            labels[f"partner_{stratification.name}"] = stratification.labels
        for name, curve in self.structure.curves:
            labels[f"{name}_year"] = tuple(f"{knot:.6g}" for knot in curve.knots)
        return labels

    def declarations(self) -> dict[str, Declaration]:
        declarations = {
            name: Declaration(self.values[name], value_range.constraint(), axes, ("values", name))
            for name, value_range, axes in self.declared
        }
        for name, declaration in super().declarations().items():
            declarations[name.removeprefix("durations.")] = declaration
        return declarations

    def free_parameters(self) -> tuple[str, ...]:
        errors = [name for name in self.declarations() if name.startswith("observations.")]
        return tuple(dict.fromkeys([*dict(self.priors), *self.structure.smooth_curves, *errors]))

    def stated_priors(self) -> dict[str, ModelPrior]:
        """The part of `log_prior` that the model file states, and that a given prior replaces."""
        curves = self.structure.smooth_curves
        return {name: ModelPrior(prior, name in curves) for name, prior in self.priors}

    def log_prior(self) -> Scalar:
        """The stated priors, of which a smooth curve's is on its first knot, and its smoothness."""
        declarations, total = self.declarations(), jnp.zeros(())
        for name, (prior, is_on_first_knot) in self.stated_priors().items():
            value, constraint = declarations[name].value, declarations[name].constraint
            free = constraint.to_free(value[0] if is_on_first_knot else value)
            total += prior.density().in_free_coordinates(free, constraint)
        for name, curve in self.structure.smooth_curves.items():
            free = declarations[name].constraint.to_free(declarations[name].value)
            total += curve.log_random_walk(free)
        return total

    def attaching(self, named: Mapping[str, ObservedSeries]) -> Self:
        designs: dict[str, AttachedSeries] = {}
        measured: list[Measured] = []
        for name, series in named.items():
            designs[name], outputs = attached(series, self.structure)
            measured += outputs
        distinct = tuple(dict.fromkeys(measured))
        return dataclasses.replace(self, observations=designs, measured=distinct)

    def observed_outputs(self) -> dict[str, Array]:
        return self._measured_by(self.reader(years=self.observed_years()))

    def _measured_by(self, reader: FormulaEvaluator) -> dict[str, Array]:
        return {
            name: jnp.stack([reader.by_year(node) for node in nodes], axis=1)
            for name, nodes in self.measured
        }

    def _run(self, structure: Structure, strengths: Any, years: int | None = None) -> Course:
        years = years or len(self.years)
        return run(plan(structure, self.values, self.durations, years, strengths, self.scheme))

    def _summed(self) -> list[str]:
        """The flows, and the outputs that are sums of flows."""
        nodes = reported(self.structure)
        return [name for name, node in nodes.items() if FLOWS in node.uses and not is_ratio(node)]

    def _compared(self) -> dict[str, Float[Array, "scenario year"]]:
        """The quantities that are shown, in each scenario."""
        changed = self.structure.with_scenarios()

        def shown(strengths: Array) -> dict[str, Array]:
            reader = self.reader(changed, strengths)
            return {name: reader.by_year(reported(changed)[name]) for name in changed.shown}

        return jax.lax.map(shown, np.eye(len(self.scenarios), dtype=np.float32))


@jit
def _simulate(model: Compartments, scenario: str | None) -> dict[str, Array]:
    structure = model.structure if scenario is None else model.structure.with_scenarios()
    strengths = np.array([name == scenario for name in model.scenarios], np.float32)
    course = model._run(structure, strengths)
    sizes = [len(stratification.labels) for stratification in structure.strata]
    return {
        name: course.cells[name].reshape(len(model.years), *(sizes[axis] for axis in sorted(axes)))
        for name, axes in structure.compartments + structure.counted
    }
