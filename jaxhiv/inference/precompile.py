"""Compiling what follows a fit while the fit itself compiles."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np

from jaxhiv.inference.fitting import Fit
from jaxhiv.inference.space import AnyModel, FreeSpace


def blank_fit(model: AnyModel, data: Any) -> Fit[AnyModel]:
    """A fit full of zeros, of the shape that `fit` would return."""
    space = FreeSpace(model, model.free_parameters())
    zeros, zero, count = np.zeros(space.size), np.zeros(()), np.zeros((), np.int64)
    arrays: Any = zeros, zero, zero, np.diag(zeros), zeros > 0, zeros > 0, zeros, count, count
    return Fit(model, data, space, *jax.device_put(arrays))


@contextmanager
def rehearsing(work: Callable[[], object]) -> Iterator[None]:
    """Do `work` on another thread meanwhile, only for the code that it leaves compiled.

    Its outcome is dropped, since a true fault shows again when the work is done in earnest.
    """
    with ThreadPoolExecutor(1) as pool:
        pool.submit(work)
        yield
