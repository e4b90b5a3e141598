"""The estimates, tables, charts and sentences of a fitted staged model."""

import itertools

import numpy as np
import pandas as pd

from jaxhiv.analyses.common import Estimation, Presentation, chi_square_in_words
from jaxhiv.analyses.common.tables import element_estimates, grid
from jaxhiv.errors import shortlist
from jaxhiv.inference.likelihood_ratio import ChiSquareTest
from jaxhiv.io.stage_covariates import Covariates
from jaxhiv.io.stages import Visits
from jaxhiv.models.stages import StageModel
from jaxhiv.report.charts import Chart, Layer
from jaxhiv.report.wording import number, rounded
from jaxhiv.result import Estimate

# A standard error on the log scale beyond which an estimate has gone to 0 or infinity.
_VANISHED = 100.0
# And one beyond which normal draws on that scale say more of the approximation than of the data.
_TOO_WIDE_TO_DRAW = 3.0
# In longest follow-ups: a mean that only a rate on its way to 0 can give.
_ENDLESS = 1e7
_LIMITS = ("lower", "upper")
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


def present(
    estimation: Estimation,
    design: Covariates,
    tested: ChiSquareTest | None,
    unit: str,
    follow_up: float,
) -> Presentation:
    """A converged fit, with the test of its covariates, as users read it."""
    model, where = estimation.model, _where(design)
    start, target = model.states[model.start], " or ".join(model.states[t] for t in model.targets)
    # The time to the target must be identified, and rest on no rate that ran to 0.
    endless = "mean" in estimation and not estimation["mean"].value < _ENDLESS * follow_up
    has_duration = not (endless or np.isnan(estimation["reached"].value).any())
    log_errors = np.linalg.norm(estimation.fit.spread().root, axis=1)
    is_narrow = (log_errors[estimation.fit.space.slices()["rates"]] < _TOO_WIDE_TO_DRAW).all()
    can_draw = bool(estimation.intervals.draws or is_narrow)
    details = {"subjects": estimation.fit.data.subjects, "aic": estimation.aic, "unit": unit}
    way = f"from state {start} to state {target}"
    findings = [_passage(estimation, way, unit, has_duration) + where, _stays(estimation, unit)]
    warnings = _vanished(estimation, log_errors)
    warnings += _passage_warnings(estimation, target, has_duration, follow_up, unit)
    if estimation.options.method == "profile":
        warnings.append("Probabilities of states and of next moves have Wald intervals.")
    if has_duration:
        details |= estimation.duration_details(StageModel.duration, with_draws=can_draw)
        if estimation.options.method != "none" and not can_draw:
            warnings.append(
                "A rate is too uncertain for normal draws, so other models will take this duration "
                "as known. --uncertainty bootstrap passes its uncertainty on."
            )
    if tested is not None and np.isfinite(tested.p_value):
        covariates = shortlist(design.reference)
        findings.append(
            f"The likelihood-ratio test of {covariates} gives {chi_square_in_words(tested)}."
        )
    return Presentation(
        findings=findings,
        estimates=_estimates(estimation, design),
        tables=_tables(estimation, design, tested),
        charts=_charts(start, target, unit, where),
        warnings=warnings,
        details=details,
    )


def _estimates(estimation: Estimation, design: Covariates) -> dict[str, Estimate]:
    known = names(estimation.model)
    estimates = element_estimates(estimation, ["rates"])
    if design.names:
        ratios = element_estimates(estimation, ["hazard_ratios"]).items()
        estimates |= dict(itertools.compress(ratios, design.acts_on.ravel()))
    rest = filter(estimation.__contains__, (*_STAYS, "mean", "median", "ever_reached"))
    estimates |= element_estimates(estimation, rest)
    return {known.get(label, label): estimate for label, estimate in estimates.items()}


def _tables(
    estimation: Estimation, design: Covariates, tested: ChiSquareTest | None
) -> dict[str, pd.DataFrame]:
    model = estimation.model
    states, times = np.array(model.states, object), np.asarray(model.times)
    ends = dict(zip(("from", "to"), states[np.transpose(model.moves)], strict=True))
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
        row, move = cells = np.nonzero(design.acts_on)
        tables["hazard_ratios"] = (
            {"covariate": np.array(design.names, object)[row]}
            | {name: own[move] for name, own in ends.items()}
            | estimation.columns("hazard_ratios", "hazard_ratio", cells)
        )
        tables["tests"] = [{"test": "no covariate has an effect"} | tested._asdict()]
    return {name: pd.DataFrame(columns).reset_index(drop=True) for name, columns in tables.items()}


def _charts(start: str, target: str, unit: str, where: str) -> list[Chart]:
    axis = f"{unit.capitalize()} since state {start}"
    return [
        Chart(
            "occupancy",
            f"Where people are who start in state {start}",
            axis,
            "Probability",
            (Layer("line", "occupancy", "time", "probability", "State", *_LIMITS, by="state"),),
            caption=f"The fitted probability of being in each state.{where}",
            percent=True,
        ),
        Chart(
            "fitted",
            f"Time from state {start} to state {target}",
            axis,
            "Share who have arrived",
            (Layer("line", "fitted", "time", "cdf", "", *_LIMITS),),
            caption=f"The duration that other models read from this result.{where}",
            percent=True,
        ),
    ]


def _passage(estimation: Estimation, way: str, unit: str, has_duration: bool) -> str:
    if not has_duration:
        return f"The data do not settle the time {way}."
    median = estimation.in_words("median", unit)
    if "mean" in estimation:
        mean = estimation.in_words("mean", unit)
        return f"The time {way} has a median of {median} and a mean of {mean}."
    half = f" Half of all have arrived by {median}." * bool(np.isfinite(estimation["median"].value))
    return f"The share who ever get {way} is {estimation.in_words('ever_reached')}.{half}"


def _stays(estimation: Estimation, unit: str) -> str:
    stays = zip(
        estimation.model.axis_labels()["transient"], estimation["mean_stay"].value, strict=True
    )
    listed = shortlist(f"{rounded(stay)} in state {state}" for state, stay in stays)
    return f"The mean stay, in {unit}, is {listed}."


def _vanished(estimation: Estimation, log_errors: np.ndarray) -> list[str]:
    labels = estimation.fit.labels(log_errors > _VANISHED)
    if not labels or estimation.options.is_bayesian:
        return []
    return [
        f"{shortlist(labels)}: the best fit lies at the very end of the range, as when some group "
        "never makes that move. The value shown means 'near 0' or 'very large', and a Wald "
        "interval for it is unbounded. The other estimates stand. Leave that move or effect out, "
        "or use --uncertainty profile."
    ]


def _passage_warnings(
    estimation: Estimation, target: str, has_duration: bool, follow_up: float, unit: str
) -> list[str]:
    warnings = []
    if "mean" not in estimation:
        warnings.append(
            f"Some never reach state {target}, so the time to it has no finite mean, and no median "
            "unless half arrive."
        )
    if not has_duration:
        warnings.append(
            f"The time to state {target} rests on a rate that the data do not settle, so this "
            "result holds no duration for other models. Try another --start or --target."
        )
    elif follow_up < estimation["median"].value < np.inf:
        warnings.append(
            f"The median time to state {target} lies beyond the longest follow-up, "
            f"{rounded(follow_up)} {unit}, and rests on the rates staying constant."
        )
    return warnings


def _where(design: Covariates) -> str:
    values = [
        f"{name} = {value if isinstance(value, str) else number(value)}"
        for name, value in design.reference.items()
    ]
    return f" This holds at {', '.join(values)}." if values else ""
