"""The spaces as users make them. Each holds a `Domain`, which the other layers work with."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from qfgp._base.errors import InputError
from qfgp._base.types import Laws, Points, Where
from qfgp._spaces.axes import Choices, box_axis, discrete_axis
from qfgp._spaces.candidates import ListDomain, check_size
from qfgp._spaces.domain import Domain
from qfgp._spaces.grid import GridDomain
from qfgp._spaces.inputs import check_printable
from qfgp._spaces.points import read_table
from qfgp._spaces.product import Product


class Space:
    """The inputs that a study may choose.

    Attributes:
        names: The inputs, in the order the simulator takes them.
        integer: Which of them take whole values only.
        size: The number of points, before `where` and `subject_to`; None if an input is continuous.
    """

    def __init__(self, domain: Domain) -> None:
        for one in (*domain.inputs, *domain.environment.categories):
            check_printable(one)
        self._domain = domain
        self.names, self.integer, self.size = domain.names, domain.integer, domain.size

    def __repr__(self) -> str:
        size = "continuous" if self.size is None else f"{self.size:,} points"
        return f"{type(self).__name__}({', '.join(self.names)}; {size})"


class Box(Space):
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
        super().__init__(Product(bounds, box_axis, where, environment, subject_to))


class Grid(Space):
    """Every combination of each input's values. The points are never held in memory at once.

    Args:
        axes: Each input's name and its values: `{"year": range(41, 51), "rate": [0.1, 0.2]}`.
            Text, bools and `Categorical` are categories, and `Log` spaces values by a ratio.
        where: A feasibility test, from an (m, d) array of points to m bools.
        environment: Inputs that the simulator takes after these, but that cannot be chosen. Each
            name maps to equally likely values, to `{value: probability}`, or to a frozen
            `scipy.stats` distribution. For dependent inputs, give a data frame of samples, or map
            a tuple of their names to one.
        subject_to: Linear limits with <=, >= or ==, such as "front + 2*back <= 20".

    Examples:
        >>> import qfgp
        >>> qfgp.Grid({"front": range(1, 16), "back": range(1, 16)}, subject_to=["front >= back"])
        Grid(front, back; 225 points)
    """

    size: int

    def __init__(
        self,
        axes: Mapping[str, Choices],
        where: Where | None = None,
        environment: Laws | None = None,
        *,
        subject_to: Sequence[str] = (),
    ) -> None:
        super().__init__(GridDomain(axes, discrete_axis, where, environment, subject_to))


class Candidates(Space):
    """An explicit list of inputs to choose from. Repeated rows count once.

    Args:
        X: The (m, d) points: an array, a tensor, nested lists, dicts or a data frame. Columns of
            text or bools are categories. It holds at most 5 × 10^7 numbers.
        names: The inputs' names; by default the frame's columns, or x1, x2, …
        environment: As for `Grid`.
        subject_to: As for `Grid`; the rows that break a limit are left out.

    Examples:
        >>> import qfgp
        >>> qfgp.Candidates([{"pumps": 2, "make": "A"}, {"pumps": 3, "make": "B"}])
        Candidates(pumps, make; 2 points)
    """

    size: int

    def __init__(
        self,
        X: Points,
        names: Sequence[str] | None = None,
        environment: Laws | None = None,
        *,
        subject_to: Sequence[str] = (),
    ) -> None:
        check_size(X)
        points, inputs, _ = read_table(X)
        if names is not None:
            if len(names := tuple(names)) != len(inputs):
                raise InputError(
                    f"names has {len(names)} entries; expected {len(inputs)}, one per column of X."
                )
            inputs = tuple(replace(one, name=name) for one, name in zip(inputs, names, strict=True))
        super().__init__(ListDomain(points, inputs, environment, subject_to))


def domain_of(space: object) -> Domain:
    """That of what should be a space."""
    if isinstance(space, Domain):
        return space
    if not isinstance(space, Space):
        raise InputError(
            f"space is {space!r:.80}; expected a qfgp.Grid, qfgp.Candidates or qfgp.Box."
        )
    return space._domain
