"""Compiling what follows a fit while the fit itself compiles."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import jax
import numpy as np

from jaxhiv.inference.fitting import Fit
from jaxhiv.inference.space import AnyModel, FreeSpace
from jaxhiv.programs import is_keeping
from jaxhiv.programs.background import in_background


def blank_fit(model: AnyModel, data: Any) -> Fit[AnyModel]:
    """A fit full of zeros, of the shape that `fit` would return."""
    space = FreeSpace(model, model.free_parameters())
    zeros, zero, count = np.zeros(space.size), np.zeros(()), np.zeros((), np.int64)
    arrays: Any = zeros, zero, zero, np.diag(zeros), zeros > 0, zeros > 0, zeros, count, count
    return Fit(model, data, space, *jax.device_put(arrays))


def rehearsing(
    work: Callable[[], object], *, after_tracing: bool = False
) -> AbstractContextManager[None]:
    """Do `work` on another thread meanwhile, only for the code that it leaves compiled."""
    return in_background(work, after_tracing=after_tracing and is_keeping())
