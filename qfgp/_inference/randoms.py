"""Seeded random numbers that are the same on every device."""

import numpy as np
import torch
from torch import Tensor

from qfgp._tensors.ordered import running_shares


class Randoms:
    """They are drawn on the CPU, and then moved."""

    def __init__(self, seed: int, device: torch.device) -> None:
        # Scrambled, so that they are not the numbers that a user's runs had from the same seed.
        own = np.random.SeedSequence(seed, spawn_key=[7]).generate_state(1)[0]
        self._generator, self._device = torch.Generator().manual_seed(int(own)), device

    def uniform(self, *shape: int) -> Tensor:
        return torch.rand(shape, dtype=torch.float64, generator=self._generator).to(self._device)

    def normal(self, *shape: int) -> Tensor:
        return torch.randn(shape, dtype=torch.float64, generator=self._generator).to(self._device)

    def below(self, count: int, *shape: int) -> Tensor:
        """Whole numbers from 0 to count − 1."""
        return torch.randint(count, shape, generator=self._generator).to(self._device)

    def order(self, count: int) -> Tensor:
        return torch.randperm(count, generator=self._generator).to(self._device)

    def resampled(self, log_weights: Tensor, count: int) -> Tensor:
        """So many rows by systematic resampling, in a random order."""
        places = (self.order(count) + self.uniform(1)) / count
        return torch.searchsorted(running_shares(log_weights.softmax(0)), places, right=True)
