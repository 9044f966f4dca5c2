"""The graph form's system, solved for the move from a point that is near its solutions."""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace

import numpy as np

from opsplit.core.arrays import Array
from opsplit.linalg.graph_system import Route, Weights


class AboutAPoint(Route):
    """Another route solves for that move, so its rounding error is a share of the move, and not of x.

    Args:
        route: One whose factors do not depend on the linear term. It is not to be used again.
        gradient: That of the system's quadratic at the `point`, from products with the maps themselves.
    """

    def __init__(self, route: Route, point: Array, gradient: Array) -> None:
        super().__init__(route.system)
        self.route: Route = route.route if isinstance(route, AboutAPoint) else copy(route)
        self.name, self.uniform, self.is_direct = route.name, route.uniform, route.is_direct
        self.point, self.gradient = point, gradient
        self.route.forget()

    def forget(self) -> None:
        self.route.forget()

    def start_at(self, x: Array) -> None:
        self.route.start_at(x - self.point)

    def factor(self, weights: Sequence[Weights]) -> None:
        self.weights = weights
        linear = self.right_side(self.system.products(self.point))
        linear += self.gradient
        self.route.system = replace(self.system, linear=linear)
        self.route.factor(weights)

    def solve(self, targets: Array) -> tuple[Array, Array]:
        x = np.add(self.point, self.route.solve(targets)[0])
        return x, self.system.products(x)
