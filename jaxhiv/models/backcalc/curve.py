"""A curve over periods of any lengths, in the coordinates that make a difference prior diagonal.

Values period by period would be so strongly correlated under the prior that a monthly series could
not be solved accurately. These components are independent under it.
"""

import functools

import numpy as np
from jaxtyping import Float

# Finer detail than this cannot be seen in counts that the incubation time has smoothed.
MOST_COMPONENTS = 200


@functools.lru_cache(maxsize=8)
def difference_components(
    edges: tuple[float, ...], order: int
) -> tuple[Float[np.ndarray, "period component"], Float[np.ndarray, " component"]]:
    """Orthonormal curves, smoothest first, and the roughness of each.

    Roughness is the integral of the squared derivative of this order, by divided differences
    between midpoints. For periods of one year that is the sum of squared differences. The first
    `order` curves are polynomials, with roughness 0.

    The other curves are the principal components of white noise that is summed `order` times,
    less its polynomial part. One with the singular value s has roughness 1 / s^2.
    """
    middles = np.convolve(np.subtract(edges, edges[0]), [0.5, 0.5], "valid")
    gaps = [(middles[k:] - middles[:-k]) / k for k in range(1, order + 1)]
    # Integrating white noise keeps the smooth components accurate, as differencing would not.
    paths = np.diag(gaps[-1] ** -0.5)
    for gap in reversed(gaps):
        paths = np.pad(np.cumsum(paths * gap[:, None], axis=0), ((1, 0), (0, 0)))
    centred = 2 * middles / middles[-1] - 1
    polynomials = np.linalg.qr(np.polynomial.legendre.legvander(centred, order - 1))[0]
    paths -= polynomials @ (polynomials.T @ paths)
    curves, singular_values, _ = np.linalg.svd(paths, full_matrices=False)
    roughness = np.concatenate(
        [np.zeros(order), np.maximum(singular_values, 1e-14 * singular_values[0]) ** -2.0]
    )
    return np.hstack([polynomials, curves])[:, :MOST_COMPONENTS], roughness[:MOST_COMPONENTS]
