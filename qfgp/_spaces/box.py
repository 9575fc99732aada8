"""`Box`: continuous and integer inputs within limits."""

from collections.abc import Mapping
from typing import Any

from qfgp._spaces.axes import box_axis
from qfgp._spaces.space import Product, Where


class Box(Product):
    """Continuous and integer inputs, searched by sampling and local refinement.

    Args:
        bounds: Each input's name and `(low, high)` if it is continuous, or a `range` if it is an
            integer: `{"rate": (0.0, 1.0), "spares": range(1, 9)}`.
        where: As for `Grid`.
        environment: As for `Grid`.
    """

    def __init__(
        self,
        bounds: Mapping[str, Any],
        where: Where | None = None,
        environment: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(bounds, box_axis, where, environment)
