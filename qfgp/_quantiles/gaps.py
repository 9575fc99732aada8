"""Stretches of an output's range in which no draw falls.

A penalty value, a rare loss, or an outbreak that either dies out or takes off leaves such a gap.
An emulator that had to climb across it would smear outcomes into it, and spoil all near it.
"""

import torch
from torch import Tensor

from qfgp._quantiles.warp import Warp
from qfgp._tensors.ordered import kth_least, middle_row

_TRIED = 6  # of the widest stretches between neighbouring values
_REMOTE = 10.0  # times the spread beside it: a stretch so wide is a gap, however few lie beyond
_WITNESSES = 5  # inputs on either side that must come close to a narrower one
_CLOSE = 3.0  # times the distance within which they all come
_WIDE = 0.1  # of the whole range, at least
_MOST_PLACES = 2000  # inputs; more are taken to leave no slope without a run
_CLOSED = 0.005  # of the range without the gaps: the length that each keeps


def find_gaps(
    steps: Tensor, ordered: Tensor, least: float = 0.0, places: Tensor | None = None
) -> Warp:
    """The warp that closes the gaps among draws (n, L), given also in one sorted vector.

    A gap is longer than `least`, and than the usual step between an output's few values. The
    inputs lie at `places` (n, ·).
    """
    if len(ordered) < 3:
        return Warp()
    spaces = ordered.diff()
    lengths, ranks = spaces.topk(min(_TRIED, len(spaces)))
    least = max(least, _CLOSE * float(spaces[spaces > 0].median().nan_to_num()))
    first, middle, third = (float(ordered[len(ordered) * i // 4]) for i in (1, 2, 3))
    bottom, top = float(ordered[0]), float(ordered[-1])
    gaps: list[tuple[float, float]] = []
    for length, rank in zip(lengths.tolist(), ranks.tolist(), strict=True):
        low, high = float(ordered[rank]), float(ordered[rank + 1])
        if length <= least:
            break
        near = min(abs(low - middle), abs(high - middle)) + third - first
        rest = _length_without(bottom, top, [*gaps, (low, high)])
        remote = any(0 < _REMOTE * beside < length for beside in (near, rest))
        shunned = not remote and length > _WIDE * (rest + length) and _shunned(steps, low, high)
        if rest and (remote or (shunned and _sides_meet(steps, low, places))):
            gaps.append((low, high))
    if not gaps:
        return Warp()
    closed = _CLOSED * _length_without(bottom, top, gaps)
    return Warp(tuple(sorted(gaps)), closed, middle)


def _length_without(bottom: float, top: float, gaps: list[tuple[float, float]]) -> float:
    ends = [bottom, *sorted(end for gap in gaps for end in gap), top]
    return sum(high - low for low, high in zip(ends[::2], ends[1::2], strict=True))


def _shunned(steps: Tensor, low: float, high: float) -> bool:
    """Whether several inputs' draws come close to both sides of a stretch, and none enters it."""
    if len(steps) < _WITNESSES:
        return False
    below = (low - steps).masked_fill(steps > low, torch.inf).amin(1)
    above = (steps - high).masked_fill(steps < high, torch.inf).amin(1)
    reach = kth_least(torch.stack([below, above]), _WITNESSES, 1).max()
    return bool(_CLOSE * reach < high - low)


def _sides_meet(steps: Tensor, low: float, places: Tensor | None) -> bool:
    """Whether inputs on the two sides of a stretch are neighbours, or one has draws on both.

    A search gathers its inputs in valleys. The values between two valleys are then missing only
    because the slope between them was never run.
    """
    below, above = steps[:, 0] <= low, steps[:, -1] > low
    if places is None or len(places) > _MOST_PLACES or (below & above).any():
        return True
    distance = torch.cdist(places, places).fill_diagonal_(torch.inf)
    usual = middle_row(distance.amin(1, keepdim=True))[0]
    return bool(distance[below][:, above].min() <= _CLOSE * usual)
