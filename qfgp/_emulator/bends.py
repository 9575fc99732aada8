"""Which inputs, and whether the output, are better emulated on a logarithmic scale.

Each choice is judged by the marginal likelihood of small GPs on a few summaries of each input's
draws, with the Jacobian of the output's warp (Box and Cox, 1964; Snelson, Rasmussen and
Ghahramani, 2004). A bend is taken only on strong evidence, so smooth data get none.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from qfgp._gp.fit import Evidence, evidence
from qfgp._quantiles.warp import Warp
from qfgp._spaces.encoding import Encoding

_MOST_INPUTS = 150  # looked at
_FEWEST_INPUTS = 6
_OUTPUT_EVIDENCE, _PER_INPUT = 4.0, 0.15  # in log likelihood, and as much again for each input
_INPUT_EVIDENCE = 4.0
_STRAIGHT = 3.0  # a bend whose slope varies by less than this factor over the data is not tried
_KERNEL = "matern52"


@dataclass(frozen=True)
class Bends:
    """The output's (centre, scale), and each input's scale; a scale of 0 means no bend."""

    output: tuple[float, float]
    inputs: tuple[float, ...]


def choose_bends(
    encoding: Encoding,
    X: Tensor,
    summaries: Tensor,
    errors: Tensor | None,
    gaps: Warp,
    inputs: bool,
) -> Bends:
    """Choose from summaries (n, P) of the output and their standard errors, if those are known.

    Both are on the scale of `gaps`. Without `inputs`, the encoding's own bends stay.
    """
    bends = Bends((0.0, 0.0), encoding.bends)
    if len(X) < _FEWEST_INPUTS or not (summaries != summaries[0]).any():
        return bends
    rows = torch.randperm(len(X), generator=torch.Generator().manual_seed(0))[:_MOST_INPUTS]
    rows = rows.to(X.device)
    judge = _Judge(encoding, X[rows], summaries[rows], None if errors is None else errors[rows])
    outputs = [(0.0, 0.0), *_output_bends(summaries, errors, gaps)]
    scales = _input_bends(encoding, X) if inputs else {}
    if len(outputs) == 1 and not scales:
        return bends
    bends, best = judge.best_output(bends, outputs)
    straight = bends.inputs
    for j, scale in scales.items():
        trial = replace(bends, inputs=(*bends.inputs[:j], scale, *bends.inputs[j + 1 :]))
        found = judge(trial.inputs, [trial.output], best.theta)
        if float(found.value.mean() - best.value.mean()) > _INPUT_EVIDENCE:
            bends, best = trial, found
    return bends if bends.inputs == straight else judge.best_output(bends, outputs)[0]


@dataclass(frozen=True, eq=False)
class _Judge:
    encoding: Encoding
    X: Tensor
    summaries: Tensor
    errors: Tensor | None

    def __call__(
        self, inputs: Sequence[float], outputs: Sequence[tuple[float, float]], start: Tensor | None
    ) -> Evidence:
        """The log likelihood of each summary under each bend of the output."""
        warps = [Warp().bent(*bend, self.summaries) for bend in outputs]
        Y = torch.cat([warp.forward(self.summaries) for warp in warps], 1)
        slope = torch.cat([warp.slope(warp.forward(self.summaries)) for warp in warps], 1)
        noise = None
        if self.errors is not None:
            noise = (self.errors.repeat(1, len(warps)) / slope).square()
        found = evidence(self.encoding.bent(inputs), self.X, Y, noise, _KERNEL, start)
        return replace(found, value=found.value - slope.log().sum(0))

    def best_output(
        self, bends: Bends, outputs: Sequence[tuple[float, float]]
    ) -> tuple[Bends, Evidence]:
        found = self(bends.inputs, outputs, None)
        value, theta = (
            part.unflatten(0, (len(outputs), -1)) for part in (found.value, found.theta)
        )
        scores = value.mean(1)
        scores[0] += _OUTPUT_EVIDENCE + _PER_INPUT * len(self.X)
        i = int(scores.argmax())
        return replace(bends, output=outputs[i]), Evidence(value[i], theta[i])


def _output_bends(
    summaries: Tensor, errors: Tensor | None, gaps: Warp
) -> list[tuple[float, float]]:
    """Logarithms measured from zero, from either end and from the middle, where they differ."""
    values = summaries.flatten()
    least, middle, most = float(values.min()), float(values.median()), float(values.max())
    zero = float(gaps.forward(values.new_zeros(1)))
    found: list[tuple[float, float]] = []

    def propose(centre: float, share: float, factor: float) -> None:
        distance = (values - centre).abs()
        distance = distance[distance > 1e-15 * max(abs(centre), 1e-280)]
        if not len(distance):
            return
        scale = factor * float(distance.quantile(share))
        ends = torch.stack([(values - centre).abs().min(), distance.max()])
        near, far = ends.hypot(values.new_tensor(scale)).tolist()
        if far > _STRAIGHT * near:
            found.append((centre, scale))

    signed = least < zero < most
    if not signed:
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
