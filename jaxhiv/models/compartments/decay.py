"""What a constant hazard leaves of a cohort over one step."""

from typing import Any, NamedTuple

from jaxhiv.numerics.compiler.cheap_slopes import reciprocal


class Decay(NamedTuple):
    """Shares that depend on z, the exit rate times the length of the step.

        survival      = exp(-z)                  of those present at the start, who remain
        mean_survival = (1 - exp(-z)) / z        the part of the step that they spend here
        arrival_stay  = (1 - mean_survival) / z  that part, for those who arrive evenly

    Of those who arrive evenly, the share `mean_survival` remains at the end. These are the phi
    functions of exponential integrators (Hochbruck and Ostermann, 2010).
    """

    survival: Any
    mean_survival: Any
    arrival_stay: Any

    @classmethod
    def of(cls, z: Any) -> "Decay":
        """exp(-z) is taken as 1 / (1 + z + z^2/2 + z^3/6), which is cheaper and within 0 and 1."""
        quadratic = 1 + z * (1 / 2 + z * (1 / 6))
        survival = reciprocal(1 + z * quadratic)
        mean_survival = survival * quadratic
        arrival_stay = survival * (1 / 2 + z * (1 / 3 + z * (1 / 6)))
        return cls(survival, mean_survival, arrival_stay)
