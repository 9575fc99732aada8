"""Sobol' indices of an objective, computed on the emulator's prediction.

The first-order indices use the estimator of Saltelli et al. (2010), and the total ones Jansen's
(1999). Both need only one point of each pair to lie where the objective varies. So that point is
drawn by importance sampling, which serves the chance of a rare event too. For dependent inputs the
other point is drawn given what the two share (Kucherenko, Tarantola and Annoni, 2012).
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from scipy import stats
from torch import Tensor
from torch.quasirandom import SobolEngine

from qfgp._base.errors import InputError, suggestion
from qfgp._goals.objectives import Objective, Probability, Term
from qfgp._laws.accuracy import Accuracy
from qfgp._laws.forecast import Forecast
from qfgp._laws.held_out import HeldOut
from qfgp._laws.law import Law
from qfgp._laws.outputs import Outputs
from qfgp._quantiles.mixture import Mixture
from qfgp._spaces.environment import Environment, as_environment
from qfgp._spaces.factors import Table
from qfgp._spaces.importance import Sampler
from qfgp._spaces.points import read_points

_ANCHORS, _SAMPLES, _SAMPLED_POINTS = 128, 60, 256
_CLEAR = 2.0  # the prediction's variance over its error's, below which the shares are in doubt
_FAINT = 1e-3  # of the output's spread over all inputs: a smaller one is a rounding error
_EXPLAINED = 10.0  # inputs' worth of variance that the held-out predictions must explain
_DEPENDENT = 0.5  # of an input's variance, told by the others
_PARTS = 8  # of the sample, whose differences tell the error of sampling


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """The share of an objective's variance that each input explains.

    Attributes:
        label: The objective in words.
        names: The inputs.
        first_order: (d,) each input's share on its own.
        total: (d,) its share with all its interactions.
        first_order_interval: (d, 2) a 95% interval of each, for the errors of the emulator and of
            sampling.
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
    _clear: bool = field(default=True, repr=False)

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


def is_clear(found: Sensitivity) -> bool:
    """Whether the objective varies with the inputs by more than the emulator's error."""
    return found._clear


def varied_inputs(law: Law, fixed: Any, laws: Any) -> tuple[dict[int, float], Environment]:
    """What a user gave, checked: the values of the fixed columns, and the law of all the others.

    An input without a law is uniform over the runs' range, on its own scale.
    """
    inputs, given = law.encoding.inputs, as_environment(laws, "laws")
    if not isinstance(fixed, Mapping | None):
        raise InputError(f"fixed is {fixed!r:.60}; expected a dict of some inputs' values.")
    names, fixed = [one.name for one in inputs], dict(fixed or {})
    for name in (*fixed, *given.names):
        if name not in names:
            raise InputError(
                f"{name!r} is no input; expected one of {', '.join(names)}."
                + suggestion(name, names)
            )
        if name in fixed and name in given.names:
            raise InputError(f"{name!r} is both fixed and given a law; expected one of the two.")
    if len(fixed) == len(names):
        raise InputError("Every input is fixed; expected at least one to vary.")
    held = [one for one in inputs if one.name in fixed]
    point = read_points(fixed, held)[0].tolist() if held else []
    others: dict[str, Any] = {}
    for one, low, high in zip(
        inputs, *(e.tolist() for e in law.model.X.aminmax(dim=0)), strict=True
    ):
        if one.name not in fixed and one.name not in given.names:
            even = stats.loguniform(low, high) if one.log else stats.uniform(low, high - low)
            others[one.name] = list(one.codes) or (even if high > low else [low])
    factors = (
        *(_in_codes(one, given, law) for one in given.factors),
        *as_environment(others).factors,
    )
    return {names.index(one.name): x for one, x in zip(held, point, strict=True)}, Environment(
        factors
    )


def _in_codes(factor: Any, given: Environment, law: Law) -> Any:
    """A factor, with the emulator's codes for its categories."""
    ours, theirs = ({one.name: one for one in own} for own in (law.encoding.inputs, given.inputs))
    for j, name in enumerate(factor.names):
        if ours[name].labels or theirs[name].labels:
            if not (ours[name].labels and isinstance(factor, Table)):
                raise InputError(
                    f"{name} is a category in only one of laws and the emulator; expected the same "
                    "kind of input in both."
                )
            rows = factor.rows.clone()
            rows[:, j] = rows.new_tensor(
                [ours[name].code(theirs[name].value(x)) for x in rows[:, j].tolist()]
            )
            factor = Table.of(factor.names, rows, factor.mass)
    return factor


def sensitivity(
    outputs: Outputs,
    objective: Objective,
    fixed: Mapping[int, float],
    environment: Environment,
    count: int,
    seed: int,
) -> Sensitivity:
    """The indices of the environment's inputs, and their spread over the emulator's posterior.

    Together with the `fixed` columns, they are all of the emulator's.
    """
    forecast, seed = outputs.forecast(objective.of), seed % 2**62
    encoding, model = forecast.law.encoding, forecast.law.model
    columns = [encoding.names.index(name) for name in environment.names]

    def placed(states: Tensor) -> Tensor:
        X = states.new_tensor([fixed.get(j, 0.0) for j in range(len(encoding.names))])
        return X.repeat(len(states), 1).index_copy_(1, torch.tensor(columns), states).to(model.X)

    def predicted(states: Tensor) -> Tensor:
        return forecast.values(objective, placed(states), rounded=False)[None].cpu()

    count, sampler = 1 << (count - 1).bit_length(), Sampler.plain(environment)
    if isinstance(objective, Probability):
        sampler = Sampler.wide(environment)
        for step in (1, 2):
            pilot = sampler.draw(count, seed + step)
            values = predicted(pilot.states)[0]
            target = pilot.weights * ((values - pilot.weights @ values).square() + 1e-300)
            sampler = Sampler.fitted(environment, pilot.scores, target / target.sum())
    generator = torch.Generator().manual_seed(seed)
    shape = (model.num_outputs, _ANCHORS, _SAMPLES)
    normals = torch.randn(shape, dtype=torch.float64, generator=generator).to(model.X.device)
    anchors = placed(sampler.draw(_ANCHORS, seed).states)

    def sampled(states: Tensor) -> Tensor:
        errors = forecast.errors(objective, placed(states), anchors, normals).cpu()
        return predicted(states) + torch.cat([0 * errors[:1], errors])

    terms = _terms(predicted, sampler, count, seed)
    indices, size = _indices(terms)[:, 0], min(count, _SAMPLED_POINTS)
    parts = np.stack([_indices(one)[:, 0] for one in np.array_split(terms, min(_PARTS, count), -1)])
    doubts = _indices(_terms(sampled, sampler, size, seed))
    reach = np.quantile(doubts[:, 1:] - doubts[:, :1], [0.025, 0.975], 1)
    reach = np.hypot([reach[0].clip(max=0), reach[1].clip(min=0)], 2 * stats.sem(parts))
    ends = np.stack([indices - reach[0], indices + reach[1]], -1).clip(0, 1)

    few = sampler.draw(size, seed)
    errors = forecast.errors(objective, placed(few.states), anchors, normals).cpu()
    doubt = float(((errors - errors @ few.weights[:, None]).square() @ few.weights).mean())
    signal, least = float(terms[0, 0, 0].sum()), _FAINT * float(forecast.law.observed.steps.std())
    varies = signal > (0 if isinstance(objective, Probability) else least**2)
    clear = signal >= _CLEAR * doubt and (bool(fixed) or _beats_a_constant(forecast, objective))
    categorical = [encoding.layout.categorical[j] for j in columns]
    U, cautions = encoding.scale(model.X)[:, columns], list[str]()
    if not fixed and all(len(one.names) == 1 for one in environment.factors):
        cautions = _dependence(environment.names, U, categorical)
    if signal and not (clear and varies):
        cautions.append(
            f"The {objective.label} varies with the inputs hardly more than the emulator's own "
            "error, so these shares may be noise. Simulate more, or take it that no input matters."
        )
    order = np.argsort(columns)
    names = tuple(environment.names[j] for j in order)
    (first, total), (first_ends, total_ends) = indices[:, order], ends[:, order]
    return Sensitivity(
        objective.label, names, first, total, first_ends, total_ends, (*cautions,), clear and varies
    )


def _terms(
    function: Callable[[Tensor], Tensor], sampler: Sampler, count: int, seed: int
) -> np.ndarray:
    """(3, s, d, count) terms that sum to the variance, and to its first-order and total parts.

    `function` gives s functions (s, m) of states (m, d).
    """
    environment, d = sampler.environment, len(sampler.environment.names)
    unit = SobolEngine(2 * d + 1, scramble=True, seed=seed).draw(count, dtype=torch.float64)
    B, _, weights = sampler.at(unit[:, : d + 1])
    A = Sampler.plain(environment).at(unit[:, d:]).states
    at_a, at_b = function(A), function(B)
    mean = at_b[:, :1] + (at_b - at_b[:, :1]) @ weights[:, None]
    at_a, at_b, found = at_a - mean, at_b - mean, []
    for j in range(d):
        alone = function(environment.given_columns(B, [j], A)) - mean
        but = function(environment.given_columns(B, [i for i in range(d) if i != j], A)) - mean
        # Each pair is counted at the point that lies farther from the mean.
        share = (at_b.abs() / (at_b.abs() + but.abs())).nan_to_num(0.5)
        found.append(
            torch.stack([at_b.square(), at_b * (alone - at_a), (at_b - but).square() * share])
        )
    return (torch.stack(found, 2) * weights).numpy()


def _indices(terms: np.ndarray) -> np.ndarray:
    """(2, s, d) the first-order and total indices."""
    sums = terms.sum(-1)
    return np.divide(sums[1:], sums[0], out=np.zeros_like(sums[1:]), where=sums[0] > 0).clip(0, 1)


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
