"""The next run: QFEI suggests candidates, and the knowledge gradient picks one, with its seed."""

import math
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass

import torch
from torch import Tensor

from qfgp._acquisition.joint import JointQFEI
from qfgp._acquisition.knowledge import knowledge_gradient
from qfgp._acquisition.maximise import is_exhaustive
from qfgp._acquisition.qfei import QFEI
from qfgp._acquisition.shortlist import Shortlist
from qfgp._goals.objectives import Probability, cut_of
from qfgp._laws.pairing import SeedGroup
from qfgp._optimum.surrogate import Surrogate
from qfgp._search.fitting import points_of
from qfgp._search.purpose import Call, Decision
from qfgp._search.seeds import seed_group_of
from qfgp._spaces.encoding import Encoding
from qfgp._tensors.arrays import group_rows

_SHORTLIST = 32  # the best by QFEI, among which the knowledge gradient chooses
_RIVALS = 24  # the most promising candidates, which may become the answer
_REACHES = (0.25, 0.5, 2, 4, -1, -2, -4)  # multiples of the way from the best input to a peak
_QFEI_WEIGHT = 1e-3  # beside the knowledge gradient: it chooses once no run would change the answer


@dataclass(frozen=True, eq=False)
class Suggestion:
    """A decision, the largest expected improvement (infinite if unknown), and the best inputs."""

    decision: Decision
    gain: float = math.inf
    best: Sequence[list[float]] = ()


def suggest(surrogate: Surrogate, call: Call) -> Suggestion:
    """For one objective. Runs that cannot be repeated go where QFEI is highest."""
    ranked, leaders, qfei = surrogate.ranked, surrogate.leaders, copy(surrogate.qfei)
    qfei.best = surrogate.utilities[ranked[0]] if len(ranked) else None
    surrogate.expect_pending(qfei, call)
    if qfei.best is None:
        return Suggestion(Decision(surrogate.maximise(qfei, 1, leaders, call.seed).X[0]))
    if not surrogate.repeats:
        shortlist = surrogate.maximise(qfei, 1, leaders, call.seed)
        decision = Decision(shortlist.X[0])
    else:
        # An error that other inputs share with the best one is no chance to improve on it. But
        # these scores are lower, so a scan prunes less; a long shortlist does without them.
        anchored, tied = qfei.anchored(leaders[:1]), _is_tied(surrogate)
        count = _SHORTLIST if is_exhaustive(surrogate.space, True) else 1
        scored = qfei if count > 1 and not tied else anchored
        shortlist = surrogate.maximise(scored, count, leaders, call.seed, rough=True)
        X = _candidates(shortlist, leaders, surrogate.outputs.encoding)
        decision = _choose(surrogate, qfei, X, anchored(X[:, None]), call)
    gain = _in_own_units(surrogate, float(shortlist.scores[0].exp()))
    return Suggestion(decision, gain, leaders[:1].tolist())


def _is_tied(surrogate: Surrogate) -> bool:
    """Whether common seeds have been seen to tie the objective's errors."""
    qfei = surrogate.qfei
    return qfei.fitted.of(qfei.terms[0].objective.of).pairing is not None


def _candidates(shortlist: Shortlist, leaders: Tensor, encoding: Encoding) -> Tensor:
    """The leaders, the shortlist, and points on lines from the best input through its peaks.

    A slope is best measured from farther off than the optimum can lie.
    """
    peaks, space = torch.cat([shortlist.X[:1], shortlist.peaks]), shortlist.space
    best = encoding.scale(leaders[0])
    steps = (encoding.scale(peaks) - best) * best.new_tensor(_REACHES)[:, None, None]
    lines = encoding.unscale((best + steps).flatten(0, 1))
    numbers = ~torch.tensor(encoding.layout.categorical, device=best.device)
    lines = space.nearest(lines.where(numbers, peaks.repeat(len(_REACHES), 1)))
    return group_rows(torch.cat([leaders, shortlist.X, peaks, lines[space.feasible(lines)]]))[0]


def _choose(surrogate: Surrogate, qfei: QFEI, X: Tensor, scores: Tensor, call: Call) -> Decision:
    """The best of X, which has the best input first and QFEI's `scores`.

    Common seeds sharpen the objective's differences, but blur a constraint's level. Where the
    objective has shown no tie, they go on only without a constraint.
    """
    assert qfei.incumbent is not None
    floor, tied, penalty = surrogate.floor, _is_tied(surrogate), surrogate.penalty()(X)
    works = surrogate.failures.penalty(X)
    promise = _QFEI_WEIGHT * (scores - qfei.log_slope).exp()
    # The answer is an input that has been run, so running a better one is a gain in itself.
    sure = (qfei.goal.utility(*qfei.moments(X), floor) - qfei.incumbent).clamp(min=0) + promise
    rows = 1 + (scores + works)[1:].topk(min(_RIVALS, len(X) - 1)).indices
    rivals = torch.cat(
        [X[:1], X[rows[works[rows] >= works[0].clamp(max=-math.log(2)) - math.log(2)]]]
    )
    anew = knowledge_gradient(qfei, rivals, X, call.n, floor)
    group = seed_group_of(call.block, surrogate.evidence.trials, X.device)
    if tied and len(call.block) != 1:  # a new seed tells little until the best input has it too
        paired, others = copy(qfei), torch.ones_like(group.pending)
        paired.outputs = qfei.outputs.expecting(X[:1], X.new_tensor([call.n]))
        pair = SeedGroup(X[:0], X[:0, 0], torch.cat([others, others.new_zeros(1)]))
        anew = anew.maximum(knowledge_gradient(paired, rivals, X, call.n, floor, pair) / 2)
    options = [(anew, not (tied or qfei.goal.constraints))]
    if tied and call.block:
        taken = (X[:, None] == points_of(call.block, X.shape[1], X.device)).all(2).any(1)
        worth = knowledge_gradient(qfei, rivals, X, call.n, floor, group)
        options.insert(0, (worth.masked_fill(taken, -torch.inf), True))
    worth = torch.stack([own for own, _ in options]) + sure
    option, row = divmod(int((worth.clamp(min=1e-300).log() + penalty).argmax()), len(X))
    return Decision(X[row], options[option][1])


def _in_own_units(surrogate: Surrogate, gain: float) -> float:
    """A gain in the surrogate's aim, as one in the objective."""
    (objective,), emulator = surrogate.settings.objectives, surrogate.emulator
    if surrogate.aim[0] == objective or not isinstance(objective, Probability):
        return gain
    own = emulator if objective.of is None else emulator[objective.of]
    return gain * min(float(own.pdf(surrogate.leaders[:1].tolist(), cut_of(objective))[0]), 1e300)


def suggest_jointly(surrogate: Surrogate, call: Call) -> Suggestion:
    """For several objectives: the point with the most expected gain in hypervolume."""
    acquisition = JointQFEI(surrogate.outputs, surrogate.settings.goal)
    X = surrogate.lead(acquisition, call)
    shortlist = surrogate.maximise(acquisition, 1, X, call.seed)
    gain = math.inf if acquisition.front is None else float(shortlist.scores[0].exp())
    return Suggestion(Decision(shortlist.X[0]), gain, X.tolist())
