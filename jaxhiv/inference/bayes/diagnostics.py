"""Rank-normalised R-hat and effective sample sizes, as in Vehtari and others (2021)."""

import functools
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import fft
from scipy.special import ndtri

from jaxhiv.runtime import usable_cores

MOST_R_HAT = 1.01
LEAST_EFFECTIVE = 400
MOST_DIVERGENT = 0.002
# Few enough elements to stay in the cache.
_AT_ONCE = 20

Series = Float[np.ndarray, "element chain draw"]
Values = Float[np.ndarray, "element value"]


class ChainDiagnostics(NamedTuple):
    """For each element. NaN for one that never varies or is undefined in some draw."""

    r_hat: Float[np.ndarray, "*shape"]
    ess_bulk: Float[np.ndarray, "*shape"]
    ess_tail: Float[np.ndarray, "*shape"]

    def shortfall(self) -> Float[np.ndarray, "*shape"]:
        """About how many times as long the chains must be; below 1 if they are long enough."""
        fewest = np.fmin(self.ess_bulk, self.ess_tail)
        return np.nan_to_num(np.fmax((self.r_hat - 1) / (MOST_R_HAT - 1), LEAST_EFFECTIVE / fewest))


def chain_diagnostics(draws: Float[np.ndarray, "chain draw *shape"]) -> ChainDiagnostics:
    """How well the chains agree on each element, and how many independent draws they are worth."""
    series = np.moveaxis(draws.reshape(*draws.shape[:2], -1), -1, 0)
    measures = np.full((3, len(series)), np.nan)
    for first in range(0, len(series), _AT_ONCE):
        batch = np.ascontiguousarray(series[first : first + _AT_ONCE])
        with np.errstate(invalid="ignore"):
            least, most = batch.min(axis=(1, 2)), batch.max(axis=(1, 2))
            # What varies by rounding alone has no chain to judge.
            varies = (least < most) & ~np.isclose(least, most, rtol=1e-10, atol=1e-200)
        if varies.any():
            measures[:, first + np.flatnonzero(varies)] = _measures(_halved(batch[varies]))
    return ChainDiagnostics(*measures.reshape(3, *draws.shape[2:]))


def diagnostics_by_name(
    draws: Mapping[str, Float[np.ndarray, "chain draw ..."]],
) -> dict[str, ChainDiagnostics]:
    """`chain_diagnostics` of each quantity, on every core."""
    with ThreadPoolExecutor(usable_cores()) as pool:
        return dict(zip(draws, pool.map(chain_diagnostics, draws.values()), strict=True))


def r_hat_in_time(points: Float[np.ndarray, "lane draw element"]) -> Float[np.ndarray, " element"]:
    """R-hat between the earlier and the later half of all lanes together, which shows any drift."""
    in_time_order = points.transpose(2, 1, 0).reshape(points.shape[2], 1, -1)
    return _ranked(_halved(in_time_order).clip(-1e300, 1e300))[0]


def _measures(series: Series) -> list[Float[np.ndarray, " element"]]:
    series = series.clip(-1e300, 1e300)
    r_hat, scores, ordered = _ranked(series)
    count = ordered.shape[1]
    low, high = (ordered[:, int(share * (count - 1)), None, None] for share in (0.05, 0.95))
    with np.errstate(divide="ignore", invalid="ignore"):
        tails = [_effective_size(series <= limit) for limit in (low, high)]
        return [r_hat, _effective_size(scores), np.fmin(*tails)]


def _ranked(series: Series) -> tuple[Float[np.ndarray, " element"], Series, Values]:
    """The larger R-hat of the bulk and of the spread; the normal scores; the values in order."""
    values = series.reshape(len(series), -1)
    count = values.shape[1]
    offsets = count * np.arange(len(values))[:, None]
    places = values.argsort(axis=1) + offsets
    ordered = values.ravel()[places]
    scores = _normal_scores(ordered, places).reshape(series.shape)
    distances = abs(ordered - ordered[:, (count - 1) // 2 : count // 2 + 1].mean(1, keepdims=True))
    # The distances from the median are two ordered runs, which a stable sort merely merges.
    by_distance = distances.argsort(axis=1, kind="stable") + offsets
    folded = _normal_scores(distances.ravel()[by_distance], places.ravel()[by_distance])
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.fmax(_r_hat(scores), _r_hat(folded.reshape(series.shape))), scores, ordered


def _halved(series: Series) -> Series:
    half = series.shape[-1] // 2
    return np.concatenate([series[..., :half], series[..., -half:]], axis=1)


def _normal_scores(ordered: Values, places: np.ndarray) -> Float[np.ndarray, " score"]:
    """The scores of values in order, with ties at their mean rank, each put at its flat place."""
    count = ordered.shape[1]
    is_new = np.ones(ordered.shape, bool)
    np.not_equal(ordered[:, 1:], ordered[:, :-1], out=is_new[:, 1:])
    starts = np.flatnonzero(is_new)
    lengths = np.diff(starts, append=ordered.size)
    ranks = np.broadcast_to(np.arange(count), ordered.shape)[is_new]
    scores = np.empty(ordered.size)
    scores[places.ravel()] = np.repeat(_score_table(count)[2 * ranks + lengths - 1], lengths)
    return scores


@functools.lru_cache(4)
def _score_table(count: int) -> Float[np.ndarray, " half_rank"]:
    return ndtri((np.arange(2, 2 * count + 1) / 2 - 0.375) / (count + 0.25))


def _r_hat(series: Series) -> Float[np.ndarray, " element"]:
    """sqrt(((n - 1) / n W + B / n) / W), from the variances within and between chains of n."""
    length = series.shape[-1]
    within = series.var(axis=-1, ddof=1).mean(axis=-1)
    between = series.mean(axis=-1).var(axis=-1, ddof=1)
    return np.sqrt((length - 1) / length + between / within)


def _effective_size(series: Series) -> Float[np.ndarray, " element"]:
    """By Geyer's initial monotone sequence, as in Stan and NumPyro.

    Theirs transform each chain back from its spectrum. Averaging the spectra first, and in single
    precision, is several times quicker for a projection's thousands of quantities.
    """
    length, count = series.shape[-1], series[0].size
    means, padded = series.mean(axis=-1), fft.next_fast_len(2 * length, real=True)
    spectra = fft.rfft((series - means[..., None]).astype(np.float32), padded)
    power = (spectra.real**2 + spectra.imag**2).mean(axis=1).astype(float)
    covariances = fft.irfft(power, padded)[:, :length] / length
    within = covariances[:, :1] * length / (length - 1)
    pooled = covariances[:, :1] + means.var(axis=1, ddof=1, keepdims=True)
    correlations = 1 - (within - covariances) / pooled
    correlations[:, 0] = 1
    pairs = correlations[:, :-1:2] + correlations[:, 1::2]
    later = np.minimum.accumulate(pairs[:, 1:].clip(0), axis=1)
    time = 2 * (pairs[:, 0] + later.sum(axis=1)) - 1
    # Chains that alternate could seem worth any number of draws, or fewer than none.
    return count / np.maximum(time, 1 / np.log10(count))
