"""Direct optimisation of an emulator, with no further simulation: the paper's baseline."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from scipy import optimize
from torch import Tensor

from qfgp._acquisition.maximise import maximise
from qfgp._acquisition.predicted import Shortfall, best_feasible
from qfgp._acquisition.shortlist import Penalty
from qfgp._base.errors import InputError
from qfgp._emulator.emulator import QuantileEmulator, is_named, outputs_of
from qfgp._goals.goal import Goal
from qfgp._goals.objectives import Constraint, Objective
from qfgp._laws.feasibility import feasibility
from qfgp._laws.outputs import Outputs
from qfgp._results.emulation import survey_in
from qfgp._results.figures import predict
from qfgp._results.result import Choice
from qfgp._spaces.axes import Categorical, Log, box_axis
from qfgp._spaces.domain import Domain
from qfgp._spaces.inputs import Input, describe, own_numbers, params_of
from qfgp._spaces.product import Product
from qfgp._spaces.space import Space, domain_of
from qfgp._tensors.arrays import group_rows
from qfgp._tensors.resources import within_means
from qfgp._tensors.runtime import outside_inference

_SHORTLIST = 8  # the best by the GPs alone, which the whole law then ranks
_STARTS = 3  # of SLSQP, from the shortlist
_STEP, _INSIDE = (
    1e-6,
    1e-6,
)  # of a range, for derivatives; and of a margin's spread, to end within it


@within_means
@outside_inference
def optimize_emulator(
    emulator: QuantileEmulator,
    space: Space,
    objective: Objective,
    *,
    direction: str = "maximize",
    constraints: Sequence[Constraint] = (),
) -> Choice:
    """The point of `space` with the best predicted objective, among those predicted feasible.

    It is only as good as the emulator, and keeps no margin from a limit: `optimize` runs the
    simulator to make sure. For the emulator of `emulate`, it keeps away from where calls failed.

    Returns:
        The point as `x` and `params`, with its `value`, `interval` and `chance_feasible`.

    Raises:
        InputError: The emulator expects no point to meet the constraints.

    Examples:
        >>> import qfgp
        >>> em = qfgp.QuantileEmulator().fit([0, 1, 2], [[0.2, 1.1], [5.9, 5.3], [9.5, 10.8]])
        >>> qfgp.optimize_emulator(em, qfgp.Grid({"x": [0, 1, 2]}), qfgp.Mean()).params
        {'x': 2}
    """
    laws, goal = outputs_of(emulator), Goal.create(objective, direction, constraints)
    if len(goal.objectives) > 1:
        raise InputError("objective is a list; expected one. Study optimises several objectives.")
    names, domain = emulator.input_names, domain_of(space)
    environment = domain.environment
    same = space.names == names if is_named(emulator) else len(space.names) == len(names)
    if not same or environment.names:
        raise InputError(
            f"space has the inputs {[*space.names, *environment.names]}; expected the emulator's, "
            f"{list(names)}, in that order and with no environment."
        )
    domain = _in_codes_of(domain, laws.encoding.inputs)
    survey = survey_in(emulator)
    X, feasible = predicted_best(laws, domain, goal, barred=survey.fails if survey else None)
    x = X[0].cpu().numpy()
    params = params_of(domain.inputs, x)
    if not feasible:
        raise InputError(
            f"The emulator expects no point to meet the constraints; {describe(params, 6)} comes "
            "nearest. Relax a limit, or widen the space."
        )
    found, chance = (
        predict(laws, goal.objectives[0], X),
        float(feasibility(laws, goal.constraints, X)[1]),
    )
    return Choice(x, found.values[0], found.intervals[0], params=params, chance_feasible=chance)


def predicted_best(
    laws: Outputs,
    space: Domain,
    goal: Goal,
    among: Tensor | None = None,
    also: Tensor | None = None,
    barred: Callable[[Tensor], Tensor] | None = None,
) -> tuple[Tensor, bool]:
    """(1, d) the best point that is predicted feasible, and True; or else the nearest to that.

    The points are the space's, of which those in `also` are sure to be weighed, or just those
    `among` (m, d). None is `barred`. They are ranked by the figures that the emulator reports.
    """
    known = group_rows(laws.X[:, : len(space.names)])[0]
    shortfall = Shortfall(laws, goal, known)
    X = among
    if X is None:
        own = known[:0] if also is None else also[space.snap(also)[1]]
        penalty = barred and (
            lambda X: torch.zeros_like(X[:, 0]).masked_fill(barred(X), -torch.inf)
        )
        X = torch.cat([_candidates(laws, space, shortfall, torch.cat([own, known]), penalty), own])
    if not len(X := X if barred is None else X[~barred(X)]):
        raise InputError("No point that was tried is allowed, and expected to work.")
    (objective, sign, *_), feasible = goal.terms[0], feasibility(laws, goal.constraints, X)[0]
    if not feasible.any():
        return X[shortfall(X[:, None]).argmax(), None], False
    values = sign * laws.forecast(objective.of).values(objective, X[feasible], rounded=False)
    return X[feasible][values.argmax(), None], True


def _candidates(
    laws: Outputs, space: Domain, shortfall: Shortfall, known: Tensor, penalty: Penalty | None
) -> Tensor:
    goal, nearest = shortfall.goal, known[:0]
    if goal.constraints:  # however small the feasible part is, the shortfall leads to it
        nearest = maximise(space, shortfall, _STARTS, penalty, known).X
        nearest = torch.cat([_slid(space, shortfall, nearest), nearest])
    known = torch.cat([nearest, known])
    X = maximise(space, best_feasible(laws, goal, shortfall), _SHORTLIST, penalty, known).X
    if not len(X):
        raise InputError("where refuses every point tried; expected it to allow some.")
    return torch.cat([X, nearest, _slid(space, shortfall, X[:1])]) if goal.constraints else X


def _slid(space: Domain, shortfall: Shortfall, starts: Tensor) -> Tensor:
    """Where SLSQP takes each start's continuous inputs: to the limits, and then along them."""
    if not isinstance(space, Product):
        return starts
    held = () if space.region is None else space.region.limited
    free = [j for j, axis in enumerate(space.axes) if axis.size is None and j not in held]
    if not free or not len(starts):
        return starts
    found = torch.stack([_slide(space, shortfall, start, free) for start in starts])
    return found[space.feasible(found)]


def _slide(space: Product, shortfall: Shortfall, start: Tensor, free: list[int]) -> Tensor:
    known: dict[bytes, np.ndarray] = {}

    def place(unit: np.ndarray) -> Tensor:
        X = start.repeat(len(unit), 1)
        for j, own in zip(free, start.new_tensor(unit).T, strict=True):
            X[:, j] = space.axes[j].from_unit(own)
        return X

    def terms(unit: np.ndarray) -> np.ndarray:
        """(1 + free, o) the scaled terms, then their derivatives."""
        if unit.tobytes() not in known:
            steps = np.where(unit < 0.5, _STEP, -_STEP)
            table = shortfall.scaled(place(np.r_[unit[None], unit + np.diag(steps)])).cpu().numpy()
            known[unit.tobytes()] = np.r_[table[:1], (table[1:] - table[0]) / steps[:, None]]
        return known[unit.tobytes()]

    margins = {"type": "ineq", "fun": lambda u: terms(u)[0, 1:] - _INSIDE}
    found = optimize.minimize(
        lambda unit: (-terms(unit)[0, 0], -terms(unit)[1:, 0]),
        space.to_unit(start[None])[0, free].cpu().numpy(),
        jac=True,
        method="SLSQP",
        bounds=[(0, 1)] * len(free),
        constraints=[margins | {"jac": lambda u: terms(u)[1:, 1:].T}],
        options={"maxiter": 30, "ftol": _INSIDE / 10},
    )
    return place(np.nan_to_num(found.x)[None].clip(0, 1))[0]


def box_of_runs(laws: Outputs) -> Domain:
    """The space that just holds an emulator's runs, with its own codes for categories."""
    axes: dict[str, Any] = {}
    ends = torch.stack(laws.X.aminmax(dim=0), 1).tolist()
    for one, (low, high) in zip(laws.encoding.inputs, ends, strict=True):
        if one.labels or low == high:
            axes[one.name] = Categorical(one.labels) if one.labels else [low]
        elif one.whole:
            axes[one.name] = range(int(low), int(high) + 1)
        else:
            axes[one.name] = Log(low, high) if one.log else (low, high)
    return _in_codes_of(Product(axes, box_axis, None, None, ()), laws.encoding.inputs)


def _in_codes_of(space: Domain, inputs: Sequence[Input]) -> Domain:
    """The space, with the emulator's codes for its categories."""
    pairs = list(zip(space.inputs, inputs, strict=True))
    for ours, theirs in pairs:
        either = ours if ours.labels else theirs
        if bool(ours.labels) != bool(theirs.labels) and own_numbers(either.labels) != either.codes:
            raise InputError(
                f"{ours.name} is a category in only one of the space and the emulator; expected "
                "the same kind of input in both."
            )
    codes = {
        j: tuple(map(b.code, a.labels)) for j, (a, b) in enumerate(pairs) if a.labels and b.labels
    }
    changed = {j: own for j, own in codes.items() if own != space.inputs[j].codes}
    return space.recoded(changed) if changed else space
