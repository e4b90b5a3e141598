"""A fit without a result, to be filled in or to compile programs for."""

from typing import Any

import jax
import numpy as np

from jaxhiv.inference.fitting import Fit
from jaxhiv.inference.space import AnyModel, FreeSpace


def blank_fit(model: AnyModel, data: Any) -> Fit[AnyModel]:
    """A fit full of zeros, of the shape that `fit` would return."""
    space = FreeSpace(model, model.free_parameters())
    arrays = {
        "position": np.zeros(space.size),
        "log_likelihood": np.zeros(()),
        "log_posterior": np.zeros(()),
        "information": np.zeros((space.size, space.size)),
        "held": np.zeros(space.size, bool),
        "on_bound": np.zeros(space.size, bool),
        "heading": np.zeros(space.size),
        "status": np.zeros((), np.int64),
        "steps": np.zeros((), np.int64),
    }
    return Fit(model, data, space, **jax.device_put(arrays))
