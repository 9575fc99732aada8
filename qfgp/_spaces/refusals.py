"""What a space's `where` said of fixed points, for a reader who has the study's file alone.

The points are all of a small space, and else the first of a Sobol' sequence.
"""

import base64

import numpy as np
import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from qfgp._spaces.domain import Domain
from qfgp._spaces.product import Product

_POINTS = 2**14
_NEIGHBOURS = 4  # of the fixed points, that speak for any other


def _points(space: Product) -> Tensor:
    if space.size and space.size <= _POINTS:
        counts = [axis.size or 1 for axis in space.axes]
        middles = [(torch.arange(count, dtype=torch.float64) + 0.5) / count for count in counts]
        return space.from_unit(torch.cartesian_prod(*middles).view(space.size, -1))
    return space.from_unit(SobolEngine(len(space.names)).draw(_POINTS, dtype=torch.float64))


def record_of(space: Domain) -> str | None:
    """A bit for each point, as text; None if the space has no `where`."""
    if not isinstance(space, Product) or space.where is None:
        return None
    return base64.b64encode(np.packbits(~space.passes(_points(space)).numpy()).tobytes()).decode()


class Refusals:
    """Such a record, read back."""

    def __init__(self, space: Product, record: str) -> None:
        self._X, self._encoding = _points(space), space.encoding().first(len(space.names))
        bits = np.unpackbits(np.frombuffer(base64.b64decode(record), np.uint8), count=len(self._X))
        self._refused = torch.from_numpy(bits).double()
        self.exact = len(self._X) == space.size

    def share(self, X: Tensor) -> Tensor:
        """(m,) the share that was refused, of the fixed points nearest to each of X (m, d)."""
        count = 1 if self.exact else _NEIGHBOURS
        distances = (self._encoding.distance(part, self._X) for part in X.cpu().split(256))
        nearest = torch.cat([own.topk(count, largest=False).indices for own in distances])
        return self._refused[nearest].mean(1).to(X.device)
