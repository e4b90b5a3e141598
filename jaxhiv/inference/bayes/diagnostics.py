"""Rank-normalised R-hat and effective sample sizes, as in Vehtari and others (2021)."""

import functools
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpyro.diagnostics import effective_sample_size, gelman_rubin
from scipy.special import ndtri

from jaxhiv.runtime import usable_cores

MOST_R_HAT = 1.01
LEAST_EFFECTIVE = 400
MOST_DIVERGENT = 0.002
# Few enough elements to stay in the cache.
_AT_ONCE = 20

Series = Float[np.ndarray, "element chain draw"]


class Mixing(NamedTuple):
    """For each element. NaN for one that never varies or is undefined in some draw."""

    r_hat: Float[np.ndarray, "*shape"]
    ess_bulk: Float[np.ndarray, "*shape"]
    ess_tail: Float[np.ndarray, "*shape"]

    def shortfall(self) -> Float[np.ndarray, "*shape"]:
        """About how many times as long the chains must be; below 1 if they are long enough."""
        fewest = np.fmin(self.ess_bulk, self.ess_tail)
        return np.nan_to_num(np.fmax((self.r_hat - 1) / (MOST_R_HAT - 1), LEAST_EFFECTIVE / fewest))


def mixing(draws: Float[np.ndarray, "chain draw *shape"]) -> Mixing:
    """How well the chains agree on each element, and how many independent draws they are worth."""
    series = np.moveaxis(draws.reshape(*draws.shape[:2], -1), -1, 0)
    with np.errstate(invalid="ignore"):
        least, most = series.min(axis=(1, 2)), series.max(axis=(1, 2))
        # What varies by rounding alone has no chain to judge.
        varies = np.flatnonzero((least < most) & ~np.isclose(least, most, rtol=1e-10, atol=1e-200))
    measures = np.full((3, len(series)), np.nan)
    batches = [varies[first : first + _AT_ONCE] for first in range(0, len(varies), _AT_ONCE)]
    with ThreadPoolExecutor(usable_cores()) as pool:
        parts = pool.map(lambda some: _measures(_halved(series[some])), batches)
        for some, part in zip(batches, parts, strict=True):
            measures[:, some] = part
    return Mixing(*measures.reshape(3, *draws.shape[2:]))


def _measures(series: Series) -> list[Float[np.ndarray, " element"]]:
    series = series.clip(-1e300, 1e300)
    scores, ordered = _normal_scores(series)
    count = ordered.shape[1]
    low, high = (ordered[:, int(share * (count - 1)), None, None] for share in (0.05, 0.95))
    middle = ordered[:, (count - 1) // 2 : count // 2 + 1].mean(axis=1)[:, None, None]
    with np.errstate(divide="ignore", invalid="ignore"):
        r_hat = np.fmax(_r_hat(scores), _r_hat(_normal_scores(abs(series - middle))[0]))
        tails = [_effective_size(1.0 * (series <= limit)) for limit in (low, high)]
        return [r_hat, _effective_size(scores), np.fmin(*tails)]


def _halved(series: Series) -> Series:
    half = series.shape[-1] // 2
    return np.concatenate([series[..., :half], series[..., -half:]], axis=1)


def _normal_scores(series: Series) -> tuple[Series, Float[np.ndarray, "element value"]]:
    """The scores, with ties at their mean rank, and each element's values in order."""
    values = series.reshape(len(series), -1)
    count, order = values.shape[1], values.argsort(axis=1)
    order += count * np.arange(len(values))[:, None]
    ordered = values.ravel()[order]
    is_new = np.ones(values.shape, bool)
    np.not_equal(ordered[:, 1:], ordered[:, :-1], out=is_new[:, 1:])
    starts = np.flatnonzero(is_new)
    lengths = np.diff(starts, append=values.size)
    scores = np.empty(values.size)
    scores[order.ravel()] = np.repeat(
        _score_table(count)[2 * (starts % count) + lengths - 1], lengths
    )
    return scores.reshape(series.shape), ordered


@functools.lru_cache(4)
def _score_table(count: int) -> Float[np.ndarray, " half_rank"]:
    return ndtri((np.arange(2, 2 * count + 1) / 2 - 0.375) / (count + 0.25))


def _r_hat(series: Series) -> Float[np.ndarray, " element"]:
    return gelman_rubin(np.moveaxis(series, 0, -1))


def _effective_size(series: Series) -> Float[np.ndarray, " element"]:
    """Chains that alternate could seem worth any number of draws, or fewer than none."""
    count = series[0].size
    time = count / effective_sample_size(np.moveaxis(series, 0, -1))
    return count / np.maximum(time, 1 / np.log10(count))
