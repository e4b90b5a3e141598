"""The estimates, tables, charts and sentences of a fitted staged model."""

import itertools
from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxhiv.analyses.common import Estimation, Presentation, chi_square_in_words
from jaxhiv.analyses.common.tables import element_estimates, grid, records
from jaxhiv.errors import shortlist
from jaxhiv.inference.likelihood_ratio import ChiSquareTest
from jaxhiv.io.stages.covariates import Covariates
from jaxhiv.io.stages.structure import StageStructure
from jaxhiv.io.stages.visits import Visits
from jaxhiv.models.stages import StageModel
from jaxhiv.report.charts import Against, Chart
from jaxhiv.report.wording import holds_at, rounded
from jaxhiv.result import Estimate

# A standard error on the log scale beyond which an estimate has gone to 0 or infinity.
_BOUNDARY_LOG_SE = 100.0
# Beyond this standard error of a log rate, normal draws no longer represent the likelihood.
_MOST_LOG_SE_TO_DRAW = 3.0
# A mean this many times the longest follow-up can only come from a rate that is converging to 0.
_DIVERGING_MEAN = 1e7
_STAYS = ("mean_stay", "median_stay")


def present_visits(
    visits: Visits, structure: StageStructure, exact: tuple[int, ...]
) -> Presentation:
    """What needs no fit: how often each state was followed by each at the next visit."""
    states = np.array(visits.sightings, object)
    # Each pair of states is coded as one number, to be counted.
    pairs, counts = np.unique(visits.before * len(states) + visits.seen, return_counts=True)
    before, after = np.divmod(pairs, len(states))
    moves = pd.DataFrame({"from": states[before], "to": states[after], "count": counts})
    final = ",".join(structure.named(structure.final()))
    warning = (
        f"Entry to state {final} is taken to lie somewhere between two visits. If its rows give "
        f"the very time, as for deaths, add --exact-entry {final}."
    )
    return Presentation(tables={"moves": moves}, warnings=[warning] if final and not exact else [])


def estimated(model: StageModel) -> list[str]:
    """The quantities that are listed as estimates, and so are profiled."""
    passage = ["mean", "median"] if model.always_arrives() else ["median", "ever_reached"]
    effects = ["hazard_ratios"] if model.covariates else []
    return ["rates", *effects, *_STAYS, *passage]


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


def present(
    estimation: Estimation, visits: Visits, design: Covariates, tested: ChiSquareTest | None
) -> Presentation:
    """A converged fit, with the test of its covariates, as users read it."""
    model = estimation.model
    unit = visits.unit
    where = holds_at(design.reference)
    start = model.states[model.start]
    target = " or ".join(model.states[state] for state in model.targets)
    # The time to the target must be identified, and rest on no rate that ran to 0.
    mean_diverges = (
        "mean" in estimation and not estimation["mean"].value < _DIVERGING_MEAN * visits.follow_up
    )
    has_duration = not (mean_diverges or np.isnan(estimation["reached"].value).any())
    way = f"from state {start} to state {target}"
    findings = [_passage(estimation, way, unit, has_duration) + where, _stays(estimation, unit)]
    if tested is not None and np.isfinite(tested.p_value):
        covariates = shortlist(design.reference)
        findings.append(
            f"The likelihood-ratio test of {covariates} gives {chi_square_in_words(tested)}."
        )
    presentation = Presentation(
        findings=findings,
        estimates=_estimates(estimation, design),
        tables=_tables(estimation, design, tested),
        charts=_charts(start, target, unit, where),
        warnings=list(_warnings(estimation, target, has_duration, visits)),
        details={"subjects": len(np.unique(visits.subject)), "aic": estimation.aic, "unit": unit},
    )
    return presentation + _duration(estimation) if has_duration else presentation


def _duration(estimation: Estimation) -> Presentation:
    """The time to the target, for other models to read."""
    rates = estimation.fit.space.slices()["rates"]
    is_narrow = _log_standard_errors(estimation)[rates] < _MOST_LOG_SE_TO_DRAW
    can_draw = bool(estimation.intervals.draws or is_narrow.all())
    warning = (
        "A rate is too uncertain for normal draws, so other models will take this duration "
        "as known. --uncertainty bootstrap passes its uncertainty on."
    )
    return Presentation(
        details=estimation.duration_details(StageModel.duration, with_draws=can_draw),
        warnings=[] if can_draw or estimation.options.method == "none" else [warning],
    )


def _log_standard_errors(estimation: Estimation) -> np.ndarray:
    """The standard error of each free parameter, on the log scale on which it is fitted."""
    return np.linalg.norm(estimation.fit.spread().root, axis=1)


def _estimates(estimation: Estimation, design: Covariates) -> dict[str, Estimate]:
    """The estimates under users' names, without the hazard ratios that are held at 1."""
    users_names = names(estimation.model)
    ratios = element_estimates(estimation, ["hazard_ratios"])
    held = set(itertools.compress(ratios, ~design.acts_on.ravel()))
    estimates = element_estimates(estimation, estimated(estimation.model))
    return {
        users_names.get(label, label): estimate
        for label, estimate in estimates.items()
        if label not in held
    }


def _tables(
    estimation: Estimation, design: Covariates, tested: ChiSquareTest | None
) -> dict[str, pd.DataFrame]:
    model = estimation.model
    states = np.array(model.states, object)
    times = np.asarray(model.times)
    sources, targets = np.transpose(model.moves)
    ends = {"from": states[sources], "to": states[targets]}
    probabilities = grid({"time": times.tolist(), "from": model.states, "to": model.states})
    probabilities = probabilities.assign(**estimation.columns("probabilities", "probability"))
    probabilities = probabilities[probabilities["from"].isin(states[model.transient()])]
    occupancy = probabilities[probabilities["from"] == states[model.start]].drop(columns="from")
    tables = {
        "rates": ends | estimation.columns("rates", "rate"),
        "next_states": ends | estimation.columns("next_state", "probability"),
        "probabilities": probabilities,
        "occupancy": occupancy.rename(columns={"to": "state"}),
        "fitted": {"time": times} | estimation.columns("reached", "cdf"),
    }
    if tested is not None:
        cells = np.nonzero(design.acts_on)
        covariate, move = cells
        tables["hazard_ratios"] = (
            {"covariate": np.array(design.names, object)[covariate]}
            | {name: end_states[move] for name, end_states in ends.items()}
            | estimation.columns("hazard_ratios", "hazard_ratio", cells)
        )
        tables["tests"] = records({"no covariate has an effect": tested}, "test")
    return {name: pd.DataFrame(columns).reset_index(drop=True) for name, columns in tables.items()}


def _charts(start: str, target: str, unit: str, where: str) -> list[Chart]:
    axis = f"{unit.capitalize()} since state {start}"
    return [
        Chart(
            "occupancy",
            f"Where people are who start in state {start}",
            axis,
            "Probability",
            [Against("occupancy", "time").line("probability", "State", by="state")],
            caption=f"The fitted probability of being in each state.{where}",
            percent=True,
        ),
        Chart(
            "fitted",
            f"Time from state {start} to state {target}",
            axis,
            "Share who have arrived",
            [Against("fitted", "time").line("cdf")],
            caption=f"The duration that other models read from this result.{where}",
            percent=True,
        ),
    ]


def _passage(estimation: Estimation, way: str, unit: str, has_duration: bool) -> str:
    """The sentence on the first-passage time from the start to the target."""
    if not has_duration:
        return f"The data do not settle the time {way}."
    median = estimation.in_words("median", unit)
    if "mean" in estimation:
        mean = estimation.in_words("mean", unit)
        return f"The time {way} has a median of {median} and a mean of {mean}."
    has_median = np.isfinite(estimation["median"].value)
    half = f" Half of all have arrived by {median}." if has_median else ""
    return f"The share who ever get {way} is {estimation.in_words('ever_reached')}.{half}"


def _stays(estimation: Estimation, unit: str) -> str:
    states = estimation.model.axis_labels()["transient"]
    stays = zip(states, estimation["mean_stay"].value, strict=True)
    listed = shortlist(f"{rounded(stay)} in state {state}" for state, stay in stays)
    return f"The mean stay, in {unit}, is {listed}."


def _warnings(
    estimation: Estimation, target: str, has_duration: bool, visits: Visits
) -> Iterator[str]:
    on_boundary = estimation.fit.labels(_log_standard_errors(estimation) > _BOUNDARY_LOG_SE)
    if on_boundary and not estimation.options.is_bayesian:
        yield (
            f"{shortlist(on_boundary)}: the best fit lies at the very end of the range, as when "
            "some group never makes that move. The value shown means 'near 0' or 'very large', and "
            "a Wald interval for it is unbounded. The other estimates stand. Leave that move or "
            "effect out, or use --uncertainty profile."
        )
    if "mean" not in estimation:
        yield (
            f"Some never reach state {target}, so the time to it has no finite mean, and no median "
            "unless half arrive."
        )
    if not has_duration:
        yield (
            f"The time to state {target} rests on a rate that the data do not settle, so this "
            "result holds no duration for other models. Try another --start or --target."
        )
    elif visits.follow_up < estimation["median"].value < np.inf:
        yield (
            f"The median time to state {target} lies beyond the longest follow-up, "
            f"{rounded(visits.follow_up)} {visits.unit}, and rests on the rates staying constant."
        )
    if estimation.options.method == "profile":
        yield "Probabilities of states and of next moves have Wald intervals."
