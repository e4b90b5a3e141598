"""A prior that someone has stated: written as a table, or given as a NumPyro distribution.

Both kinds can be static fields of a model. `density` gives the form for compiled code.
"""

import dataclasses
import math
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from jaxhiv.errors import shortlist
from jaxhiv.priors.densities import CustomDensity, Density, FamilyDensity, NumPyroDensity
from jaxhiv.priors.families import FAMILIES

# NumPyro's class for each written family, and its attributes in the order of the family's keys.
_NUMPYRO_FAMILIES = {
    "Uniform": ("uniform", ("low", "high")),
    "LogUniform": ("loguniform", ("low", "high")),
    "Normal": ("normal", ("loc", "scale")),
    "LogNormal": ("lognormal", ("loc", "scale")),
    "Beta": ("beta", ("concentration1", "concentration0")),
    "Gamma": ("gamma", ("concentration", "rate")),
    "Dirichlet": ("dirichlet", ("concentration",)),
}


@dataclasses.dataclass(frozen=True)
class WrittenPrior:
    """One of `FAMILIES`. Each number is a float for all elements, or tuples along the last axes."""

    family: str
    numbers: tuple[Any, ...]

    @classmethod
    def of(cls, family: str, *numbers: Any) -> "WrittenPrior":
        """From numbers, lists or arrays."""
        return cls(family, tuple(_as_tuples(np.asarray(n, float).tolist()) for n in numbers))

    @property
    def text(self) -> str:
        """How a result describes the prior, as in "gamma(shape=2, rate=1)"."""
        pairs = zip(FAMILIES[self.family].keys, self.numbers, strict=True)
        return f"{self.family}({', '.join(f'{key}={_as_text(number)}' for key, number in pairs)})"

    @property
    def is_on_simplex(self) -> bool:
        """Whether this is a distribution of shares that sum to 1."""
        return self.family == "dirichlet"

    @property
    def shape(self) -> tuple[int, ...]:
        """The last axes of a parameter, along which the numbers vary."""
        return np.broadcast_shapes(*map(np.shape, self.numbers))

    @property
    def event_shape(self) -> tuple[int, ...]:
        """The axes along which elements are not independent."""
        return self.shape[-1:] if self.is_on_simplex else ()

    def support(self) -> tuple[Any, Any]:
        """The least and the greatest value of an element."""
        return FAMILIES[self.family].support(*self._arrays())

    def density(self) -> Density:
        """The density, normalised over the whole support."""
        log_constant = FAMILIES[self.family].log_constant
        assert log_constant is not None
        return FamilyDensity(self.family, self._arrays(), np.asarray(log_constant(*self._arrays())))

    def table(self) -> dict[str, Any]:
        """The prior as a table of a TOML file."""
        numbers = zip(FAMILIES[self.family].keys, self._arrays(), strict=True)
        return {"distribution": self.family} | {key: array.tolist() for key, array in numbers}

    def element_texts(self, shape: tuple[int, ...]) -> list[str]:
        """The `text` of each element, for a parameter whose free coordinates have this shape."""
        if self.is_on_simplex:
            return [self.text] * math.prod(shape)
        columns = [np.broadcast_to(array, shape).ravel() for array in self._arrays()]
        return [WrittenPrior.of(self.family, *row).text for row in zip(*columns, strict=True)]

    def _arrays(self) -> tuple[np.ndarray, ...]:
        return tuple(np.array(number, float) for number in self.numbers)


@dataclasses.dataclass(frozen=True, eq=False)
class NumPyroPrior:
    """Any continuous NumPyro distribution, with the interface of a `WrittenPrior`."""

    _density: NumPyroDensity | CustomDensity

    @classmethod
    def of(cls, distribution: Any) -> "NumPyroPrior":
        """From the distribution itself."""
        parts = NumPyroDensity.of(distribution)
        return cls(parts if isinstance(parts, NumPyroDensity) else CustomDensity(distribution))

    @property
    def distribution(self) -> Any:
        """The NumPyro distribution."""
        if isinstance(self._density, CustomDensity):
            return self._density.distribution
        return self._density.restored()

    @property
    def text(self) -> str:
        distribution, arguments = self.distribution, []
        for name in distribution.arg_constraints:
            if (value := getattr(distribution, name, None)) is not None:
                printed = np.array2string(np.asarray(value), precision=4, threshold=8)
                arguments.append(f"{name}={printed}")
        return f"{type(distribution).__name__}({shortlist(arguments)})"

    @property
    def is_on_simplex(self) -> bool:
        return type(self.distribution.support).__name__ == "_Simplex"

    @property
    def shape(self) -> tuple[int, ...]:
        return self.distribution.shape()

    @property
    def event_shape(self) -> tuple[int, ...]:
        return self.distribution.event_shape

    def support(self) -> tuple[Any, Any]:
        support = self.distribution.support
        support = getattr(support, "base_constraint", support)
        return getattr(support, "lower_bound", -math.inf), getattr(support, "upper_bound", math.inf)

    def density(self) -> Density:
        return self._density

    def element_texts(self, shape: tuple[int, ...]) -> list[str]:
        return [self.text] * math.prod(shape)

    def written(self) -> WrittenPrior | None:
        """The same prior as a file would state it, if it is of one of the written families."""
        distribution = self.distribution
        kind = type(distribution)
        if not kind.__module__.startswith("numpyro.") or kind.__name__ not in _NUMPYRO_FAMILIES:
            return None
        family, attributes = _NUMPYRO_FAMILIES[kind.__name__]
        numbers = [np.asarray(getattr(distribution, name), float) for name in attributes]
        if family == "lognormal":
            numbers[0] = np.exp(numbers[0])
        return WrittenPrior.of(family, *numbers)


StatedPrior: TypeAlias = WrittenPrior | NumPyroPrior


class ModelPrior(NamedTuple):
    """A stated prior that a model includes in its `log_prior`, as a compartment model does.

    That of a smooth curve is on its first knot alone, and the curve has a structural prior too.
    """

    prior: StatedPrior
    is_on_first_knot: bool


def suits_shape(prior: StatedPrior, shape: tuple[int, ...]) -> bool:
    """Whether the prior varies along the last axes of a parameter of this shape, or along none."""
    return prior.shape == shape[len(shape) - len(prior.shape) :]


def _as_tuples(value: Any) -> Any:
    return tuple(map(_as_tuples, value)) if isinstance(value, list) else value


def _as_text(number: Any) -> str:
    if isinstance(number, tuple):
        return f"[{', '.join(map(_as_text, number))}]"
    return str(number).removesuffix(".0")
