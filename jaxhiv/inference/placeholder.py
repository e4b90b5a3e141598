"""A fit without a result, to be filled in or to compile programs for."""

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
