"""Fixed quadrature rules on the unit interval, as NumPy constants."""

import functools

import numpy as np
from jaxtyping import Float

Rule = tuple[Float[np.ndarray, " node"], Float[np.ndarray, " node"]]


@functools.cache
def gauss_legendre(count: int) -> Rule:
    """Nodes and weights on (0, 1) for smooth integrands."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


@functools.cache
def tanh_sinh(count: int) -> Rule:
    """Nodes and weights on (0, 1) for integrands that may be singular at either end.

    The trapezoidal rule in u, where x = (1 + tanh(pi sinh(u) / 2)) / 2 (Takahasi and Mori 1974).
    """
    # Much further out, the nodes would round to 1.
    grid = np.linspace(-3.1, 3.1, count)
    stretched = np.pi * np.sinh(grid)
    weights = np.cosh(grid) / np.cosh(stretched / 2) ** 2
    return 1 / (1 + np.exp(-stretched)), weights / weights.sum()
