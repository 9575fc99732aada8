"""The points of a product of axes that meet linear limits: finding them, and moving among them.

Nothing is drawn and then thrown away. SciPy's mixed-integer solver finds first points, and
hit-and-run walks (Smith, 1984) spread them. BoTorch's sampler walks in any direction, which would
leave the whole numbers; these walks keep to directions that change few inputs, by whole steps, and
that keep every equality.
"""

import math
from collections.abc import Sequence
from copy import copy
from fractions import Fraction
from functools import cached_property

import numpy as np
import torch
from scipy.linalg import null_space
from scipy.optimize import Bounds, LinearConstraint, milp

from qfgp._base.errors import InputError
from qfgp._spaces.axes import Axis, Discrete, Interval, Steps
from qfgp._spaces.limits import Limits

_WALKERS = 512
_CORNERS = 8  # further first points, in case the walks cannot reach every part
_SWEEPS = 12  # moves per limited input that spread the walkers
_SECONDS = 20.0  # for the solver


class Region:
    """The part of the axes' product that `limits` allow. Points are NumPy arrays (m, d)."""

    def __init__(self, axes: Sequence[Axis], limits: Limits) -> None:
        self.limits = limits
        self.limited: list[int] = np.flatnonzero(limits.weights.any(0)).tolist()
        self._span(axes)
        self.step = np.array([_step(axis) for axis in axes])
        self.log = np.array([axis.log for axis in axes])
        first = self._solve(limits, np.zeros(len(axes)))
        if first is None:
            raise InputError(self._conflict())
        self._first = first

    def _span(self, axes: Sequence[Axis]) -> None:
        ends = torch.tensor([0.0, 1.0], dtype=torch.float64)
        self.axes = axes
        self.low, self.high = np.array([axis.from_unit(ends).numpy() for axis in axes]).T

    def around(self, x: np.ndarray, axes: Sequence[Axis]) -> "Region":
        """The region within parts of the axes that hold its point x. Its samples start there."""
        part = copy(self)
        part._span(axes)
        vars(part).update(directions=self.directions, _walkers=x[None])
        return part

    def _solve(self, limits: Limits, cost: np.ndarray) -> np.ndarray | None:
        """A point of least cost, or None if there is no point."""
        # x = low + place @ z. A listed axis has one 0-or-1 variable for each of its values.
        columns: list[np.ndarray] = []
        tops, whole, groups = [], [], []
        for j in self.limited:
            axis, size = self.axes[j], self.axes[j].size
            if isinstance(axis, Discrete) and not _even(axis):
                offsets = axis.at(torch.arange(axis.size)).numpy() - self.low[j]
                groups.append(range(len(columns), len(columns) + axis.size))
                top = 1
            else:
                offsets = np.array([self.step[j] or self.high[j] - self.low[j]])
                top = 1 if size is None else size - 1
            columns += [offset * np.eye(len(self.axes))[j] for offset in offsets]
            tops += [top] * len(offsets)
            whole += [size is not None] * len(offsets)
        place = np.array(columns).T
        A, room = limits.weights @ place, limits.bounds - limits.weights @ self.low
        largest = np.where(A.any(1), abs(A).max(1), 1.0)
        A, room = A / largest[:, None], room / largest
        rows = [LinearConstraint(A, np.where(limits.equal, room, -np.inf), room)]
        rows += [LinearConstraint(np.isin(range(len(tops)), own) * 1.0, 1, 1) for own in groups]
        found = milp(
            cost @ place,
            integrality=whole,
            bounds=Bounds(0, tops),
            constraints=rows,
            options={"time_limit": _SECONDS, "mip_rel_gap": 0.5},
        )
        if found.status == 2:
            return None
        if found.x is None:
            raise InputError(
                f"No point that meets subject_to was found in {_SECONDS:g} s. Loosen an equality, "
                "or make one of its inputs continuous."
            )
        x = self.snap((self.low + place @ np.where(whole, found.x.round(), found.x))[None])
        return x[0] if limits.allows(torch.from_numpy(x)).all() else None

    def _conflict(self) -> str:
        """Name a smallest set of limits that nothing meets."""
        kept = list(range(len(self.limits)))
        for row in list(kept):
            rest = [i for i in kept if i != row]
            if rest and self._solve(self.limits.take(rest), np.zeros(len(self.axes))) is None:
                kept = rest
        texts = self.limits.take(kept).texts
        together = " together" if len(texts) > 1 else ""
        return (
            f"No point of the space meets {' and '.join(map(repr, texts))}{together}. "
            "Loosen a limit, or widen the inputs' ranges."
        )

    def snap(self, X: np.ndarray) -> np.ndarray:
        """The nearest points of the axes' product."""
        X = X.clip(self.low, self.high)
        for j in self.limited:
            if isinstance(axis := self.axes[j], Discrete):
                X[:, j] = axis.at(axis.nearest_index(torch.from_numpy(X[:, j].copy()))).numpy()
        return X

    @cached_property
    def directions(self) -> np.ndarray:
        """(s, d) moves that keep the equalities; some also slide along an inequality's face."""
        rng, limits = np.random.default_rng(0), self.limits
        unit = np.where(self.step > 0, self.step, self.high - self.low)
        movable = [j for j in self.limited if self.high[j] > self.low[j]]
        A, found = limits.weights * unit, {}
        A = A / abs(A).max(1, keepdims=True).clip(min=1e-300)
        for turn in range(40 * len(movable)):
            held = limits.equal.copy()
            if turn % 2 and not held.all():
                held[rng.choice(np.flatnonzero(~held))] = True
            order = rng.permutation(movable)
            if turn % 2:  # inputs of the face first, so that the move slides along it
                order = order[np.argsort(~A[held].any(0)[order], kind="stable")]
            if (move := _circuit(A[held], order, self.step > 0)) is not None:
                move = move * np.sign(move[move.nonzero()[0][0]])
                found[move.round(9).tobytes()] = move * unit
        return np.array(list(found.values())).reshape(-1, len(self.axes))

    def _chord(self, X: np.ndarray, D: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(m,) the least and greatest t for which X + t D stays within the region."""
        A, b = self.limits.weights[~self.limits.equal], self.limits.bounds[~self.limits.equal]
        rate = D @ A.T
        rate[abs(rate) <= 1e-12 * (abs(D) @ abs(A).T)] = 0
        room = np.hstack([self.high - X, X - self.low, b - X @ A.T]).clip(min=0)
        rate = np.hstack([D, -D, rate])
        with np.errstate(divide="ignore", invalid="ignore"):
            reach = room / rate
        return np.where(rate < 0, reach, -np.inf).max(1), np.where(rate > 0, reach, np.inf).min(1)

    def _moved(self, X: np.ndarray, D: np.ndarray, t: np.ndarray) -> np.ndarray:
        moved = self.snap(X + t[:, None] * D)
        # A listed axis may lack the value reached; such a point stays where it is.
        return np.where(self.limits.allows(torch.from_numpy(moved)).numpy()[:, None], moved, X)

    def _random_lines(self, X: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        """For each point a direction, the ends of its chord, and whether it takes whole steps."""
        D = self.directions[rng.integers(len(self.directions), size=len(X))]
        (first, last), whole = self._chord(X, D), (D[:, self.step > 0] != 0).any(1)
        first = np.where(whole, np.ceil(first - 1e-9), first)
        return D, first, np.where(whole, np.floor(last + 1e-9), last), whole

    def walk(self, X: np.ndarray, sweeps: int, rng: np.random.Generator) -> np.ndarray:
        """Move each point at random, so many times per limited input, toward an even spread."""
        rows = np.arange(len(X))
        for _ in range(sweeps * len(self.limited) if len(self.directions) else 0):
            D, first, last, whole = self._random_lines(X, rng)
            u = rng.random(len(X))
            t = first + u * (last - first + whole)
            if (logs := (D != 0) & self.log).any():  # even in the logarithm of one such input
                j = (logs * (1 + rng.random(D.shape))).argmax(1)
                x, rate = X[rows, j], np.where(logs.any(1), D[rows, j], 1.0)
                a, b = ((x + end * rate).clip(min=1e-300) for end in (first, last))
                t = np.where(logs.any(1), (a ** (1 - u) * b**u - x) / rate + whole / 2, t)
            X = self._moved(X, D, np.where(whole, np.floor(t), t).clip(first, last))
        return X

    def near(self, X: np.ndarray, radius: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Move each point once, by about its `radius` (m,) of a range, or up to a limit."""
        if not len(self.directions):
            return X
        D, first, last, whole = self._random_lines(X, rng)
        span, logs = np.tile(self.high - self.low, (len(X), 1)), self.log
        span[:, logs] = X[:, logs] * np.log(self.high[logs] / self.low[logs])
        t = radius / (abs(D) / span.clip(min=1e-300)).max(1)
        t = np.where(whole, t.round().clip(min=1), t)
        forward = np.where((first < 0) & (last > 0), rng.random(len(X)) < 0.5, last > 0)
        return self._moved(X, D, np.where(forward, t, -t).clip(first, last))

    @cached_property
    def _walkers(self) -> np.ndarray:
        rng, span = np.random.default_rng(0), (self.high - self.low).clip(min=1e-300)
        costs = rng.normal(size=(_CORNERS, len(span))) * (self.high > self.low) / span
        corners = [x for cost in costs if (x := self._solve(self.limits, cost)) is not None]
        return self.walk(np.resize([self._first, *corners], (_WALKERS, len(span))), _SWEEPS, rng)

    def sample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """(count, d) points spread over the region. Only the `limited` columns vary."""
        return self.walk(np.resize(rng.permutation(self._walkers), (count, len(self.axes))), 2, rng)


def _gaps(axis: Discrete) -> np.ndarray:
    return np.diff(axis.at(torch.arange(2 if isinstance(axis, Steps) else axis.size)).numpy())


def _even(axis: Discrete) -> bool:
    gaps = _gaps(axis)
    return not len(gaps) or bool(np.ptp(gaps) <= 1e-9 * gaps[0])


def _step(axis: Axis) -> float:
    """What the differences of an axis's values are multiples of, if anything; 0 if continuous."""
    if isinstance(axis, Interval):
        return 0.0
    assert isinstance(axis, Discrete)
    gaps = _gaps(axis)
    if not len(gaps):
        return 1.0
    parts = math.lcm(*(Fraction(r).limit_denominator(20).denominator for r in gaps / gaps.min()))
    ratios = gaps / gaps.min() * min(parts, 100)
    return float(
        gaps.min() / (parts if np.allclose(ratios, ratios.round()) and parts <= 100 else 1)
    )


def _circuit(A: np.ndarray, order: np.ndarray, whole: np.ndarray) -> np.ndarray | None:
    """A vector with A v = 0 on the fewest first columns of `order`, whole where it must be."""
    for count in range(1, min(len(order), len(A) + 1) + 1):
        free = null_space(A[:, order[:count]], 1e-10) if len(A) else np.ones((1, 1))
        if free.shape[1]:
            break
    else:
        return None
    move = np.zeros(A.shape[1])
    move[order[:count]] = np.where(abs(free[:, 0]) > 1e-10, free[:, 0], 0)
    steps = move[whole & (move != 0)]
    if not len(steps):
        return move / abs(move).max()
    move, steps = move / abs(steps).min(), steps / abs(steps).min()
    move *= math.lcm(*(Fraction(step).limit_denominator(1000).denominator for step in steps))
    if not np.allclose(move[whole], move[whole].round(), rtol=0, atol=1e-6):
        return None
    return np.where(whole, move.round(), move)
