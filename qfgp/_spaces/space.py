"""What all spaces share, and spaces that are a product of axes."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from qfgp._errors import InputError
from qfgp._spaces.axes import Axis
from qfgp._spaces.environment import as_environment

Where = Callable[[np.ndarray], Any]
DESIGNS = ("space-filling", "random")
_DESIGN_TRIES = 2**21  # points drawn in search of feasible, distinct ones
_FINGERPRINT_POINTS = 1024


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


class Space(ABC):
    """The inputs that a study may choose.

    Attributes:
        names: The inputs, in the order the simulator takes them.
        integer: Which of them take whole values only.
        size: The number of points, before `where`; None if an input is continuous.
    """

    names: tuple[str, ...]
    integer: tuple[bool, ...]
    size: int | None
    _extent: Tensor  # (2, d) the lowest and highest value of each input

    def __init__(self, names: tuple[str, ...], environment: Any) -> None:
        self.names, self._environment = names, as_environment(environment)
        every = names + self._environment.names
        if len(set(every)) < len(every) or not all(isinstance(n, str) and n for n in every):
            raise InputError(f"The inputs are named {list(every)}; expected distinct strings.")

    def _feasible(self, X: Tensor) -> Tensor:
        """(m,) which of the space's own points `where` allows."""
        return torch.ones(len(X), dtype=torch.bool, device=X.device)

    @abstractmethod
    def _nearest(self, X: Tensor) -> Tensor:
        """(m, d) the nearest points of the space, `where` aside."""

    @abstractmethod
    def _design(self, seed: int, design: str) -> Iterator[Tensor]:
        """Distinct feasible points, each followed by unit coordinates for the environment."""

    @abstractmethod
    def _to_dict(self) -> dict[str, Any]: ...

    def _snap(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Move points that are off the space by rounding onto it, and say which belong to it."""
        nearest = self._nearest(X)
        slack = (2e-7 * X.abs()).clamp(max=1e-3) + 1e-12 * self._extent.diff(dim=0).to(X.device)
        on = ((nearest - X).abs() <= slack).all(1)
        return torch.where(on[:, None], nearest, X), on & self._feasible(nearest)


class Product(Space):
    """A product of axes, less the points that `where` refuses."""

    def __init__(
        self, axes: Any, make: Callable[[str, Any], Axis], where: Where | None, environment: Any
    ) -> None:
        kind = type(self).__name__
        if not isinstance(axes, Mapping) or not axes:
            raise InputError(
                f"{kind} was given {axes!r}; expected a dict from each input's name to its values, "
                "such as {'year': range(41, 51)}."
            )
        if where is not None and not callable(where):
            raise InputError(
                f"where is {where!r}; expected a function from (m, d) points to bools."
            )
        super().__init__(tuple(axes), environment)
        self._axes = [make(f"{kind} input {name!r}", values) for name, values in axes.items()]
        self._where = where
        self._lost_where: str | None = None  # the fingerprint of a stored space's `where`
        self.integer = tuple(axis.integer for axis in self._axes)
        self.size = 1
        for axis in self._axes:
            self.size = None if self.size is None or axis.size is None else self.size * axis.size
        corners = torch.tensor([[0.0], [1.0]], dtype=torch.float64)
        self._extent = self._from_unit(corners.expand(2, len(axes)))

    def _from_unit(self, unit: Tensor) -> Tensor:
        return torch.stack([a.from_unit(u) for a, u in zip(self._axes, unit.T, strict=True)], 1)

    def _to_unit(self, X: Tensor) -> Tensor:
        return torch.stack([a.to_unit(x) for a, x in zip(self._axes, X.T, strict=True)], 1)

    def _nearest(self, X: Tensor) -> Tensor:
        free = torch.tensor([axis.size is None for axis in self._axes], device=X.device)
        within = X.clamp(*self._extent.to(X.device))
        return torch.where(free, within, self._from_unit(self._to_unit(X)))

    def _feasible(self, X: Tensor) -> Tensor:
        if self._where is None or not len(X):
            return super()._feasible(X)
        answer = self._where(X.detach().cpu().numpy().copy())
        allowed = np.asarray(answer.cpu() if isinstance(answer, Tensor) else answer)
        if allowed.shape != (len(X),) or allowed.dtype != bool:
            raise InputError(
                f"where returned {allowed.dtype} of shape {allowed.shape} for points of shape "
                f"{tuple(X.shape)}; expected {len(X)} bools, as from lambda X: X[:, 0] <= X[:, 1]."
            )
        return torch.from_numpy(allowed.copy()).to(X.device)

    def _listed(self) -> Iterator[Tensor]:
        """Batches of all the points, if there are few enough to go through."""
        return iter(())

    def _design(self, seed: int, design: str) -> Iterator[Tensor]:
        d, seen, tried = len(self.names), set(), 0
        stream = unit_stream(d + len(self._environment.names), seed, design)

        def fresh(points: Tensor) -> Iterator[Tensor]:
            for point in points[self._feasible(points[:, :d])]:
                if (key := tuple(point[:d].tolist())) not in seen:
                    seen.add(key)
                    yield point

        while tried < min(_DESIGN_TRIES, 8 * (self.size or _DESIGN_TRIES)):
            unit = next(stream)
            tried += len(unit)
            yield from fresh(torch.cat([self._from_unit(unit[:, :d]), unit[:, d:]], 1))
        for points in self._listed():
            middle = points.new_full((len(points), len(self._environment.names)), 0.5)
            yield from fresh(torch.cat([points, middle], 1))
        if not seen:
            raise InputError("where refuses all the points tried; expected it to allow some.")

    def _fingerprint(self) -> str | None:
        """A digest of what `where` says of fixed points, since a function cannot be stored."""
        if self._where is None:
            return self._lost_where
        unit = SobolEngine(len(self.names)).draw(_FINGERPRINT_POINTS, dtype=torch.float64)
        allowed = self._feasible(self._from_unit(unit))
        return hashlib.sha256(allowed.numpy().tobytes()).hexdigest()[:16]

    def _to_dict(self) -> dict[str, Any]:
        return {
            "names": list(self.names),
            "axes": [axis.to_dict() for axis in self._axes],
            "where": self._fingerprint(),
        }

    def __repr__(self) -> str:
        size = "continuous" if self.size is None else f"{self.size:,} points"
        return f"{type(self).__name__}({', '.join(self.names)}; {size})"
