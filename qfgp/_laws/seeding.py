"""What the calls' seeds, and their first draws, say of the errors that their inputs share."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from qfgp._laws.pairing import Seeding

HEAD = 256  # of a call's draws, from which its tie to another call's is learnt
FEWEST_PAIRED = 4  # draws that tell a correlation well


class Called(NamedTuple):
    """A call's seed, if that is known, its number of draws, and at least the `HEAD` of them."""

    seed: int | None
    n: int
    draws: np.ndarray


def seeding_of(calls: Sequence[Sequence[Called]], device: torch.device) -> Seeding | None:
    """For the calls at each input; None if no two share a seed."""
    blocks: dict[object, dict[int, Called]] = defaultdict(dict)
    for row, own in enumerate(calls):
        for call in own:
            if call.seed is not None:
                blocks[call.seed, call.n][row] = call
    totals = np.array([sum(call.n for call in own) for own in calls])
    overlap, pairs = np.zeros((len(calls), len(calls))), []
    for block in (block for block in blocks.values() if len(block) > 1):
        rows = np.array(list(block))
        root = np.sqrt(block[rows[0]].n / totals[rows])
        overlap[np.ix_(rows, rows)] += np.outer(root, root)
        draws = np.array([call.draws[:HEAD] for call in block.values()])
        draws = draws[:, np.isfinite(draws).all(0)]
        if draws.shape[1] > 1 and (varied := np.ptp(draws, axis=1) > 0).sum() > 1:
            draws, rows = draws[varied], rows[varied]
            a, b = np.triu_indices(len(rows), 1)
            unlike = 1 - np.corrcoef(draws / np.ptp(draws, axis=1, keepdims=True))[a, b]
            pairs.append(np.stack([rows[a], rows[b], unlike, np.full(len(a), draws.shape[1])]))
    if not pairs:
        return None
    np.fill_diagonal(overlap, 1.0)
    table = torch.from_numpy(np.hstack(pairs)).to(device)
    return Seeding(torch.from_numpy(overlap).to(device), table[:2].long(), table[2], table[3])
