"""The inputs nearest to the best one, and whether a model of them alone does better there.

One stationary GP over a wide space cannot resolve an optimum, if the response is much wilder
elsewhere. Rough GPs on all inputs, on the nearest half, the nearest quarter and so on each predict
the very nearest inputs, one left out at a time. The best of them sets the local model's size.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from qfgp._acquisition.qfei import QFEI
from qfgp._gp.fit import EXACT, RoughFit, rough_fit
from qfgp._spaces.encoding import Encoding
from qfgp._spaces.space import Space

_NARROWEST = 1e-6  # of an input's range
_MOST = EXACT // 2  # nearest inputs, and as many of the others, that stand for a model of many
_RESOLUTION = 0.01  # of the nearest inputs' spread: a miss this small is as good as none


class Window(NamedTuple):
    """The rows of a local model's inputs, the part of the space that it serves, and its scale."""

    rows: list[int]
    space: Space
    encoding: Encoding


@dataclass(frozen=True)
class Neighbourhood:
    """The `count` inputs nearest to `centre`, with the inputs' transforms.

    `gain` is the improvement last expected there, if any has been.
    """

    centre: list[float]
    count: int
    bends: list[float]  # the transforms, under the name that studies store
    gain: float | None = None

    def window(self, space: Space, X: Tensor, width: float) -> Window:
        """Among the inputs X (n, d). The part reaches `width` times their median distance."""
        encoding, centre = (
            space._encoding(X).transformed(self.bends),
            X.new_tensor(self.centre),
        )
        distance, rows = _nearest(encoding, X, centre, self.count)
        reach = width * distance.median().clamp(min=_NARROWEST) / len(centre) ** 0.5
        ends = encoding.unscale(encoding.scale(centre) + reach * X.new_tensor([[-1], [1]]))
        part = space._around(centre, ends[0].minimum(centre), ends[1].maximum(centre))
        rows = rows.sort().values
        return Window(rows.tolist(), part, part._encoding(X[rows]).transformed(self.bends))

    def to_dict(self) -> dict[str, Any]:
        return dict(vars(self))


def _nearest(encoding: Encoding, X: Tensor, centre: Tensor, count: int) -> tuple[Tensor, Tensor]:
    distance, rows = encoding.distance(centre[None], X)[0].sort(stable=True)
    return distance[:count], rows[:count]


class _Table:
    """The goal's terms at each input by its own draws, and their noise."""

    def __init__(self, qfei: QFEI) -> None:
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
        shared = None if self.shared is None else self.shared[:, rows][:, :, rows]
        return rough_fit(encoding, X, self.values[rows], self.noise[rows], shared)


def choose_neighbourhood(
    qfei: QFEI, ranked: Tensor, last: Neighbourhood | None, fewest: int, margin: float
) -> Neighbourhood | None:
    """The neighbourhood to search in, or None if the model of all inputs is as good.

    `qfei` is on that model, and `ranked` holds the rows of the inputs that it could answer with,
    the best first. A smaller model must predict better by `margin` in mean log density.
    """
    table, X = _Table(qfei), qfei.fitted.main.X
    if len(X) < 1.5 * fewest or not len(ranked):
        return None
    centre = X[ranked[0]] if last is None else _better_centre(qfei, table, ranked, last)
    order = _nearest(table.encoding, X, centre, len(X))[1]
    core, counts = max(fewest * 2 // 3, 4), [len(X)]
    while counts[-1] >= 1.5 * fewest:
        counts.append(max(counts[-1] // 2, fewest))
    floor = (_RESOLUTION * table.values[order[:core]].std(0)).square() + 1e-200
    scores = []
    for step, count in enumerate(counts):
        if step and count > EXACT:
            scores.append(-math.inf)
            continue
        near, far = order[: min(count, _MOST)], order[_MOST:count]
        fit = table.fit(torch.cat([near, far[:: -(-len(far) // _MOST) or 1]]))
        misses, variances = fit.misses[:core], fit.variances[:core]
        density = -((variances + floor).log() + misses.square() / (variances + floor)) / 2
        scores.append(float(density.sum(1).mean().nan_to_num(-torch.inf)) - margin * step)
    count = counts[scores.index(max(scores))]
    transforms = list(table.encoding.transforms)
    gain = last.gain if last and last.centre == centre.tolist() else None
    return Neighbourhood(centre.tolist(), count, transforms, gain) if count < len(X) else None


def _better_centre(qfei: QFEI, table: _Table, ranked: Tensor, last: Neighbourhood) -> Tensor:
    """The last centre, unless a model of the best input outside its neighbourhood finds better."""
    X, centre = table.X, table.X.new_tensor(last.centre)
    near = _nearest(table.encoding, X, centre, last.count)[1]
    outside = ranked[~torch.isin(ranked, near)]
    if not len(outside):
        return centre
    far = _nearest(table.encoding, X, X[outside[0]], last.count)[1]
    rows = torch.stack([near[0], far[0]])
    mean = torch.stack([table.fit(own).fitted[0] for own in (near, far)])
    floor = qfei.goal.floor(table.values)
    merit = qfei.goal.merit(mean, qfei.moments(X[rows])[1], floor)
    return X[rows[1]] if merit[1] > merit[0] else centre
