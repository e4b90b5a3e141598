"""The estimates, tables, charts and sentences of a fitted staged model."""

import itertools

import numpy as np
import pandas as pd

from jaxhiv.errors import shortlist
from jaxhiv.inference.fitting import Fit
from jaxhiv.inference.likelihood_ratio import ChiSquareTest
from jaxhiv.inference.options import Intervals, Uncertainty
from jaxhiv.io.stage_covariates import Covariates
from jaxhiv.io.stages import Visits
from jaxhiv.models.stages import StageModel
from jaxhiv.report.charts import Chart, Layer
from jaxhiv.report.wording import number, rounded, with_limits
from jaxhiv.result import Estimate

# A standard error on the log scale beyond which an estimate has gone to 0 or infinity.
_VANISHED = 100.0
# And one beyond which normal draws on that scale say more of the approximation than of the data.
_TOO_WIDE_TO_DRAW = 3.0
# In longest follow-ups: a mean that only a rate on its way to 0 can give.
_ENDLESS = 1e7
_STAYS = ("mean_stay", "median_stay")


def moves_table(visits: Visits) -> pd.DataFrame:
    """How often each state was followed by each at the next visit."""
    states = np.array(visits.sightings, object)
    pairs, counts = np.unique(visits.before * len(states) + visits.seen, return_counts=True)
    before, after = np.divmod(pairs, len(states))
    return pd.DataFrame({"from": states[before], "to": states[after], "count": counts})


def names(model: StageModel) -> dict[str, str]:
    """What users know each of the model's labels as."""
    known = {f"{kind}[{state}]": f"{kind}_{state}" for kind in _STAYS for state in model.states}
    for move in model.moves:
        ends = [model.states[state] for state in move]
        label, suffix = "-".join(ends), "_".join(ends)
        known[f"rates[{label}]"] = f"rate_{suffix}"
        for name, kind in itertools.product(model.covariates, ("effects", "hazard_ratios")):
            known[f"{kind}[{name}, {label}]"] = f"hazard_ratio_{name}_{suffix}"
    return known


class View:
    """A converged fit with its intervals, as users read them."""

    def __init__(
        self,
        fitted: Fit[StageModel],
        found: Intervals,
        options: Uncertainty,
        design: Covariates,
        unit: str,
        follow_up: float,
    ) -> None:
        self.fitted, self.model, self.found = fitted, fitted.model, found
        self.options, self.design, self.unit, self.follow_up = options, design, unit, follow_up
        self.states = np.array(self.model.states, object)
        self.origin, self.destination = self.states[np.transpose(self.model.moves)]
        self.start = self.states[self.model.start]
        self.target = " or ".join(self.states[list(self.model.targets)])
        spread = fitted.spread()
        self.log_errors = np.linalg.norm(spread.root, axis=1)

    def estimates(self) -> dict[str, Estimate]:
        moves = [f"{i}_{j}" for i, j in zip(self.origin, self.destination, strict=True)]
        places: dict[str, tuple[str, object]] = {
            f"rate_{move}": ("rates", index) for index, move in enumerate(moves)
        }
        for row, index in np.argwhere(self.design.acts_on):
            name = f"hazard_ratio_{self.design.names[row]}_{moves[index]}"
            places[name] = ("hazard_ratios", (row, index))
        for kind in _STAYS:
            for index, state in enumerate(self.states[self.model.transient()]):
                places[f"{kind}_{state}"] = (kind, index)
        for kind in ("mean", "median", "ever_reached"):
            if kind in self.found.by_name:
                places[kind] = (kind, ())
        return {name: Estimate.of(self.found[kind], at) for name, (kind, at) in places.items()}

    def tables(self, tested: ChiSquareTest | None) -> dict[str, pd.DataFrame]:
        times, ends = np.asarray(self.model.times), {"from": self.origin, "to": self.destination}
        wanted = np.zeros((len(times), len(self.states), len(self.states)), bool)
        wanted[:, self.model.transient()] = True
        when, origin, destination = cells = np.nonzero(wanted)
        probabilities = pd.DataFrame(
            {"time": times[when], "from": self.states[origin], "to": self.states[destination]}
            | self._columns("probabilities", "probability", cells)
        )
        occupancy = probabilities[probabilities["from"] == self.start].drop(columns="from")
        tables = {
            "rates": ends | self._columns("rates", "rate"),
            "next_states": ends | self._columns("next_state", "probability"),
            "probabilities": probabilities,
            "occupancy": occupancy.rename(columns={"to": "state"}).reset_index(drop=True),
            "fitted": {"time": times} | self._columns("reached", "cdf"),
        }
        if tested is not None:
            row, move = cells = np.nonzero(self.design.acts_on)
            tables["hazard_ratios"] = (
                {"covariate": np.array(self.design.names, object)[row]}
                | {name: states[move] for name, states in ends.items()}
                | self._columns("hazard_ratios", "hazard_ratio", cells)
            )
            tables["tests"] = [{"test": "no covariate has an effect"} | tested._asdict()]
        return {name: pd.DataFrame(columns) for name, columns in tables.items()}

    def charts(self) -> list[Chart]:
        axis, where = f"{self.unit.capitalize()} since state {self.start}", self._where()
        limits = {"lower": "lower", "upper": "upper"}
        return [
            Chart(
                "occupancy",
                f"Where people are who start in state {self.start}",
                axis,
                "Probability",
                (Layer("line", "occupancy", "time", "probability", "State", by="state", **limits),),
                caption=f"The fitted probability of being in each state.{where}",
                percent=True,
            ),
            Chart(
                "fitted",
                f"Time from state {self.start} to state {self.target}",
                axis,
                "Share who have arrived",
                (Layer("line", "fitted", "time", "cdf", **limits),),
                caption=f"The duration that other models read from this result.{where}",
                percent=True,
            ),
        ]

    def findings(self, tested: ChiSquareTest | None) -> list[str]:
        way = f"from state {self.start} to state {self.target}"
        if not self.has_duration():
            lines = [f"The data do not settle the time {way}."]
        elif "mean" in self.found.by_name:
            lines = [
                f"The time {way} has a median of {self._said('median')} and a mean of "
                f"{self._said('mean')}."
            ]
        else:
            lines = [f"The share who ever get {way} is {self._said('ever_reached', unit='')}."]
            if np.isfinite(self.found["median"].value):
                lines[0] += f" Half of all have arrived by {self._said('median')}."
        lines[0] += self._where()
        stays = zip(self.states[self.model.transient()], self.found["mean_stay"].value, strict=True)
        listed = shortlist(f"{rounded(stay)} in state {state}" for state, stay in stays)
        lines.append(f"The mean stay, in {self.unit}, is {listed}.")
        if tested is not None and np.isfinite(tested.p_value):
            lines.append(
                f"The likelihood-ratio test of {shortlist(self.design.reference)} gives chi-square "
                f"{rounded(tested.statistic)} on {tested.degrees_of_freedom} degrees of freedom, "
                f"p = {number(tested.p_value, 2)}."
            )
        return lines

    def warnings(self) -> list[str]:
        notes, quantities = [], self.found.by_name
        if vanished := self.fitted.labels(
            (self.log_errors > _VANISHED) & (not self.options.is_bayesian)
        ):
            notes.append(
                f"{shortlist(vanished)}: the best fit lies at the very end of the range, as when "
                "some group never makes that move. The value shown means 'near 0' or 'very large', "
                "and a Wald interval for it is unbounded. The other estimates stand. Leave that "
                "move or effect out, or use --uncertainty profile."
            )
        if "mean" not in quantities:
            notes.append(
                f"Some never reach state {self.target}, so the time to it has no finite mean, and "
                "no median unless half arrive."
            )
        if not self.has_duration():
            notes.append(
                f"The time to state {self.target} rests on a rate that the data do not settle, so "
                "this result holds no duration for other models. Try another --start or --target."
            )
        elif self.follow_up < quantities["median"].value < np.inf:
            notes.append(
                f"The median time to state {self.target} lies beyond the longest follow-up, "
                f"{rounded(self.follow_up)} {self.unit}, and rests on the rates staying constant."
            )
        if self.options.method == "profile":
            notes.append("Probabilities of states and of next moves have Wald intervals.")
        if self.options.method != "none" and self.has_duration() and not self.supports_draws():
            notes.append(
                "A rate is too uncertain for normal draws, so other models will take this duration "
                "as known. --uncertainty bootstrap passes its uncertainty on."
            )
        return notes

    def has_duration(self) -> bool:
        """Whether the time to the target is identified, and rests on no rate that ran to 0."""
        mean = self.found.by_name.get("mean")
        endless = mean is not None and not mean.value < _ENDLESS * self.follow_up
        return not (endless or np.isnan(self.found["reached"].value).any())

    def supports_draws(self) -> bool:
        """Whether draws of the duration would be sound."""
        errors = self.log_errors[self.fitted.space.slices()["rates"]]
        return bool(self.found.draws) or bool((errors < _TOO_WIDE_TO_DRAW).all())

    def _columns(self, name: str, header: str, cells: tuple = ()) -> dict[str, np.ndarray]:
        value, _, lower, upper = (np.asarray(part)[cells] for part in self.found[name])
        return {header: value, "lower": lower, "upper": upper}

    def _said(self, name: str, unit: str | None = None) -> str:
        value, _, lower, upper = map(float, self.found[name])
        return with_limits(
            value, lower, upper, self.options.level, self.unit if unit is None else unit
        )

    def _where(self) -> str:
        values = [
            f"{name} = {value if isinstance(value, str) else number(value)}"
            for name, value in self.design.reference.items()
        ]
        return f" This holds at {', '.join(values)}." if values else ""
