"""The transmission model's own scheme in parallel Numba, as a rival for sweep speed.

It has the same steps and the same shortcuts: windows for yearly hazards, year blocks for any other
incubation, and several draws side by side so that every inner loop vectorises. It covers what the
US scenarios need: eight groups, homogeneous mixing, one mortality and exponential survivals.
"""

from typing import Any

import numba
import numpy as np

STEPS, LANES, TINY = 12, 16, 1e-15
OUTPUTS = ("ever_infected", "living_with_hiv", "cumulative_aids_cases", "cumulative_hiv_deaths")
_tuned = numba.njit(fastmath=True, error_model="numpy")


def sweep(
    model: Any, multipliers: np.ndarray, incubations: np.ndarray, weibull: bool
) -> np.ndarray:
    """The outputs of each draw, whose number must be a multiple of LANES.

    A draw has a row of contact-rate `multipliers` by group, and a row of `incubations`: yearly
    hazards, or a Weibull shape and scale.
    """
    death_rates = np.array([part.rate for part in model.aids_survival.components])
    groups = [model.at_risk, model.initial_infected, model.recruitment, model.aids_share]
    return _sweep(
        np.array(np.broadcast_arrays(*groups)),
        np.array(model.yearly_contact_rates()) / STEPS,
        np.array(model.infectivity),
        float(model.mortality),
        -np.expm1(-death_rates / STEPS) * np.array(model.aids_survival.weights),
        np.exp(-death_rates / STEPS),
        multipliers,
        incubations,
        weibull,
    )


@numba.njit(parallel=True)
def _sweep(
    groups: np.ndarray,
    contacts: np.ndarray,
    infectivity: np.ndarray,
    mortality: float,
    death_first: np.ndarray,
    death_ratio: np.ndarray,
    multipliers: np.ndarray,
    incubations: np.ndarray,
    weibull: bool,
) -> np.ndarray:
    results = np.empty((len(multipliers), len(OUTPUTS)))
    for chunk in numba.prange(len(multipliers) // LANES):
        rows = slice(chunk * LANES, (chunk + 1) * LANES)
        own = multipliers[rows], incubations[rows], weibull
        results[rows] = _lanes(
            groups, contacts, infectivity, mortality, death_first, death_ratio, *own
        )
    return results


@_tuned
def _lanes(
    groups: np.ndarray,
    contacts: np.ndarray,
    infectivity: np.ndarray,
    mortality: float,
    death_first: np.ndarray,
    death_ratio: np.ndarray,
    multipliers: np.ndarray,
    incubations: np.ndarray,
    weibull: bool,
) -> np.ndarray:
    """Arrays of one step are flat, with the lanes of each group side by side."""
    years, count = contacts.shape
    width, survival = count * LANES, np.exp(-mortality / STEPS / 2)
    susceptible, infected = np.repeat(groups[0], LANES), np.repeat(groups[1], LANES)
    recruits = np.repeat(groups[2] * groups[0], LANES) * (1 - survival) / mortality
    share, scale = np.repeat(groups[3], LANES), multipliers.T.copy().ravel()
    entering, before, ever = infected.copy(), infected.copy(), infected.copy()
    aids, diagnosed, all_cases, all_deaths, sources, force, half, exits = [
        np.zeros(width) for _ in range(8)
    ]
    partners_before = np.full(LANES, groups[0].sum() + groups[1].sum() + TINY)
    partners, dying = np.empty(LANES), np.zeros((len(death_first), width))
    history, inherited = np.zeros((years * STEPS, width)), np.zeros((STEPS, width))
    if weibull:
        kernel = _weibull_kernel(incubations, mortality, years * STEPS)
        recent, by_cell = (
            _for_groups(kernel[:, ::-1][:, :STEPS].T, count),
            np.zeros((width, len(history))),
        )
    else:
        first, ratio = _windows(incubations, mortality)
        first, ratio, last = (
            _for_groups(first, count),
            _for_groups(ratio, count),
            _for_groups(first * ratio**STEPS, count),
        )
        last[-1] = 0
        totals = np.zeros_like(first)

    for now in range(years * STEPS):
        year, month = divmod(now, STEPS)
        if month == 0:
            rates = np.repeat(contacts[year], LANES) * scale
            if weibull:
                _inherit(history, by_cell, kernel, now, inherited)
        _risk(
            susceptible,
            infected,
            aids,
            before,
            partners,
            partners_before,
            sources,
            infectivity,
            force,
        )
        cohort = history[now]
        for i in range(width):
            hazard = force[i] * rates[i]
            odds, exposed = hazard + 0.5 * hazard * hazard, susceptible[i] * survival + recruits[i]
            half[i] = 0.5 * exposed * odds / (1 + odds)
            susceptible[i] = (exposed - 2 * half[i]) * survival + recruits[i]
        for i in range(width):
            cohort[i], entering[i] = entering[i] + half[i], half[i]
            ever[i] += 2 * half[i]
        if weibull:
            _convolve(history, recent, inherited[month], now, exits)
        else:
            _slide(history, first, ratio, last, totals, now, exits)
        for i in range(width):
            infected[i] = ((infected[i] + half[i]) * survival - exits[i]) * survival + half[i]
            all_deaths[i] += (1 - share[i]) * exits[i]
        for i in range(width):
            cases = share[i] * exits[i]
            aids[i] += cases
            all_cases[i] += cases
            exits[i], diagnosed[i] = diagnosed[i] + 0.5 * cases, 0.5 * cases
        for term in range(len(dying)):
            deaths, decay, weight = dying[term], death_ratio[term], death_first[term]
            for i in range(width):
                deaths[i] = deaths[i] * decay + weight * exits[i]
                aids[i] -= deaths[i]

    columns = (ever, infected + aids, all_cases, all_deaths + all_cases - aids)
    results = np.empty((LANES, len(OUTPUTS)))
    for place in range(len(OUTPUTS)):
        results[:, place] = columns[place].reshape(count, LANES).sum(axis=0)
    return results


@_tuned
def _risk(
    susceptible: np.ndarray,
    infected: np.ndarray,
    aids: np.ndarray,
    before: np.ndarray,
    partners: np.ndarray,
    partners_before: np.ndarray,
    sources: np.ndarray,
    infectivity: np.ndarray,
    risk: np.ndarray,
) -> None:
    count, lanes = len(infectivity), len(partners)
    for i in range(len(sources)):
        now = infected[i] + aids[i]
        sources[i] = now * (3 * now + before[i] + TINY) / (now + 3 * before[i] + TINY)
        before[i] = now
    partners[:] = TINY
    for group in range(count):
        for lane in range(LANES):
            i = np.uint64(group * LANES + lane)
            partners[lane] += susceptible[i] + before[i]
    for lane in range(lanes):
        now, earlier = partners[lane], partners_before[lane]
        partners_before[lane] = now
        partners[lane] = (now + 3 * earlier + TINY) / (now * (3 * now + earlier + TINY))
    for group in range(count):
        weights = infectivity[group]
        for lane in range(lanes):
            total = 0.0
            for source in range(8):
                total += weights[source] * sources[np.uint64(source * LANES + lane)]
            risk[np.uint64(group * LANES + lane)] = total * partners[lane]


@_tuned
def _for_groups(by_lane: np.ndarray, count: int) -> np.ndarray:
    wide = np.empty((len(by_lane), count, LANES))
    for group in range(count):
        wide[:, group] = by_lane
    return wide.reshape(len(by_lane), count * LANES)


@_tuned
def _windows(hazards: np.ndarray, mortality: float) -> tuple[np.ndarray, np.ndarray]:
    first, waiting = np.empty(hazards.shape[::-1]), np.full(LANES, np.exp(-mortality / STEPS / 2))
    for year in range(len(first)):
        first[year] = -np.expm1(-hazards[:, year] / STEPS) * waiting
        waiting *= np.exp(-hazards[:, year] - mortality)
    return first, np.exp(-(hazards.T + mortality) / STEPS)


@_tuned
def _slide(
    history: np.ndarray,
    first: np.ndarray,
    ratio: np.ndarray,
    last: np.ndarray,
    totals: np.ndarray,
    now: int,
    exits: np.ndarray,
) -> None:
    exits[:] = 0
    for window in range(min(len(totals), now // STEPS + 1)):
        # Before anyone is old enough to leave, the index wraps to a row that is still 0.
        entrants, leavers = history[now - window * STEPS], history[now - (window + 1) * STEPS]
        total, decay, gain, loss = totals[window], ratio[window], first[window], last[window]
        for i in range(len(exits)):
            total[i] = total[i] * decay[i] + gain[i] * entrants[i] - loss[i] * leavers[i]
            exits[i] += total[i]


@_tuned
def _weibull_kernel(incubations: np.ndarray, mortality: float, count: int) -> np.ndarray:
    """Each lane's kernel, longest lag first."""
    kernel, times = np.empty((LANES, count)), np.arange(1, count + 1) / STEPS
    log_times, spared = np.log(times), np.exp(-mortality * (times - 0.5 / STEPS))
    for lane in range(LANES):
        shape, log_scale, waiting = incubations[lane, 0], np.log(incubations[lane, 1]), 1.0
        for lag in range(count):
            later = np.exp(-np.exp(shape * (log_times[lag] - log_scale)))
            kernel[lane, count - 1 - lag], waiting = (waiting - later) * spared[lag], later
    return kernel


@_tuned
def _inherit(
    history: np.ndarray, by_cell: np.ndarray, kernel: np.ndarray, now: int, inherited: np.ndarray
) -> None:
    """What earlier years give to each month of the year that opens, four months at a time."""
    for i in range(len(by_cell) if now else 0):
        past = by_cell[i]
        for step in range(now - STEPS, now):
            past[step] = history[step, i]
        for month in range(0, STEPS, 4):
            weights = kernel[i % LANES, len(history) - 4 - now - month :]
            one = two = three = four = 0.0
            for step in range(now):
                at = np.uint64(step)
                one += past[at] * weights[at + np.uint64(3)]
                two += past[at] * weights[at + np.uint64(2)]
                three += past[at] * weights[at + np.uint64(1)]
                four += past[at] * weights[at]
            inherited[month, i], inherited[month + 1, i] = one, two
            inherited[month + 2, i], inherited[month + 3, i] = three, four


@_tuned
def _convolve(
    history: np.ndarray, recent: np.ndarray, inherited: np.ndarray, now: int, exits: np.ndarray
) -> None:
    for i in range(len(exits)):
        exits[i] = inherited[i]
    for lag in range(now % STEPS + 1):
        weights, cohort = recent[lag], history[now - lag]
        for i in range(len(exits)):
            exits[i] += weights[i] * cohort[i]
