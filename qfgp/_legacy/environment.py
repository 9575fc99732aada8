"""Formats 1 and 2 hold an environment as at most 128 weighted nodes, and not as its laws.

Such nodes are read as a table. The script that made the study gives the laws back, once the nodes
that it would have made are seen to be the stored ones.
"""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from qfgp._spaces.environment import Environment, in_numbers
from qfgp._spaces.factors import Table

Record = dict[str, Any]
_MOST_NODES = 128
_REACH = 3.6  # in normal scores, of the trapezoid rule for a continuous law
_RULES = (41, 11)  # its nodes: the latter if just two inputs are continuous


def upgraded_environment(stored: Record) -> Record:
    """An environment's record of any format, in today's."""
    if "factors" in stored:
        return stored
    names, factors, coarse = tuple(stored["names"]), [], False
    if names:
        nodes, mass = (torch.tensor(stored[key], dtype=torch.float64) for key in ("nodes", "mass"))
        factors = [Table.of(names, nodes, mass).to_dict()]
        margins = (Table.of(names[:1], own[:, None], mass).mass for own in nodes.T)
        coarse = (len(mass) == _MOST_NODES and bool((mass == mass[0]).all())) or any(
            len(own) in _RULES and torch.allclose(own, _rule(len(own))[1]) for own in margins
        )
    categories = stored.get("categories", [])
    return {"names": list(names), "factors": factors, "categories": categories, "coarse": coarse}


def made_from(stored: Record, environment: Environment) -> bool:
    """Whether an older record is what those formats made of these laws."""
    laws = environment.given
    if "factors" in stored or not laws or list(laws) != stored["names"]:
        return False
    made = _nodes([in_numbers(name, name, law)[0] for name, law in laws.items()], environment)
    held = (torch.tensor(stored[key], dtype=torch.float64) for key in ("nodes", "mass"))
    return all(a.shape == b.shape and torch.allclose(a, b) for a, b in zip(made, held, strict=True))


def _rule(count: int) -> tuple[Tensor, Tensor]:
    scores = torch.linspace(-_REACH, _REACH, count, dtype=torch.float64)
    return torch.special.ndtr(scores), (-scores.square() / 2).softmax(0)


def _margin(law: Any, factor: Any, count: int) -> Table:
    """One input's nodes."""
    if isinstance(factor, Table) and hasattr(law, "pmf"):
        low, high = law.ppf([1e-4, 1 - 1e-4])
        kept = (low <= factor.rows[:, 0]) & (high >= factor.rows[:, 0])
        listed = hasattr(getattr(law, "dist", law), "xk")
        return factor if listed else Table.of(factor.names, factor.rows[kept], factor.mass[kept])
    if isinstance(law, Mapping) or not hasattr(law, "ppf"):
        return factor
    levels, mass = _rule(count)
    return Table(factor.names, mass.new_tensor(law.ppf(levels.numpy()))[:, None], mass)


def _nodes(laws: list[Any], environment: Environment) -> tuple[Tensor, Tensor]:
    count = _RULES[sum(hasattr(law, "pdf") for law in laws) == 2]
    pairs = list(zip(laws, environment.factors, strict=True))
    margins = tuple(_margin(*pair, count) for pair in pairs)
    if math.prod(len(one.mass) for one in margins) <= _MOST_NODES:
        return Environment(margins).states()
    unit = SobolEngine(len(laws)).draw(_MOST_NODES, dtype=torch.float64) + 0.5 / _MOST_NODES
    columns = []
    for fine, u in zip((_margin(*pair, 1001) for pair in pairs), unit.T, strict=True):
        rows = torch.searchsorted(fine.mass.cumsum(0) / fine.mass.sum(), u.contiguous())
        columns.append(fine.rows[rows.clamp(max=len(fine.mass) - 1)])
    return torch.cat(columns, 1), torch.full_like(unit[:, 0], 1 / _MOST_NODES)
