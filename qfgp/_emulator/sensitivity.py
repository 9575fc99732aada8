"""Sobol' indices of an objective, computed on the emulator's prediction."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from qfgp._laws.accuracy import Accuracy
from qfgp._laws.forecast import Forecast
from qfgp._laws.held_out import HeldOut
from qfgp._objectives import Objective, Term
from qfgp._quantiles.mixture import Mixture

_ANCHORS, _SAMPLES, _SAMPLED_POINTS = 128, 60, 256
_CLEAR = 2.0  # the prediction's variance over its error's, below which the shares are in doubt
_EXPLAINED = 10.0  # inputs' worth of variance that the held-out predictions must explain
_DEPENDENT = 0.5  # of an input's variance, told by the others


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """The share of an objective's variance that each input explains.

    Attributes:
        label: The objective in words.
        names: The inputs.
        first_order: (d,) each input's share on its own.
        total: (d,) its share with all its interactions.
        first_order_interval: (d, 2) a 95% interval of each, for the emulator's own error.
        total_interval: (d, 2) likewise.
        cautions: Reasons to doubt the indices, if any.
    """

    label: str
    names: tuple[str, ...]
    first_order: np.ndarray
    total: np.ndarray
    first_order_interval: np.ndarray
    total_interval: np.ndarray
    cautions: tuple[str, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        """The indices by input, ready for JSON."""
        rows = zip(self.names, self.first_order.tolist(), self.total.tolist(), strict=True)
        return {name: {"first_order": first, "total": total} for name, first, total in rows}

    def __repr__(self) -> str:
        width = max(map(len, self.names))
        lines = [f"What drives the {self.label}", f"{'':{width}}  alone  in all  95% interval"]
        for j in np.argsort(-self.total):
            lines.append(
                f"{self.names[j]:{width}}  {self.first_order[j]:5.0%}  {self.total[j]:6.0%}"
                f"  {self.total_interval[j, 0]:.0%} to {self.total_interval[j, 1]:.0%}"
            )
        return "\n".join([*lines, *self.cautions])


def sensitivity(forecast: Forecast, objective: Objective, count: int, seed: int) -> Sensitivity:
    """The indices of the predicted objective, and their spread over the emulator's posterior."""
    encoding, model = forecast.law.encoding, forecast.law.model
    (low, high), d = model.X.aminmax(dim=0), len(encoding.inputs)
    generator = torch.Generator().manual_seed(seed % 2**63)
    unit = torch.rand(_ANCHORS, d, dtype=torch.float64, generator=generator).to(low.device)
    shape = (model.num_outputs, _ANCHORS, _SAMPLES)
    normals = torch.randn(shape, dtype=torch.float64, generator=generator).to(low.device)
    anchors, variances = encoding.between(low, high, unit), []

    def predicted(unit: Tensor) -> Tensor:
        X = encoding.between(low, high, unit.to(low.device))
        return forecast.values(objective, X, rounded=False)[None]

    def sampled(unit: Tensor) -> Tensor:
        X, values = encoding.between(low, high, unit.to(low.device)), predicted(unit)
        errors = forecast.errors(objective, X, anchors, normals)
        variances.append((float(values.var()), float(errors.var(1).mean())))
        return values + errors

    indices = _indices(predicted, d, count, seed)[:, 0]
    ends = np.quantile(_indices(sampled, d, min(count, _SAMPLED_POINTS), seed), [0.025, 0.975], 1)
    ends = np.stack([np.minimum(ends[0], indices), np.maximum(ends[1], indices)], -1)
    signal, doubt = variances[0]
    cautions = _dependence(encoding.names, encoding.scale(model.X), encoding.layout.categorical)
    if signal and (signal < _CLEAR * doubt or not _beats_a_constant(forecast, objective)):
        cautions.append(
            f"The {objective.label} varies with the inputs hardly more than the emulator's own "
            "error, so these shares may be noise. Simulate more, or take it that no input matters."
        )
    return Sensitivity(
        objective.label, encoding.names, indices[0], indices[1], ends[0], ends[1], tuple(cautions)
    )


def _indices(of_unit: Callable[[Tensor], Tensor], d: int, count: int, seed: int) -> np.ndarray:
    """(2, s, d) first-order and total indices of s functions of independent uniform inputs."""

    def on_cube(unit: np.ndarray) -> np.ndarray:
        return of_unit(torch.from_numpy(unit[:d].T.copy())).cpu().numpy()

    # SciPy needs two inputs at least, so add an idle one.
    with np.errstate(invalid="ignore", divide="ignore"):
        found = stats.sobol_indices(
            func=on_cube,
            n=1 << (count - 1).bit_length(),
            dists=[stats.uniform()] * (d + 1),
            rng=seed,
        )
    both = np.reshape([found.first_order, found.total_order], (2, -1, d + 1))
    return np.nan_to_num(both[..., :d]).clip(0, 1)


def _beats_a_constant(forecast: Forecast, objective: Objective) -> bool:
    """Whether held-out inputs' own values are predicted clearly better than by their average."""
    accuracy, grid = Accuracy(HeldOut(forecast.law)), forecast.law.grid
    observed, predicted = (
        forecast.terms(Mixture.single(grid.densify(curves), grid.dense), [Term(objective)])[0]
        for curves in (accuracy.observed, accuracy.predicted)
    )
    explained = 1 - (observed - predicted).square().mean() / observed.var().clamp(min=1e-300)
    return bool(explained > min(_EXPLAINED / len(observed), 0.5))


def _dependence(names: Sequence[str], U: Tensor, categorical: Sequence[bool]) -> list[str]:
    """A caution if, among the runs, the other numbers largely tell one of them."""
    columns = [j for j, u in enumerate(U.T) if not categorical[j] and u.max() > u.min()]
    n, d = len(U), len(columns)
    if d < 2 or n < d + 4:
        return []
    ranks = stats.rankdata(U[:, columns].cpu().numpy(), axis=0)
    told = np.zeros(d)
    for values in (ranks, U[:, columns].cpu().numpy()):
        inverse = np.linalg.inv(np.corrcoef(values.T) + 1e-9 * np.eye(d))
        told = np.maximum(told, 1 - 1 / inverse.diagonal())
    dependent = told > max(_DEPENDENT, stats.beta.isf(1e-3 / d, (d - 1) / 2, (n - d) / 2))
    if not dependent.any():
        return []
    listed = ", ".join(names[j] for j, own in zip(columns, dependent, strict=True) if own)
    return [
        f"The inputs are dependent in these runs: {listed} can largely be told from the others. "
        "The shares treat them as independent, and so rest on combinations that were never run."
    ]
