"""Sobol' indices of an objective, computed on the emulator's prediction."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import stats
from torch import Tensor


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """The share of an objective's variance that each input explains.

    Attributes:
        label: The objective in words.
        names: The inputs.
        first_order: (d,) each input's share on its own.
        total: (d,) its share with all its interactions.
    """

    label: str
    names: tuple[str, ...]
    first_order: np.ndarray
    total: np.ndarray

    def to_dict(self) -> dict[str, Any]:
        """The indices by input, ready for JSON."""
        rows = zip(self.names, self.first_order.tolist(), self.total.tolist(), strict=True)
        return {name: {"first_order": first, "total": total} for name, first, total in rows}

    def __repr__(self) -> str:
        width = max(map(len, self.names))
        lines = [f"What drives the {self.label}", f"{'':{width}}  alone  in all"]
        for j in np.argsort(-self.total):
            lines.append(
                f"{self.names[j]:{width}}  {self.first_order[j]:5.0%}  {self.total[j]:6.0%}"
            )
        return "\n".join(lines)


def sobol_indices(
    of_unit: Callable[[Tensor], Tensor], d: int, count: int, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """First-order and total indices of a function of independent uniform inputs (m, d)."""

    def on_cube(unit: np.ndarray) -> np.ndarray:
        return of_unit(torch.from_numpy(unit.T.copy())).cpu().numpy()

    # SciPy needs two inputs at least, so add an idle one.
    with np.errstate(invalid="ignore", divide="ignore"):
        found = stats.sobol_indices(
            func=lambda unit: on_cube(unit[:d]),
            n=1 << (count - 1).bit_length(),
            dists=[stats.uniform()] * (d + 1),
            rng=seed,
        )
    first, total = (np.nan_to_num(part[:d]) for part in (found.first_order, found.total_order))
    return first.clip(0, 1), total.clip(0, 1)
