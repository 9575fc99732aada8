"""`Box`: continuous and integer inputs within limits."""

from collections.abc import Mapping, Sequence

from qfgp._spaces.axes import Choices, box_axis
from qfgp._spaces.product import Product
from qfgp._types import Laws, Where


class Box(Product):
    """Continuous, integer and categorical inputs, searched by sampling and local refinement.

    Args:
        bounds: Each input's name and `(low, high)` if it is continuous, or a `range` if it is an
            integer: `{"rate": (0.0, 1.0), "spares": range(1, 9)}`. It also takes `Log`, and
            categories as `Grid` does.
        where: As for `Grid`.
        environment: As for `Grid`.
        subject_to: As for `Grid`.

    Examples:
        >>> import qfgp
        >>> qfgp.Box({"a": (0, 1), "b": (0, 1), "rule": ["FIFO", "LIFO"]}, subject_to=["a <= b"])
        Box(a, b, rule; continuous)
    """

    def __init__(
        self,
        bounds: Mapping[str, Choices],
        where: Where | None = None,
        environment: Laws | None = None,
        *,
        subject_to: Sequence[str] = (),
    ) -> None:
        super().__init__(bounds, box_axis, where, environment, subject_to)
