"""A few weighted states that stand for an environment, and the error of an average over them.

Unless they are all its states, they are a two-phase stratified sample (Cochran, 1977, chapter 12).
A large pool is drawn first. It is cut into strata of like states, finer where more is at stake, and
one state is drawn from each. Its weight is the stratum's probability, so an average is unbiased
however well or badly the strata were chosen.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qfgp._spaces.environment import Environment
from qfgp._spaces.importance import Sampler

_FINENESS = 4  # no state of the pool may make more than 1 / this of a stratum; else it is copied


@dataclass(frozen=True, eq=False)
class Scenarios:
    """States `nodes` (S, e) of the `law`, with probabilities `mass` (S,), on the CPU.

    Like states are next to each other. `pooled` (S,) is each one's weight in the pool, or 0 if the
    pool had every state. It is None if the nodes are every state.
    """

    law: Environment
    nodes: Tensor
    mass: Tensor
    pooled: Tensor | None = None

    @staticmethod
    def plain(law: Environment, count: int, seed: int = 0) -> "Scenarios":
        """Every state, or else `count` equally likely ones."""
        if law.size <= count:
            return Scenarios(law, *law.states())
        pool = Sampler.plain(law).draw(count, seed)
        return Scenarios(law, pool.states, pool.weights, torch.zeros_like(pool.weights))

    @property
    def names(self) -> tuple[str, ...]:
        return self.law.names

    def runs(self, x: Tensor) -> Tensor:
        """(S, d + e) the simulator's inputs for one point (d,), at every node."""
        return torch.cat([x.expand(len(self.nodes), -1), self.nodes.to(x.device)], 1)

    def variance(self, values: Tensor) -> Tensor:
        """(...) that of the average of values (..., S), as an estimate of their expectation."""
        if self.pooled is None:
            return torch.zeros_like(values[..., 0])
        return stratified_variance(values, *(one.to(values) for one in (self.mass, self.pooled)))


NO_ENVIRONMENT = Scenarios.plain(Environment(), 1)


def stratified_variance(values: Any, mass: Any, pooled: Any) -> Any:
    """The variance of `values @ mass`, for arrays or tensors with the strata on the last axis.

    A stratum has one state, so its variance is told by the differences from its two neighbours
    (Wolter, 2007, chapter 8). The last term is that of the pool, taken as independent draws.
    """
    halves, squares = (values[..., 1:] - values[..., :-1]) ** 2 / 2, mass**2
    within = halves @ (squares[1:] + squares[:-1])
    within = within + halves[..., 0] * squares[0] + halves[..., -1] * squares[-1]
    centred = values - (values @ mass)[..., None] / mass.sum()
    return within / 2 + centred**2 @ (mass * pooled)


def stratify(
    mass: Tensor, target: Tensor, features: Tensor, count: int, seed: int
) -> tuple[Tensor, Tensor]:
    """(count,) a row of a pool from each stratum, and the strata's probabilities.

    The pool's states have the probabilities `mass` (m,). The strata are equal in `target` (m,), and
    are made by halving again and again along the column of `features` (m, f) that varies most.
    """
    copies = (target * _FINENESS * count).ceil().clamp(min=1).long()
    owner = torch.arange(len(mass)).repeat_interleave(copies)
    p, q = ((one / copies)[owner].numpy() for one in (mass, target))
    table, rng = features[owner].numpy(), np.random.default_rng(seed)

    def strata(rows: np.ndarray, count: int) -> list[np.ndarray]:
        if count == 1:
            return [rows]
        weights, own, first = p[rows] / p[rows].sum(), table[rows], count // 2
        rows = rows[own[:, (weights @ (own - weights @ own) ** 2).argmax()].argsort(kind="stable")]
        cut = np.searchsorted(q[rows].cumsum(), q[rows].sum() * first / count, side="right")
        cut = min(max(cut, first), len(rows) - (count - first))
        return strata(rows[:cut], first) + strata(rows[cut:], count - first)

    found = strata(np.arange(len(p)), count)
    totals = [p[rows].cumsum() for rows in found]
    drawn = [
        rows[np.searchsorted(total, u * total[-1])]
        for rows, total, u in zip(found, totals, rng.random(count), strict=True)
    ]
    return owner[drawn], mass.new_tensor([total[-1] for total in totals])
