"""Compiling what follows a fit while the fit itself compiles."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxhiv.inference.fitting import Fit
from jaxhiv.inference.space import AnyModel
from jaxhiv.programs import jit


@jit
def blank_fit(make_fit: Callable[..., Fit[AnyModel]], *args: Any, **kwargs: Any) -> Fit[AnyModel]:
    """A fit full of zeros, of the shape that `make_fit` would return. The fit is only traced."""
    arrays, static = eqx.partition(make_fit(*args, **kwargs), eqx.is_array)
    return eqx.combine(jax.tree.map(jnp.zeros_like, arrays), static)


@contextmanager
def rehearsing(work: Callable[[], object]) -> Iterator[None]:
    """Do `work` on another thread meanwhile, only for the code that it leaves compiled.

    Its outcome is dropped, since a true fault shows again when the work is done in earnest.
    """
    with ThreadPoolExecutor(1) as pool:
        pool.submit(work)
        yield
