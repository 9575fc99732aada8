"""Which inputs, and whether the output, are better emulated on a logarithmic scale.

Each choice is judged by the marginal likelihood of small GPs on a few summaries of each input's
draws, with the Jacobian of the output's warp (Box and Cox, 1964; Snelson, Rasmussen and
Ghahramani, 2004). A transform is taken only on strong evidence, so smooth data get none.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from qfgp._gp.fit import evidence
from qfgp._quantiles.warp import Warp
from qfgp._spaces.encoding import Encoding
from qfgp._tensors.ordered import shuffled

_MOST_INPUTS = 150  # looked at
_FEWEST_INPUTS = 6
# What a transform must gain, in log likelihood. A logarithm from zero is the likeliest by far;
# any other is placed by the data themselves, and so must gain more the more data there are.
_INPUT_COST, _ZERO_COST, _OTHER_COST, _PER_INPUT = 1.5, 2.0, 4.0, 0.15
_FREE = 0.4  # of the inputs must have a summary off the atoms, for it to be used
_STRAIGHT = (
    3.0  # a transform whose slope varies by less than this factor over the data is not tried
)
_KERNEL = "matern52"
_Costs = dict[tuple[float, float], float]  # by the output's (centre, scale)


@dataclass(frozen=True)
class Transforms:
    """The output's (centre, scale), and each input's scale; a scale of 0 means no transform."""

    output: tuple[float, float]
    inputs: tuple[float, ...]


def choose_transforms(
    encoding: Encoding,
    X: Tensor,
    summaries: Tensor,
    errors: Tensor | None,
    gaps: Warp,
    inputs: bool,
    atoms: Sequence[float] = (),
) -> Transforms:
    """Choose from summaries (n, P) of the output and their standard errors, if those are known.

    Both are on the scale of `gaps`. Without `inputs`, the encoding's own transforms stay. A summary
    on one of the `atoms` has no density, and so says nothing for or against a transform.
    """
    transforms = Transforms((0.0, 0.0), encoding.transforms)
    free = ~torch.isin(summaries, gaps.forward(summaries.new_tensor(atoms)))
    telling = free.double().mean(0) >= _FREE
    summaries, free = summaries[:, telling], free[:, telling]
    errors = None if errors is None else errors[:, telling]
    if len(X) < _FEWEST_INPUTS or not (summaries != summaries[0]).any():
        return transforms
    rows = shuffled(len(X), X.device)[:_MOST_INPUTS]
    scales = _input_bends(encoding, X) if inputs else {}
    judge = _Judge(
        encoding,
        X[rows],
        summaries[rows],
        free[rows].double(),
        None if errors is None else errors[rows],
        len(scales),
    )
    outputs = {(0.0, 0.0): 0.0} | _output_bends(summaries, gaps, len(rows), bool(atoms))
    if len(outputs) == 1 and not scales:
        return transforms
    # Power laws are straight only with all scales transformed at once, so start from both ends.
    starts = dict.fromkeys(
        [transforms.inputs, tuple(scales.get(j, b) for j, b in enumerate(transforms.inputs))]
    )
    best = max((judge.best(own, outputs, None) for own in starts), key=lambda one: one.score)
    for j, scale in scales.items() if len(scales) > 1 else ():
        flipped = list(best.transforms.inputs)
        flipped[j] = 0.0 if flipped[j] else scale
        output = {best.transforms.output: outputs[best.transforms.output]}
        best = max(best, judge.best(tuple(flipped), output, best.theta), key=lambda one: one.score)
    return best.transforms


class _Verdict(NamedTuple):
    transforms: Transforms
    score: float  # the mean log likelihood of the summaries, less what the transforms cost
    theta: Tensor


@dataclass(frozen=True, eq=False)
class _Judge:
    encoding: Encoding
    X: Tensor
    summaries: Tensor
    free: Tensor
    errors: Tensor | None
    candidates: int  # inputs that might be transformed

    def _cost(self, inputs: tuple[float, ...]) -> float:
        """Any number of the candidates is as likely as another (Scott and Berger, 2010).

        So one input of many needs more evidence than all of them together.
        """
        count = min(sum(map(bool, inputs)), self.candidates)
        ways = self.candidates * math.comb(self.candidates, count)
        return _INPUT_COST + math.log(ways) if count else 0.0

    def best(self, inputs: tuple[float, ...], outputs: _Costs, start: Tensor | None) -> _Verdict:
        """The best of these transforms of the output, given those of the inputs."""
        warps = [Warp().transformed(*transform, self.summaries) for transform in outputs]
        Y = torch.cat([warp.forward(self.summaries) for warp in warps], 1)
        slope = torch.cat([warp.slope(warp.forward(self.summaries)) for warp in warps], 1)
        noise = None
        if self.errors is not None:
            noise = (self.errors.repeat(1, len(warps)) / slope).square()
        value, theta = evidence(self.encoding.transformed(inputs), self.X, Y, noise, _KERNEL, start)
        free = self.free.repeat(1, len(warps))
        jacobian = (slope.log() * free).sum(0) / free.mean(0).clamp(min=1e-9)
        scores = (value - jacobian).view(len(warps), -1).mean(1)
        scores = scores - scores.new_tensor(list(outputs.values()))
        i = int(scores.argmax())
        score = float(scores[i]) - self._cost(inputs)
        return _Verdict(
            Transforms(list(outputs)[i], inputs), score, theta.unflatten(0, (len(warps), -1))[i]
        )


def _output_bends(summaries: Tensor, gaps: Warp, count: int, atoms: bool) -> _Costs:
    """Logarithms measured from zero, from either end and from the middle, where they differ."""
    values = summaries.flatten()
    least, middle, most = float(values.min()), float(values.median()), float(values.max())
    zero = float(gaps.forward(values.new_zeros(1)))
    found: _Costs = {}

    def propose(centre: float, share: float, factor: float) -> None:
        distance = (values - centre).abs()
        distance = distance[distance > 1e-15 * max(abs(centre), 1e-280)]
        if not len(distance):
            return
        scale = factor * float(distance.quantile(share))
        ends = torch.stack([(values - centre).abs().min(), distance.max()])
        near, far = ends.hypot(values.new_tensor(scale)).tolist()
        if far > _STRAIGHT * near:
            found[centre, scale] = (
                _ZERO_COST if centre == zero else _OTHER_COST + _PER_INPUT * count
            )

    signed = least < zero < most
    if not signed:
        if not atoms:  # which so small a scale would turn into a cliff
            propose(zero, 0.0, 0.3)
        propose(zero, 0.25, 1.0)
    for end in (least, most):
        if abs(end - middle) < (most - least) / 3 and (
            signed or abs(end - zero) > abs(end - middle) / 4
        ):
            propose(end, 0.15, 1.0)
    propose(middle, 0.5, 1.0)
    return found


def _input_bends(encoding: Encoding, X: Tensor) -> dict[int, float]:
    """For each number of one sign that spans a wide ratio, the scale of its logarithm."""
    found = {}
    for j, (one, x) in enumerate(zip(encoding.inputs, X.T, strict=True)):
        values = x.abs().unique()
        if one.labels or one.log or len(values) < 4 or x.min() < 0 < x.max():
            continue
        scale = float(values[0] / 4 if values[0] > 0 else values[1])
        if values[-1] > _STRAIGHT * max(float(values[0]), scale):
            found[j] = scale
    return found
