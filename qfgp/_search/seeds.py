"""Which seed the next call has, and what the calls' seeds say of their errors.

With common random numbers, a short block of calls shares a seed and a size, and the next block
has a new seed. Inputs are so compared on equal luck, while no seed's luck can rule the answer.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence

import numpy as np
import torch

from qfgp._laws.pairing import SeedGroup, Seeding
from qfgp._search.totals import Totals
from qfgp._storage.trial import Trial

_FEWEST_PAIRED = 4  # draws that tell a correlation


class Seeds:
    """A study's sequence of seeds. An odd stride visits every number below 2**31 once."""

    def __init__(self, first: int, stride: int) -> None:
        self.first, self._stride = first, stride | 1

    def fresh(self, totals: Totals) -> int:
        """A seed that no trial has had."""
        seed = (self.first + totals.count * self._stride) % 2**31
        while seed in totals.seeds:  # by a trial added from a study with the same seed
            seed = (seed + self._stride) % 2**31
        return seed


def seed_group_of(
    block: Sequence[Trial], trials: Sequence[Trial], device: torch.device
) -> SeedGroup:
    """A block's calls, which may be none, as the emulator pools them."""
    total: Counter[tuple[float, ...]] = Counter()
    for trial in trials:
        total[tuple(trial.x)] += trial.n * (trial.state == "complete")
    done, seed = [one for one in block if one.state == "complete"], block[0].seed if block else -1
    X = np.array([trial.x for trial in done]).reshape(len(done), len(trials[0].x))
    shares = np.array([trial.n / total[tuple(trial.x)] for trial in done])
    pending = np.array([one.seed for one in trials if one.state == "pending"], dtype=np.int64)
    return SeedGroup(
        *(torch.from_numpy(one).to(device) for one in (X, shares, pending - (seed or 0)))
    )


def seeding_of(
    calls: Sequence[Sequence[Trial]], head: Callable[[Trial], np.ndarray], device: torch.device
) -> Seeding | None:
    """For the calls at each input, with each one's first draws; None if no two share a seed."""
    blocks: dict[object, dict[int, Trial]] = defaultdict(dict)
    for row, own in enumerate(calls):
        for trial in own:
            if trial.seed is not None:
                blocks[trial.seed, trial.n][row] = trial
    totals = np.array([sum(trial.n for trial in own) for own in calls])
    overlap, pairs = np.zeros((len(calls), len(calls))), []
    for block in (block for block in blocks.values() if len(block) > 1):
        rows = np.array(list(block))
        root = np.sqrt(block[rows[0]].n / totals[rows])
        overlap[np.ix_(rows, rows)] += np.outer(root, root)
        draws = np.array([head(trial) for trial in block.values()])
        draws = draws[:, np.isfinite(draws).all(0)]
        if draws.shape[1] >= _FEWEST_PAIRED and (varied := np.ptp(draws, axis=1) > 0).sum() > 1:
            draws, rows = draws[varied], rows[varied]
            a, b = np.triu_indices(len(rows), 1)
            unlike = 1 - np.corrcoef(draws / np.ptp(draws, axis=1, keepdims=True))[a, b]
            pairs.append(np.stack([rows[a], rows[b], unlike, np.full(len(a), draws.shape[1])]))
    if not pairs:
        return None
    np.fill_diagonal(overlap, 1.0)
    table = torch.from_numpy(np.hstack(pairs)).to(device)
    return Seeding(torch.from_numpy(overlap).to(device), table[:2].long(), table[2], table[3])
