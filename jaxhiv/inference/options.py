"""How uncertainty is asked for, and how it comes back. Needs no JAX."""

import dataclasses
import math
from collections.abc import Mapping
from statistics import NormalDist
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
from jaxtyping import Float

from jaxhiv.errors import InputError, suggestion
from jaxhiv.inference.bayes.posterior import Posterior
from jaxhiv.options.common import BAYESIAN, DRAWS, IntervalOptions

Method = Literal["none", "wald", "profile", "bootstrap", "nuts", "svi", "importance"]
METHODS: tuple[str, ...] = get_args(Method)
MAX_DRAWS = 100_000


@dataclasses.dataclass(frozen=True)
class Uncertainty:
    """The method, the level of intervals, the number of replicates, their seed, and any priors."""

    method: str = "wald"
    level: float = IntervalOptions.level
    draws: int = DRAWS
    seed: int = IntervalOptions.seed
    priors: Mapping[str, Any] = dataclasses.field(default_factory=dict, compare=False)

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            hint = suggestion(self.method, METHODS)
            raise InputError(f"--uncertainty has no method '{self.method}'. {hint}")
        if not 0 < self.level < 1:
            raise InputError(f"--level is {self.level:g}. Give a share between 0 and 1, like 0.95.")
        if self.draws < 1:
            raise InputError(f"--draws is {self.draws}. Give a whole number of 1 or more.")
        if self.draws > MAX_DRAWS:
            raise InputError(
                f"--draws is {self.draws:,}, above the limit of {MAX_DRAWS:,} for a fit. "
                "Intervals have long settled by then: give fewer."
            )
        if not 0 <= self.seed < 2**32:
            raise InputError(f"--seed is {self.seed}. Give a whole number from 0 to {2**32 - 1}.")

    @property
    def is_bayesian(self) -> bool:
        return self.method in BAYESIAN

    @property
    def uses_chains(self) -> bool:
        """Whether Hamiltonian chains draw the posterior."""
        return self.method == "nuts"

    @property
    def tails(self) -> tuple[float, float]:
        """The probabilities of the lower and the upper limit."""
        return (1 - self.level) / 2, (1 + self.level) / 2

    @property
    def z_score(self) -> float:
        """How many standard errors a normal limit lies from its estimate."""
        return NormalDist().inv_cdf(self.tails[1])

    def replicate_warnings(self, failed: int, kind: str = "replicates") -> list[str]:
        """What to say when `failed` of the replicates were lost, or too few are left."""
        warnings = []
        usable = self.draws - failed
        if failed:
            warnings.append(
                f"{failed} of {self.draws} bootstrap replicates found no optimum and were left "
                "out, so the intervals may be too narrow."
            )
        if usable * self.tails[0] < 2:
            warnings.append(
                f"{usable} {kind} are too few for {self.level:.0%} limits. Raise --draws."
            )
        return warnings

    def settings(self) -> dict[str, object]:
        """These options under the names that the result document records."""
        settings: dict[str, object] = {
            "uncertainty": self.method,
            "level": self.level,
            "draws": self.draws,
            "seed": self.seed,
        }
        if self.priors:
            settings["priors"] = {name: prior.text for name, prior in self.priors.items()}
        return settings


class Interval(NamedTuple):
    """A quantity of any shape with its limits: infinite if unbounded, NaN if undefined."""

    value: Float[np.ndarray, "*shape"]
    se: Float[np.ndarray, "*shape"]
    lower: Float[np.ndarray, "*shape"]
    upper: Float[np.ndarray, "*shape"]

    @property
    def limits(self) -> Float[np.ndarray, "2 *shape"]:
        """The lower and the upper limit, in one new array."""
        return np.array([self.lower, self.upper], float)

    def with_limits(self, limits: Float[np.ndarray, "2 *shape"]) -> "Interval":
        """The same value and standard error, with these lower and upper limits."""
        return self._replace(lower=limits[0], upper=limits[1])

    @classmethod
    def bare(cls, value: np.ndarray) -> "Interval":
        """A value with no uncertainty attached."""
        missing = np.full(np.shape(value), np.nan)
        return cls(np.asarray(value), missing, missing, missing)

    @classmethod
    def of_draws(
        cls, value: np.ndarray | None, draws: Float[np.ndarray, "draw *shape"], options: Uncertainty
    ) -> "Interval":
        """A value, or for None the median, with the SD and percentiles of its draws."""
        # One sort along contiguous memory is several times quicker than a search for each share.
        ordered = np.moveaxis(draws, 0, -1).astype(float, order="C")
        ordered.sort()
        with np.errstate(invalid="ignore", over="ignore"):
            value = np.asarray(_quantile(ordered, 0.5) if value is None else value)
            if len(draws) < 2:
                return cls.bare(value)
            lower, upper = (_quantile(ordered, share) for share in options.tails)
            return cls(value, draws.std(axis=0, ddof=1), lower, upper)

    @classmethod
    def of_posterior(
        cls, draws: Float[np.ndarray, "draw *shape"], options: Uncertainty
    ) -> "Interval":
        """The median, the standard deviation and the equal-tailed credible interval."""
        return cls.of_draws(None, draws, options)


def _quantile(ordered: Float[np.ndarray, "*shape draw"], probability: float) -> np.ndarray:
    """As `np.quantile`, of sorted draws. Beside an infinite draw it is the nearest draw."""
    rank = probability * (ordered.shape[-1] - 1)
    below, above = ordered[..., math.floor(rank)], ordered[..., math.ceil(rank)]
    between = below + rank % 1 * (above - below)
    quantile = np.where(np.isfinite(between), between, ordered[..., round(rank)])
    # Sorting puts any NaN last.
    return np.where(np.isnan(ordered[..., -1]), np.nan, quantile)


@dataclasses.dataclass(frozen=True)
class Intervals:
    """Intervals by name, what the user must know about them, and any draws behind them."""

    by_name: dict[str, Interval]
    warnings: list[str] = dataclasses.field(default_factory=list)
    draws: dict[str, Float[np.ndarray, "draw ..."]] = dataclasses.field(default_factory=dict)
    failed_draws: int = 0
    posterior: Posterior | None = None

    @classmethod
    def of_posterior(
        cls,
        posterior: Posterior,
        draws: dict[str, Float[np.ndarray, "draw ..."]],
        options: Uncertainty,
    ) -> "Intervals":
        """Medians and credible intervals, from the posterior's `draws` with its chains joined."""
        by_name = {name: Interval.of_posterior(values, options) for name, values in draws.items()}
        return cls(by_name, posterior.warnings, draws, posterior=posterior)

    def __getitem__(self, name: str) -> Interval:
        return self.by_name[name]
