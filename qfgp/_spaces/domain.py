"""A space as the other layers see it: its points, their encoding, and designs of them."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import islice
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from qfgp._base.errors import InputError
from qfgp._base.types import Where
from qfgp._spaces.encoding import Encoding
from qfgp._spaces.environment import as_environment
from qfgp._spaces.inputs import Input
from qfgp._spaces.limits import parse_limits

DESIGNS = ("space-filling", "random")
_STANDING = 2**14  # points that stand for a space that is no plain product


def unit_stream(d: int, seed: int, design: str) -> Iterator[Tensor]:
    """Growing batches of points in the unit cube: a scrambled Sobol' sequence, or random."""
    engine, generator = SobolEngine(d, scramble=True, seed=seed), torch.Generator()
    generator.manual_seed(seed)
    size = 256
    while True:
        if design == "random":
            yield torch.rand(size, d, dtype=torch.float64, generator=generator)
        else:
            yield engine.draw(size, dtype=torch.float64)
        size = min(2 * size, 2**17)


class Domain(ABC):
    """The inputs that a study may choose.

    Attributes:
        names: The inputs, in the order the simulator takes them.
        integer: Which of them take whole values only.
        size: The number of points, before `where` and `subject_to`; None if an input is continuous.
    """

    kind: ClassVar[str]  # the name of the public class
    names: tuple[str, ...]
    integer: tuple[bool, ...]
    size: int | None
    extent: Tensor  # (2, d) the lowest and highest value of each input
    where: Where | None = None
    lost_where: str | None = None  # the fingerprint of a stored space's `where`, not given again

    def __init__(self, inputs: Sequence[Input], environment: Any, subject_to: Any) -> None:
        self.inputs, self.environment = tuple(inputs), as_environment(environment)
        self.names = tuple(one.name for one in inputs)
        self.integer = tuple(one.whole for one in inputs)
        every = self.names + self.environment.names
        for name in (name for name in self.names if name in self.environment.names):
            raise InputError(
                f"{name!r} is both an input to choose and part of the environment; expected "
                "distinct names. From a calibration, leave it out by "
                f"environment=fit.to_frame().drop(columns={name!r})."
            )
        if len(set(every)) < len(every) or not all(isinstance(n, str) and n for n in every):
            raise InputError(f"The inputs are named {list(every)}; expected distinct strings.")
        self.limits = parse_limits(subject_to, self.inputs)

    @property
    def all_inputs(self) -> tuple[Input, ...]:
        """The simulator's inputs, the environment's last."""
        return self.inputs + self.environment.inputs

    @property
    def corners(self) -> Tensor:
        """(2, d + e) the lowest and highest value of each of them."""
        return torch.cat([self.extent, self.environment.ends], 1)

    @property
    def settings_count(self) -> float:
        """The number of distinct inputs that the simulator can be given, before any limits."""
        return (self.size or math.inf) * self.environment.size

    @property
    def named(self) -> bool:
        """Whether the points are named alternatives: categories alone tell them apart."""
        return bool(self.size) and all(one.labels for one in self.inputs)

    def encoding(self, X: Tensor | None = None) -> Encoding:
        """That of all the simulator's inputs, over the space and any points that were run."""
        if X is None:
            return Encoding.covering(self.all_inputs, self.corners)
        return Encoding.covering(self.all_inputs, torch.cat([X, self.corners.to(X.device)])).among(
            X
        )

    def feasible(self, X: Tensor) -> Tensor:
        """(m,) which of the space's own points `subject_to` and `where` allow."""
        if len(self.limits):
            return self.limits.allows(X)
        return torch.ones(len(X), dtype=torch.bool, device=X.device)

    @abstractmethod
    def nearest(self, X: Tensor) -> Tensor:
        """(m, d) the nearest points of the space, `where` and `subject_to` aside."""

    @abstractmethod
    def around(self, x: Tensor, low: Tensor, high: Tensor) -> "Domain":
        """The part with its numbers between `low` and `high` (d,), which holds its point x."""

    @abstractmethod
    def design(self, seed: int, design: str) -> Iterator[Tensor]:
        """Distinct feasible points, each followed by unit coordinates for the environment."""

    def sample(self, count: int, seed: int) -> Tensor:
        """(m, d) so many distinct points that stand evenly for the space, or all that it has."""
        points = islice(self.design(seed, self._even), count)
        return torch.stack(list(points))[:, : len(self.names)]

    def drawn(self, unit: Tensor) -> Tensor:
        """(m, d) points of its prior for uniform `unit` (m, d). Some may not be `feasible`."""
        rows = (unit[:, 0] * len(self._standing)).long()
        return self._standing[rows.clamp(max=len(self._standing) - 1)]

    @cached_property
    def _standing(self) -> Tensor:
        return self.sample(_STANDING, 0).unique(dim=0)

    @property
    def _even(self) -> str:
        """The kind of design under which every point is as likely as any other."""
        return "random"

    @abstractmethod
    def to_dict(self) -> dict[str, Any]: ...

    @abstractmethod
    def recoded(self, codes: dict[int, tuple[float, ...]]) -> "Domain":
        """The same points, with these codes for the labels of these inputs."""

    def allows(self, x: Any) -> bool:
        """Whether `where` is known to allow one point, which may have the environment's inputs."""
        if self.where is None:
            return not self.lost_where
        return bool(self.feasible(torch.as_tensor(x)[None, : len(self.names)]))

    def snap(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Move points that are off the space by rounding onto it, and say which belong to it."""
        nearest = self.nearest(X)
        slack = (2e-7 * X.abs()).clamp(max=1e-3) + 1e-12 * self.extent.diff(dim=0).to(X.device)
        on = ((nearest - X).abs() <= slack).all(1)
        return torch.where(on[:, None], nearest, X), on & self.feasible(nearest)


def recoded(X: Tensor, j: int, old: Sequence[float], new: Sequence[float]) -> Tensor:
    """Points (m, d) with the codes `new` in place of `old` in column j."""
    index = (X[:, j, None] == X.new_tensor(old)).double().argmax(1)
    return torch.cat([X[:, :j], X.new_tensor(new)[index, None], X[:, j + 1 :]], 1)
