"""What no run of J series ever did, and so no sampled run may do.

Every rule becomes a lower and an upper limit on the next value, which is censored at them.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from qfgp._quantiles.support import lattice_of

_WITNESSES = 3  # runs that must bear a rule out
_AGREEING = 8  # runs that must share a value at a step, for all to be given it
_RESOLUTION = 1e-6  # of a series' range: values that differ by less are not told apart
_MOST_ROWS = 20_000  # from which an identity between series is found


@dataclass(frozen=True, eq=False)
class Rules:
    """The tensors have an entry for each of the J series, unless they say otherwise.

    Attributes:
        origin: With `step`, the lattice of its values. The step is 0 if there is none.
        cell: The width within which values count as equal.
        lower: A bound that runs pile up on, or else one well beyond them all; `upper` likewise.
        direction: (2, J) whether it never falls, and whether it never rises.
        fixed: (T, J) the value that all runs have at a step, or NaN.
        frozen: (4 J, J) whether a series stops changing in each of the states of `absorbed`.
        identity: (2, J, 2 J + 1) at the first step and at later ones, weights that give its change
            from the series before it, as in a conservation law; NaN if there are none.
    """

    origin: Tensor
    step: Tensor
    cell: Tensor
    lower: Tensor
    upper: Tensor
    direction: Tensor
    fixed: Tensor
    frozen: Tensor
    identity: Tensor

    def absorbed(self, last: Tensor, least: Tensor, most: Tensor) -> Tensor:
        """(..., 4 J) which series are at either bound, and which have come there from elsewhere."""
        low, high = last <= self.lower, last >= self.upper
        return torch.cat([low, high, low & (most > self.lower), high & (least < self.upper)], -1)

    def limits(
        self, t: int, j: int, last: Tensor, absorbed: Tensor, now: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Those of series j at step t. `now` (..., J) has the new values of the series before."""
        own = last[..., j]
        low, high = self.lower[j].expand_as(own), self.upper[j].expand_as(own)
        before = last * bool(t)
        implied = self.settle(j, before[..., j] + _terms(before, now) @ self.identity[min(t, 1), j])
        fixed = self.fixed[t, j].where(implied.isnan(), implied)
        if t:
            low, high = own.where(self.direction[0, j], low), own.where(self.direction[1, j], high)
            fixed = own.where((absorbed & self.frozen[:, j]).any(-1), fixed)
        fixed, free = fixed.clamp(low, high), fixed.isnan()
        return low.where(free, fixed), high.where(free, fixed)

    def settle(self, j: int, values: Tensor) -> Tensor:
        """The nearest values on the lattice of series j, if it has one."""
        origin, step = self.origin[j], self.step[j]
        return (origin + step * ((values - origin) / step).round()).where(step > 0, values)


def find_rules(Y: Tensor, lengths: Tensor) -> Rules:
    """From runs Y (R, T, J), with NaN where they have no value."""
    origin, step, lower, upper, span = Y.new_tensor([_support(own) for own in Y.unbind(2)]).T
    cell = torch.where(step > 0, step, _RESOLUTION * span)
    changes, seen = Y.diff(dim=1), ~Y.isnan()
    falls, rises = ((own > cell * 1e-3).any(1).sum(0) for own in (-changes, changes))
    enough = (~changes.isnan()).any(1).sum(0) >= _WITNESSES
    least, most = Y.nan_to_num(torch.inf).amin(0), Y.nan_to_num(-torch.inf).amax(0)
    agreed = (least == most) & (seen.sum(0) >= min(_AGREEING, len(Y)))
    J = Y.shape[2]
    rules = Rules(
        *(origin, step, cell, lower, upper),
        direction=torch.stack([falls == 0, rises == 0]) & enough,
        fixed=least.where(agreed, torch.nan),
        frozen=seen.new_zeros(4 * J, J),
        identity=torch.stack(
            [_identities(0 * Y[:, :1], Y[:, :1], cell), _identities(Y[:, :-1], Y[:, 1:], cell)]
        ),
    )
    lowest, highest = Y.nan_to_num(torch.inf).cummin(1)[0], Y.nan_to_num(-torch.inf).cummax(1)[0]
    absorbed = rules.absorbed(Y, lowest, highest)[:, :-1]
    ended = torch.arange(1, Y.shape[1], device=Y.device) == lengths[:, None]
    moved, known = changes.abs() > 0, ~changes.isnan() | ended[..., None]
    for i, own in enumerate(absorbed.unbind(2)):
        witnesses = (own[..., None] & known).any(1).sum(0)
        rules.frozen[i] = (witnesses >= _WITNESSES) & ~(own[..., None] & moved).any(1).any(0)
    return rules


def _support(Y: Tensor) -> tuple[float, ...]:
    """A series' lattice, its bounds and its range, from its runs (R, T)."""
    values = Y[~Y.isnan()].unique()
    if len(values) < 2:
        only = float(values[0]) if len(values) else 0.0
        return only, 0.0, only, only, max(abs(only), 1.0)
    least, most = float(values[0]), float(values[-1])
    origin, step = lattice_of(values)
    if (values == values.round()).all() and most - least < 2**40:
        step = step if step and step.is_integer() else 1.0
    elif len(values) > int((~Y.isnan()).sum()) / 4:
        step = 0.0

    def piled(extremes: Tensor, end: Tensor, beside: Tensor) -> bool:
        """Whether many more runs have their extreme at this value than at the next."""
        return int((extremes == end).sum()) >= max(_WITNESSES, 2 * int((extremes == beside).sum()))

    span = most - least
    lower, upper = least - span, most + span
    if least >= 0:  # a count may be zero, while other numbers only come near it
        lower = max(lower, origin % step if step else least / 2)
    if most <= 0:
        upper = min(upper, -(-origin % step) if step else most / 2)
    if piled(Y.nan_to_num(torch.inf).amin(1), values[0], values[1]):
        lower = least
    if piled(Y.nan_to_num(-torch.inf).amax(1), values[-1], values[-2]):
        upper = most
    return origin, step, lower, upper, span


def _terms(before: Tensor, now: Tensor) -> Tensor:
    """(..., 2 J + 1) the changes, the new values and a constant."""
    return torch.cat([now - before, now, torch.ones_like(now[..., :1])], -1)


def _identities(before: Tensor, now: Tensor, cell: Tensor) -> Tensor:
    """(J, 2 J + 1) those that hold exactly, by least squares, for these steps (R, ·, J)."""
    J, found = now.shape[2], now.new_full((now.shape[2], 2 * now.shape[2] + 1), torch.nan)
    rows = _terms(before, now).flatten(0, 1) if J > 1 else found[:0]
    rows = rows[~rows.isnan().any(1)]
    place = torch.arange(2 * J + 1, device=now.device)
    for j in range(1, J) if len(rows) >= _AGREEING * J else ():
        earlier, some = (place % J < j), slice(None, None, len(rows) // _MOST_ROWS + 1)
        sizes = rows.abs().amax(0).clamp(min=1e-300)
        weights = torch.linalg.pinv(rows[some] * earlier / sizes) @ rows[some, j] * earlier / sizes
        exact = (rows @ weights - rows[:, j]).abs().max() <= 1e-3 * cell[j]
        found[j] = weights.where(exact, torch.nan)
    return found
