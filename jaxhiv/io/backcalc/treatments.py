"""From the settings of a treatment file to the model's `Treatment`."""

import numpy as np

from jaxhiv.durations import MultiState
from jaxhiv.io.backcalc.treatment_file import TreatmentFile
from jaxhiv.models.backcalc import Pathways, Treatment, Uptake


def untreated_stages(settings: TreatmentFile) -> MultiState:
    """The chain of CD4 stages, as a time to AIDS."""
    stages = settings.stages
    count = len(stages.initial)
    backward = np.zeros(count - 1) if stages.backward is None else stages.backward
    return MultiState(
        np.diag(stages.forward[:-1], 1) + np.diag(backward, -1),  # type: ignore[arg-type]
        stages.forward[-1] * np.eye(count)[-1],
        np.divide(stages.initial, sum(stages.initial)),  # type: ignore[arg-type]
    )


def treatments_by_classes(settings: TreatmentFile) -> dict[int, Treatment]:
    """The treatments to compare, by their number of classes, in which untreated counts as one."""
    possible = (2, 3) if settings.pre_haart else (2,)
    wanted = possible if settings.classes == "aic" else (settings.classes,)
    return {
        classes: Treatment(
            untreated_stages(settings),
            _uptake(settings, classes),
            _pathways(settings),
            settings.kappa,  # type: ignore[arg-type]
            settings.uptake.per,
        )
        for classes in wanted
    }


def _uptake(settings: TreatmentFile, classes: int) -> Uptake:
    uptake, earlier = settings.uptake, settings.pre_haart
    first = uptake.years[0]
    last = max(uptake.years + (earlier.years if earlier else []))
    # Monthly knots carry the product of the two schedules.
    years = np.union1d(uptake.years, np.append(np.arange(first, last, 1 / 12), last))
    rows = [np.broadcast_to(row, len(settings.stages.initial)) for row in uptake.chances]
    chances = np.column_stack([np.interp(years, uptake.years, stage) for stage in np.array(rows).T])
    share = np.zeros(len(years))
    if earlier and classes == 3:
        share = np.interp(years, earlier.years, earlier.shares)
    return Uptake(years, np.column_stack([1 - share, share])[..., None] * chances[:, None])  # type: ignore[arg-type]


def _pathways(settings: TreatmentFile) -> Pathways:
    times, pathways = settings.times, settings.pathways()
    is_haart = np.arange(len(pathways)) < len(settings.haart.pathways)
    # A row for each class of treatment, with 0 for the pathways of the other.
    in_class = np.stack([is_haart, ~is_haart])
    shares = np.where(in_class, [pathway.share for pathway in pathways], 0.0)
    # Each row sums to about 1, or to 0 where that class is absent.
    shares = shares / np.maximum(shares.sum(axis=1, keepdims=True), 0.5)
    legs = list(times.intercepts)
    return Pathways(
        list(times.intercepts.values()),  # type: ignore[arg-type]
        times.stage_effects,  # type: ignore[arg-type]
        times.scale,  # type: ignore[arg-type]
        shares,
        tuple(tuple(map(legs.index, pathway.legs)) for pathway in pathways),
        settings.sums,
    )
