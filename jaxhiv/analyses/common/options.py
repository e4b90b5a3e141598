"""Checks of the options that several analyses take. A message names the option as it is typed."""

import dataclasses
import math
from collections.abc import Collection, Iterable

from jaxhiv.errors import InputError, suggestion
from jaxhiv.inference.options import Uncertainty
from jaxhiv.io.priors import read_priors
from jaxhiv.options.common import IntervalOptions
from jaxhiv.runtime import require_float64


def read_options(args: IntervalOptions, default_method: str = "wald") -> Uncertainty:
    """The checked options on uncertainty, with the priors read. Fitting needs float64 too."""
    require_float64()
    draws = Uncertainty.draws if args.draws is None else args.draws
    options = Uncertainty(args.uncertainty or default_method, args.level, draws, args.seed)
    if args.priors and not options.is_bayesian:
        raise InputError(
            f"--uncertainty {options.method} makes no use of priors. Add --uncertainty nuts, or "
            "leave the priors out."
        )
    return dataclasses.replace(options, priors=read_priors(args.priors))


def one_of(option: str, word: str, choices: Collection[str], kind: str = "choice") -> str:
    """The given word, if it is among the choices."""
    if word not in choices:
        raise InputError(f"{option} has no {kind} '{word}'. {suggestion(word, choices)}")
    return word


def positive(
    option: str, numbers: Iterable[float], wanted: str = "a number above 0", below: float = math.inf
) -> tuple[float, ...]:
    """The distinct numbers in their order, if all lie above 0 and under `below`."""
    values = tuple(dict.fromkeys(map(float, numbers)))
    for value in values:
        if not 0 < value < below:
            verb = "holds" if len(values) > 1 else "is"
            raise InputError(f"{option} {verb} {value:g}. Give {wanted}.")
    return values


def known_or_estimated(option: str, value: float | str, word: str, kind: str) -> float | None:
    """A known value of 0 or more, or None where the `word` asks for it to be estimated."""
    if str(value).strip().lower() == word:
        return None
    try:
        if 0 <= float(value) < math.inf:
            return float(value)
    except (TypeError, ValueError):
        pass
    raise InputError(f"{option} is '{value}'. Give a {kind} of 0 or more, or '{word}'.")
