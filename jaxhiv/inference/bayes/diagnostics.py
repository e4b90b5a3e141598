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
# As a share of all transitions.
MOST_DIVERGENT = 0.002
# Few enough elements to stay in the cache.
_ELEMENTS_PER_BATCH = 20
# Infinite draws are clipped to this, so that distances between them are defined.
_HUGE = 1e300
_TAIL_PROBABILITIES = (0.05, 0.95)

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
    for first in range(0, len(series), _ELEMENTS_PER_BATCH):
        batch = np.ascontiguousarray(series[first : first + _ELEMENTS_PER_BATCH])
        with np.errstate(invalid="ignore"):
            least, most = batch.min(axis=(1, 2)), batch.max(axis=(1, 2))
            # What varies by rounding alone has no chain to judge.
            varies = (least < most) & ~np.isclose(least, most, rtol=1e-10, atol=1e-200)
        if varies.any():
            measures[:, first + np.flatnonzero(varies)] = _measures(_split_chains(batch[varies]))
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
    return _rank_normalised(_split_chains(in_time_order).clip(-_HUGE, _HUGE))[0]


def _measures(series: Series) -> list[Float[np.ndarray, " element"]]:
    """R-hat, and the effective sizes of the normal scores (bulk) and of two quantiles (tail)."""
    series = series.clip(-_HUGE, _HUGE)
    r_hat, scores, ordered = _rank_normalised(series)
    last = ordered.shape[1] - 1
    quantiles = [ordered[:, int(share * last), None, None] for share in _TAIL_PROBABILITIES]
    with np.errstate(divide="ignore", invalid="ignore"):
        lower_tail, upper_tail = (_effective_size(series <= quantile) for quantile in quantiles)
        return [r_hat, _effective_size(scores), np.fmin(lower_tail, upper_tail)]


def _rank_normalised(series: Series) -> tuple[Float[np.ndarray, " element"], Series, Values]:
    """The larger of the bulk and the folded R-hat; the normal scores; and the sorted values.

    The folded R-hat is that of the distances from the median, and so compares the chains' spreads.
    """
    values = series.reshape(len(series), -1)
    count = values.shape[1]
    offsets = count * np.arange(len(values))[:, None]
    places = values.argsort(axis=1) + offsets
    ordered = values.ravel()[places]
    scores = _normal_scores(ordered, places).reshape(series.shape)
    median = ordered[:, (count - 1) // 2 : count // 2 + 1].mean(axis=1, keepdims=True)
    distances = abs(ordered - median)
    # The distances from the median are two ordered runs, which a stable sort merely merges.
    by_distance = distances.argsort(axis=1, kind="stable") + offsets
    folded = _normal_scores(distances.ravel()[by_distance], places.ravel()[by_distance])
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.fmax(_r_hat(scores), _r_hat(folded.reshape(series.shape))), scores, ordered


def _split_chains(series: Series) -> Series:
    """Each chain's halves as two chains, so that R-hat also detects a drift."""
    half = series.shape[-1] // 2
    return np.concatenate([series[..., :half], series[..., -half:]], axis=1)


def _normal_scores(ordered: Values, places: np.ndarray) -> Float[np.ndarray, " score"]:
    """The scores of values in order, with ties at their mean rank, each put at its flat place."""
    count = ordered.shape[1]
    is_new = np.ones(ordered.shape, bool)
    np.not_equal(ordered[:, 1:], ordered[:, :-1], out=is_new[:, 1:])
    tie_starts = np.flatnonzero(is_new)
    tie_lengths = np.diff(tie_starts, append=ordered.size)
    first_ranks = np.broadcast_to(np.arange(count), ordered.shape)[is_new]
    scores = np.empty(ordered.size)
    doubled_mean_ranks = 2 * first_ranks + tie_lengths - 1
    scores[places.ravel()] = np.repeat(_score_table(count)[doubled_mean_ranks], tie_lengths)
    return scores


@functools.lru_cache(4)
def _score_table(count: int) -> Float[np.ndarray, " half_rank"]:
    """Blom's normal scores, Phi^-1((rank - 3/8) / (count + 1/4)), for ranks 1, 1.5, 2 and so on."""
    return ndtri((np.arange(2, 2 * count + 1) / 2 - 0.375) / (count + 0.25))


def _r_hat(series: Series) -> Float[np.ndarray, " element"]:
    """sqrt(((n - 1) / n W + B / n) / W), from the variances within and between chains of n."""
    length = series.shape[-1]
    within = series.var(axis=-1, ddof=1).mean(axis=-1)
    between = series.mean(axis=-1).var(axis=-1, ddof=1)
    return np.sqrt((length - 1) / length + between / within)


def _effective_size(series: Series) -> Float[np.ndarray, " element"]:
    """The draws over their autocorrelation time, 1 + 2 (sum of the correlations at all lags).

    The sum is cut by Geyer's (1992) initial monotone sequence, as in Stan and NumPyro. They
    transform each chain back from its spectrum. Averaging the spectra first, and in single
    precision, is several times quicker for a projection's thousands of quantities.
    """
    length, count = series.shape[-1], series[0].size
    means = series.mean(axis=-1)
    fft_length = fft.next_fast_len(2 * length, real=True)
    spectra = fft.rfft((series - means[..., None]).astype(np.float32), fft_length)
    power = (spectra.real**2 + spectra.imag**2).mean(axis=1).astype(float)
    covariances = fft.irfft(power, fft_length)[:, :length] / length
    within = covariances[:, :1] * length / (length - 1)
    pooled = covariances[:, :1] + means.var(axis=1, ddof=1, keepdims=True)
    correlations = 1 - (within - covariances) / pooled
    correlations[:, 0] = 1
    # In a reversible chain, sums of neighbouring correlations are positive and decreasing.
    pairs = correlations[:, :-1:2] + correlations[:, 1::2]
    later_pairs = np.minimum.accumulate(pairs[:, 1:].clip(0), axis=1)
    autocorrelation_time = 2 * (pairs[:, 0] + later_pairs.sum(axis=1)) - 1
    # Antithetic chains could give a time of 0 or less, so it has Stan's lower bound.
    return count / np.maximum(autocorrelation_time, 1 / np.log10(count))
