"""Compiling what follows a fit while the fit itself compiles."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import equinox as eqx
import jax
import numpy as np

from jaxhiv.inference.fitting import Fit
from jaxhiv.inference.space import AnyModel


def blank_fit(make_fit: Callable[[], Fit[AnyModel]]) -> Fit[AnyModel]:
    """A fit full of zeros, of the shape that `make_fit` would return. Nothing is compiled."""
    shapes, static = eqx.partition(
        eqx.filter_eval_shape(make_fit), lambda leaf: isinstance(leaf, jax.ShapeDtypeStruct)
    )
    return eqx.combine(jax.device_put(jax.tree.map(_zeros, shapes)), static)


def _zeros(like: jax.ShapeDtypeStruct) -> np.ndarray | float:
    zeros = np.zeros(like.shape, like.dtype)
    # Compiled code is reused only for the same weak types, which Python's scalars have.
    return zeros.item() if like.weak_type and not like.shape else zeros


@contextmanager
def rehearsing(work: Callable[[], object]) -> Iterator[None]:
    """Do `work` on another thread meanwhile, only for the code that it leaves compiled.

    Its outcome is dropped, since a true fault shows again when the work is done in earnest.
    """
    with ThreadPoolExecutor(1) as pool:
        pool.submit(work)
        yield
