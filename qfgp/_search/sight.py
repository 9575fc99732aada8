"""Looking ahead: of the points that QFEI suggests, the run and seed worth most for the answer."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass

import torch
from torch import Tensor

from qfgp._acquisition.lookahead import look_ahead
from qfgp._acquisition.qfei import QFEI
from qfgp._acquisition.shortlist import Shortlist
from qfgp._arrays import group_rows
from qfgp._laws.pairing import SeedGroup
from qfgp._spaces.encoding import Encoding

_RIVALS = 24  # the most promising candidates, which may become the answer


@dataclass(frozen=True, eq=False)
class Outlook:
    """What a run of `n` draws is judged by, and the block whose seed it may have."""

    qfei: QFEI
    floor: Tensor
    n: int
    block: Tensor  # (b, d) that block's inputs
    seed_group: SeedGroup
    tied: bool  # whether common seeds have been seen to tie the objective's errors

    def alone(self, rivals: Tensor, X: Tensor) -> Tensor:
        """(m,) the worth of a run at X, with a new seed."""
        return look_ahead(self.qfei, rivals, X, self.n, self.floor)

    def in_the_block(self, rivals: Tensor, X: Tensor) -> Tensor:
        """(m,) the same with the block's seed."""
        taken = (X[:, None] == self.block).all(2).any(1)
        worth = look_ahead(self.qfei, rivals, X, self.n, self.floor, self.seed_group)
        return worth.masked_fill(taken, -torch.inf)

    def in_a_pair(self, rivals: Tensor, X: Tensor) -> Tensor:
        """(m,) the same with a new seed that the first rival gets too; alone, it tells little."""
        qfei, others = copy(self.qfei), torch.ones_like(self.seed_group.pending)
        qfei.outputs = qfei.outputs.expecting(rivals[:1], X.new_tensor([self.n]))
        seed_group = SeedGroup(X[:0], X[:0, 0], torch.cat([others, others.new_zeros(1)]))
        return look_ahead(qfei, rivals, X, self.n, self.floor, seed_group) / 2


@dataclass(frozen=True)
class Sight:
    """How a step looks ahead.

    Attributes:
        anchored: Whether QFEI takes the best input's value as known. Its own error, and any that
            all inputs share, then count as no chance to improve on it.
        reaches: Multiples of the way from the best input to QFEI's peaks, at which further points
            are tried.
        settled: QFEI's weight beside the look-ahead. It chooses once no run is likely to change
            the answer.
    """

    anchored: bool = True
    reaches: Sequence[float] = (0.25, 0.5, 2, 4, -1, -2, -4)
    settled: float = 1e-3

    def candidates(self, shortlist: Shortlist, finalists: Tensor, encoding: Encoding) -> Tensor:
        """The finalists, the shortlist, and points on lines from the best input through its peaks.

        A slope is best measured from farther off than the optimum can lie.
        """
        peaks, space = torch.cat([shortlist.X[:1], shortlist.peaks]), shortlist.space
        best = encoding.scale(finalists[0])
        steps = (encoding.scale(peaks) - best) * best.new_tensor(self.reaches)[:, None, None]
        lines = encoding.unscale((best + steps).flatten(0, 1))
        numbers = ~torch.tensor(encoding.layout.categorical, device=best.device)
        lines = space._nearest(lines.where(numbers, peaks.repeat(len(self.reaches), 1)))
        lines = lines[space._feasible(lines)]
        return group_rows(torch.cat([finalists, shortlist.X, peaks, lines]))[0]

    def choose(
        self, outlook: Outlook, X: Tensor, scores: Tensor, penalty: Tensor
    ) -> tuple[Tensor, bool]:
        """The best of X, which has the best input first, and whether it gets the block's seed.

        `scores` are QFEI's. Common seeds sharpen the objective's differences, but blur a
        constraint's level. Where the objective has shown no tie, they go on only without one.
        """
        qfei, limited = outlook.qfei, bool(outlook.qfei.goal.constraints)
        assert qfei.incumbent is not None
        promise = self.settled * (scores - qfei.log_slope).exp()
        merit = qfei.goal.merit(*qfei.moments(X), outlook.floor)
        # The answer is an input that has been run, so running a better one is a gain in itself.
        sure = (merit - qfei.incumbent).clamp(min=0) + promise
        rivals = torch.cat([X[:1], X[1:][promise[1:].topk(min(_RIVALS, len(X) - 1)).indices]])
        anew = [outlook.alone(rivals, X)]
        if outlook.tied and len(outlook.block) != 1:  # a lone call first gets its partner
            anew.append(outlook.in_a_pair(rivals, X))
        options = [(torch.stack(anew).amax(0), not (outlook.tied or limited))]
        if outlook.tied and len(outlook.block):
            options.insert(0, (outlook.in_the_block(rivals, X), True))
        worth = torch.stack([own for own, _ in options]) + sure
        option, row = divmod(int((worth.clamp(min=1e-300).log() + penalty).argmax()), len(X))
        return X[row], options[option][1]
