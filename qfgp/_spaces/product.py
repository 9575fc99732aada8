"""Spaces that are a product of axes: their points, and samples and designs of them."""

import hashlib
from collections.abc import Callable, Iterator, Mapping
from copy import copy
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from qfgp._base.errors import InputError
from qfgp._base.types import Where
from qfgp._spaces.axes import Axis, Categories, box_axis
from qfgp._spaces.domain import Domain, recoded, unit_stream
from qfgp._spaces.region import Region

_DESIGN_TRIES = 2**21  # points drawn in search of feasible, distinct ones
_WALKED_TRIES = 2**13  # the same with `subject_to`, which no point drawn breaks
_FINGERPRINT_POINTS = 1024
_RIVALS = 8  # points of a limited region, of which a design takes the most remote


class Product(Domain):
    """A product of axes, less the points that `subject_to` or `where` refuses."""

    kind = "Box"

    def __init__(
        self,
        axes: Any,
        make: Callable[[str, Any], Axis],
        where: Where | None,
        environment: Any,
        subject_to: Any,
    ) -> None:
        kind = self.kind
        if not isinstance(axes, Mapping) or not axes:
            raise InputError(
                f"{kind} was given {axes!r}; expected a dict from each input's name to its values, "
                "such as {'year': range(41, 51)}."
            )
        if where is not None and not callable(where):
            raise InputError(
                f"where is {where!r}; expected a function from (m, d) points to bools."
            )
        self.axes = [make(f"{kind} input {name!r}", values) for name, values in axes.items()]
        inputs = [axis.input(name) for name, axis in zip(axes, self.axes, strict=True)]
        super().__init__(inputs, environment, subject_to)
        self.where = where
        self.region = Region(self.axes, self.limits) if len(self.limits) else None
        self._measure()

    def _measure(self) -> None:
        self.size = 1
        for axis in self.axes:
            self.size = None if self.size is None or axis.size is None else self.size * axis.size
        corners = torch.tensor([[0.0], [1.0]], dtype=torch.float64)
        self.extent = self.from_unit(corners.expand(2, len(self.axes)))

    def around(self, x: Tensor, low: Tensor, high: Tensor) -> "Product":
        part, ends = copy(self), zip(self.axes, low.tolist(), high.tolist(), strict=True)
        part.axes = [axis.within(*own) for axis, *own in ends]
        part.region = self.region and self.region.around(x.cpu().numpy(), part.axes)
        part._measure()
        return part

    def from_unit(self, unit: Tensor) -> Tensor:
        return torch.stack([a.from_unit(u) for a, u in zip(self.axes, unit.T, strict=True)], 1)

    def to_unit(self, X: Tensor) -> Tensor:
        return torch.stack([a.to_unit(x) for a, x in zip(self.axes, X.T, strict=True)], 1)

    def nearest(self, X: Tensor) -> Tensor:
        free = torch.tensor([axis.size is None for axis in self.axes], device=X.device)
        within = X.clamp(*self.extent.to(X.device))
        return torch.where(free, within, self.from_unit(self.to_unit(X)))

    def feasible(self, X: Tensor) -> Tensor:
        allowed = super().feasible(X)
        if self.where is not None and allowed.any():
            return allowed.masked_scatter(allowed, self.passes(X[allowed]))
        return allowed

    def passes(self, X: Tensor) -> Tensor:
        """(m,) what `where` says of these points."""
        assert self.where is not None
        answer = self.where(X.detach().cpu().numpy().copy())
        allowed = np.asarray(answer.cpu() if isinstance(answer, Tensor) else answer)
        if allowed.shape != (len(X),) or allowed.dtype != bool:
            raise InputError(
                f"where returned {allowed.dtype} of shape {allowed.shape} for points of shape "
                f"{tuple(X.shape)}; expected {len(X)} bools, as from lambda X: X[:, 0] <= X[:, 1]."
            )
        return torch.from_numpy(allowed.copy()).to(X.device)

    def spread(self, unit: Tensor, rng: np.random.Generator) -> Tensor:
        """(m, d) points for `unit` (m, d) in the unit cube, all within `subject_to`."""
        X = self.from_unit(unit)
        if self.region is not None:
            limited = self.region.limited
            X[:, limited] = X.new_tensor(self.region.sample(len(X), rng)[:, limited])
        return X

    def drawn(self, unit: Tensor) -> Tensor:
        return super().drawn(unit) if self.limits.equal.any() else self.from_unit(unit)

    @property
    def _even(self) -> str:
        return "space-filling" if self.region is None else "random"

    def listed(self) -> Iterator[Tensor]:
        """Batches of all the points, if there are few enough to go through."""
        return iter(())

    def design(self, seed: int, design: str) -> Iterator[Tensor]:
        d, seen, tried = len(self.names), set(), 0
        stream = unit_stream(d + len(self.environment.names), seed, design)

        def fresh(points: Tensor) -> Iterator[Tensor]:
            for point in points[self.feasible(points[:, :d])]:
                if (key := tuple(point[:d].tolist())) not in seen:
                    seen.add(key)
                    yield point

        rng, most = np.random.default_rng(seed), _DESIGN_TRIES
        if self.region is not None and self.where is None:
            most = _WALKED_TRIES
        while tried < min(most, 8 * (self.size or most)):
            unit = next(stream)
            tried += len(unit)
            points = torch.cat([self.spread(unit[:, :d], rng), unit[:, d:]], 1)
            if self.region is None or design == "random":
                yield from fresh(points)
                continue
            for rivals in points[self.feasible(points[:, :d])].split(_RIVALS):
                if seen and len(rivals):  # Mitchell's best candidate
                    taken = points.new_tensor(sorted(seen))
                    room = self.encoding().first(d).distance(rivals[:, :d], taken).amin(1)
                    rivals = rivals[room.argmax(), None]
                before = len(seen)
                yield from fresh(rivals[:1])
                tried *= len(seen) == before  # only a long spell without a new point ends it
        for points in self.listed():
            middle = points.new_full((len(points), len(self.environment.names)), 0.5)
            yield from fresh(torch.cat([points, middle], 1))
        if not seen:
            raise InputError("where refuses all the points tried; expected it to allow some.")

    def recoded(self, codes: dict[int, tuple[float, ...]]) -> "Product":
        axes = dict(zip(self.names, self.axes, strict=True))
        for j, own in codes.items():
            values, order = torch.tensor(own, dtype=torch.float64).sort()
            labels = tuple(self.inputs[j].labels[i] for i in order.tolist())
            axes[self.names[j]] = Categories(values, labels=labels)

        def where(X: np.ndarray) -> np.ndarray:
            points = torch.from_numpy(X)
            for j, own in codes.items():
                points = recoded(points, j, own, self.inputs[j].codes)
            return self.feasible(points).numpy()

        return type(self)(axes, box_axis, self.where and where, self.environment, self.limits.texts)

    def fingerprint(self) -> str | None:
        """A digest of what `where` says of fixed points, since a function cannot be stored."""
        if self.where is None:
            return self.lost_where
        unit = SobolEngine(len(self.names)).draw(_FINGERPRINT_POINTS, dtype=torch.float64)
        allowed = self.passes(self.from_unit(unit))
        return hashlib.sha256(allowed.numpy().tobytes()).hexdigest()[:16]

    def to_dict(self) -> dict[str, Any]:
        return {
            "names": list(self.names),
            "axes": [axis.to_dict() for axis in self.axes],
            "where": self.fingerprint(),
        }
