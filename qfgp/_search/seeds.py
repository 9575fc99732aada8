"""Which seed the next call has.

With common random numbers, a short block of calls shares a seed and a size, and the next block
has a new seed. Inputs are so compared on equal luck, while no seed's luck can rule the answer.
"""

from collections import Counter
from collections.abc import Sequence

import numpy as np
import torch

from qfgp._laws.pairing import SeedGroup
from qfgp._search.totals import Totals
from qfgp._storage.trial import Trial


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
