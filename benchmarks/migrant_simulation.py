"""The published model of markers after infection, written out plainly for one person at a time.

It shares only the table of coefficients with the package.
"""

import numpy as np

from jaxhiv.models.cd4.adjustments import migration as model
from jaxhiv.models.cd4.adjustments.migration import Migrants

_SHAPE = 1 / 0.5354667


def _marker_distribution(people: Migrants, case: int, waits: np.ndarray) -> tuple[np.ndarray, ...]:
    """The mean and covariance of the three markers, for each time from infection to diagnosis."""
    age, since_1980 = people.age[case] - waits, people.diagnosis[case] - waits - 1980
    ages = [age.clip(max=25), (age - 25).clip(0, 10), (age - 35).clip(0, 10), (age - 45).clip(0)]
    dates = [since_1980.clip(max=16), (since_1980 - 16).clip(0, 6), (since_1980 - 22).clip(0)]
    effects = np.transpose(ages) @ model._BY_AGE + np.transpose(dates) @ model._BY_CALENDAR
    effects += model._CONSTANT + people.male[case] * model._MALE
    effects += model._BY_REGION[people.region[case]] + model._BY_ROUTE[people.route[case]]
    times = waits[:, None] + people.marker_times[case]
    terms = np.zeros((len(waits), 3, 5))
    terms[:, :2, 0], terms[:, :2, 1] = 1, times[:, :2]
    terms[:, 2, 2], terms[:, 2, 3], terms[:, 2, 4] = 1, times[:, 2], np.log(times[:, 2] + 0.013)
    covariance = terms @ model.BETWEEN_PEOPLE @ terms.swapaxes(1, 2) + np.diag(model.WITHIN_PERSON)
    return np.einsum("wmk,wk->wm", terms, effects), covariance


def _aids_rate(male: np.ndarray, age: np.ndarray) -> np.ndarray:
    return np.exp(-(3.08726603 - 0.19847850 * male - 0.01480932 * age) * _SHAPE)


def by_quadrature(people: Migrants, case: int, points: int = 20_000) -> float:
    """The probability of infection before arrival, by the midpoint rule on an even grid."""
    at_risk = min(people.age[case] - 10, people.diagnosis[case] - 1980)
    at_risk = min(at_risk, 0.25) if people.acute[case] else at_risk
    waits = (np.arange(points) + 0.5) / points * at_risk
    rate = _aids_rate(people.male[case], people.age[case] - waits)
    used = ~np.isnan(people.markers[case])
    if used.any() or np.isnan(people.until_aids[case]):
        mean, covariance = _marker_distribution(people, case, waits)
        gap, covariance = (people.markers[case] - mean)[:, used], covariance[:, used][:, :, used]
        distance = np.einsum("wi,wij,wj->w", gap, np.linalg.inv(covariance), gap)
        elapsed = waits + people.marker_times[case, used].max(initial=0)
        density = np.exp(-distance / 2 - rate * elapsed**_SHAPE) / np.linalg.det(covariance) ** 0.5
    else:
        elapsed = waits + max(people.until_aids[case], 0)
        density = rate * elapsed ** (_SHAPE - 1) * np.exp(-rate * elapsed**_SHAPE)
    return float(density[waits > people.since_arrival[case]].sum() / density.sum())


def simulate(rng: np.random.Generator, count: int) -> tuple[Migrants, np.ndarray]:
    """Migrants from that model, free of AIDS, and whether each was infected before arrival."""
    size = 20 * count
    people = Migrants(
        diagnosis=rng.uniform(1995, 2023, size),
        age=rng.uniform(18, 65, size),
        since_arrival=rng.exponential(6, size),
        male=rng.random(size) < 0.6,
        region=rng.integers(4, size=size),
        route=rng.integers(4, size=size),
        acute=np.zeros(size, bool),
        until_aids=np.full(size, np.nan),
        markers=np.where(rng.random((size, 3)) < [1, 0.3, 0.6], 0.0, np.nan),
        marker_times=rng.uniform(0, [0.1, 2, 1], (size, 3)),
    )
    waits = rng.uniform(0, np.minimum(people.age - 10, people.diagnosis - 1980))
    elapsed = waits + np.nanmax(people.markers + people.marker_times, axis=1)
    free = np.exp(-_aids_rate(people.male, people.age - waits) * elapsed**_SHAPE)
    kept = np.flatnonzero(rng.random(size) < free)[:count]
    people, waits = Migrants(*(part[kept] for part in people)), waits[kept]
    for case in range(count):
        mean, covariance = _marker_distribution(people, case, waits[case, None])
        people.markers[case] += mean[0] + np.linalg.cholesky(covariance[0]) @ rng.normal(size=3)
    return people, waits > people.since_arrival
