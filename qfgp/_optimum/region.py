"""The trust region: a box round the best input, with an emulator of its own if that does better.

The box is as wide as the nearest inputs lie, so it shrinks as they gather. One stationary GP over a
wide space cannot resolve an optimum if the response is much wilder elsewhere. So rough GPs on all
inputs, on the nearest half, the nearest quarter and so on each predict the very nearest inputs, one
left out at a time, and the best of them says how many inputs the region's emulator is fitted to.
Diouane et al. (2023) alternate global and local steps in the same way.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from qfgp._gp.fit import EXACT, RoughFit, rough_fit
from qfgp._optimum.surrogate import Surrogate
from qfgp._spaces.domain import Domain
from qfgp._spaces.encoding import Encoding

_PER_INPUT, _FEWEST = 4, 10  # a region holds so many inputs for each of the space's, and more
_NARROWEST = 1e-6  # of an input's range
_MOST = EXACT // 2  # nearest inputs, and as many of the others, that stand for a model of many
_RESOLUTION = 0.01  # of the nearest inputs' spread: a miss this small is as good as none
_MARGIN = 0.05  # in mean log density: so much better must each halving predict


class Window(NamedTuple):
    """The rows of a region's inputs, its part of the space, and the scale of its emulator."""

    rows: list[int]
    space: Domain
    encoding: Encoding


@dataclass(frozen=True)
class TrustRegion:
    """The `count` inputs nearest to `centre`, on the scale of the inputs' `transforms`."""

    centre: list[float]
    count: int
    transforms: list[float]

    def window(self, space: Domain, X: Tensor) -> Window:
        """Among the inputs X (n, d). The box's corners lie at their median distance."""
        encoding, centre = (
            space.encoding(X).transformed(self.transforms),
            X.new_tensor(self.centre),
        )
        distance, rows = _nearest(encoding, X, centre, self.count)
        reach = distance.median().clamp(min=_NARROWEST) / len(centre) ** 0.5
        ends = encoding.unscale(encoding.scale(centre) + reach * X.new_tensor([[-1], [1]]))
        part = space.around(centre, ends[0].minimum(centre), ends[1].maximum(centre))
        # The box has every category, however far. Its emulator must see all that is run in it.
        low, high = part.extent.to(X.device)
        inside = ((low <= X) & (high >= X)).all(1)
        rows = inside.index_fill(0, rows, True).nonzero()[:, 0]
        return Window(rows.tolist(), part, part.encoding(X[rows]).transformed(self.transforms))


def _nearest(encoding: Encoding, X: Tensor, centre: Tensor, count: int) -> tuple[Tensor, Tensor]:
    distance, rows = encoding.distance(centre[None], X)[0].sort(stable=True)
    return distance[:count], rows[:count]


class _Table:
    """The goal's terms at each input by its own draws, and their noise."""

    def __init__(self, whole: Surrogate) -> None:
        qfei = whole.qfei
        self.encoding, self.X = qfei.fitted.encoding, qfei.fitted.main.X
        self.values = qfei.means(lambda one: one.model.solver.seen.y.T)
        self.noise, self.shared = torch.zeros_like(self.values), None
        for law, loadings in qfei.parts(qfei.fitted):
            noise, shared = law.fit.stated_noise
            self.noise += noise.T @ loadings.square()
            if shared is not None:
                shared = torch.tensordot(loadings.square().T, shared, 1)
                self.shared = shared if self.shared is None else self.shared + shared

    def fit(self, rows: Tensor) -> RoughFit:
        """Given these rows alone."""
        X, whole = self.X[rows], self.encoding
        encoding = Encoding.covering(whole.inputs, X).transformed(whole.transforms)
        encoding = replace(encoding.among(X), curved=whole.curved)
        shared = None if self.shared is None else self.shared[:, rows][:, :, rows]
        return rough_fit(encoding, X, self.values[rows], self.noise[rows], shared)


def choose_region(whole: Surrogate, last: TrustRegion | None) -> TrustRegion | None:
    """None if the emulator of all inputs is as good.

    A user's own kernel speaks for all inputs, and so does a quadratic that fits them.
    """
    if whole.settings.has_own_kernel or not len(whole.ranked):
        return None
    if whole.is_quadratic and not whole.settings.constraints:
        return None
    table = _Table(whole)
    X, transforms = table.X, list(table.encoding.transforms)
    fewest = _PER_INPUT * X.shape[1] + _FEWEST
    centre = _better_centre(whole, table, last) if last else X[whole.ranked[0]]
    count = _best_count(table, centre, fewest)
    return TrustRegion(centre.tolist(), count, transforms) if count < len(X) else None


def _best_count(table: _Table, centre: Tensor, fewest: int) -> int:
    """How many of the nearest inputs best predict the very nearest."""
    X = table.X
    core, counts = fewest * 2 // 3, [len(X)]
    while counts[-1] >= 1.5 * fewest:
        counts.append(max(counts[-1] // 2, fewest))
    if len(counts) == 1:
        return len(X)
    order, scores = _nearest(table.encoding, X, centre, len(X))[1], []
    floor = (_RESOLUTION * table.values[order[:core]].std(0)).square() + 1e-200
    for step, count in enumerate(counts):
        if step and count > EXACT:
            scores.append(-math.inf)
            continue
        near, far = order[: min(count, _MOST)], order[_MOST:count]
        fit = table.fit(torch.cat([near, far[:: -(-len(far) // _MOST) or 1]]))
        misses, variances = fit.misses[:core], fit.variances[:core]
        density = -((variances + floor).log() + misses.square() / (variances + floor)) / 2
        scores.append(float(density.sum(1).mean().nan_to_num(-torch.inf)) - _MARGIN * step)
    return counts[scores.index(max(scores))]


def _better_centre(whole: Surrogate, table: _Table, last: TrustRegion) -> Tensor:
    """The last centre, unless a model round the best input outside its region finds better."""
    X, ranked = table.X, whole.ranked
    near = _nearest(table.encoding, X, X.new_tensor(last.centre), last.count)[1]
    outside = ranked[~torch.isin(ranked, near)]
    if not len(outside):
        return X[near[0]]
    far = _nearest(table.encoding, X, X[outside[0]], last.count)[1]
    rows = torch.stack([near[0], far[0]])
    mean = torch.stack([table.fit(own).fitted[0] for own in (near, far)])
    utility = whole.qfei.goal.utility(mean, whole.qfei.moments(X[rows])[1], whole.floor)
    return X[rows[1] if utility[1] > utility[0] else rows[0]]
