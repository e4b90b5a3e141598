"""Taking the people who move to where they arrive, and counting the named flows on the way."""

import jax.numpy as jnp

from jaxhiv.models.compartments.evaluation import Cells, Evaluator
from jaxhiv.models.compartments.formulas import ONE, Node
from jaxhiv.models.compartments.stays import shifted
from jaxhiv.models.compartments.structure import Flow, Route

People = dict[str, Cells]


class Router:
    """Routes the flows of one step. `counted` holds the named flows so far."""

    def __init__(self, evaluate: Evaluator, people: People) -> None:
        self.evaluate = evaluate
        self.structure = evaluate.structure
        cells = next(iter(people.values()))
        self.counted = {
            name: jnp.zeros((*self.structure.shape(axes), cells.shape[-1]), cells.dtype)
            for name, axes in self.structure.counted
        }

    def move(self, flow: Flow, number: Cells, arrivals: People) -> None:
        """Count so many people under the flow's names, and add them to the `arrivals`."""
        every_axis = set(range(len(self.structure.strata)))
        counted_axes = dict(self.structure.counted)
        for route in flow.routes:
            taking_route = self._times(number, route.share)
            for name in route.names:
                summed_axes = every_axis - counted_axes[name]
                self.counted[name] += self.evaluate.summed(taking_route, summed_axes)
            self.deliver(route, number, arrivals)

    def deliver(self, route: Route, number: Cells, arrivals: People) -> None:
        """Add the route's share of so many people to the `arrivals`, without counting them."""
        if route.target is None:
            return
        pooled = self.evaluate.summed(self._times(number, route.share), route.dropped)
        arriving = self._times(pooled, route.placing)
        if route.along is not None:
            arriving = shifted(arriving, self.structure.place(route.along))
        earlier = arrivals.get(route.target)
        arrivals[route.target] = arriving if earlier is None else earlier + arriving

    def _times(self, cells: Cells, factor: Node) -> Cells:
        return cells if factor == ONE else cells * self.evaluate(factor)
