"""Points that the next trial should keep off: those taken, and those that tend to fail."""

from dataclasses import dataclass

import torch
from torch import Tensor

from qfgp._resources import chunk_rows
from qfgp._spaces.encoding import Encoding

_NEIGHBOURS = 4
_SHUNNED = -1e6  # in log expected improvement: chosen only when nothing else is left


@dataclass(frozen=True, eq=False)
class Avoid:
    """A penalty on log scores. `barred`, `failed` and `succeeded` are points (·, d).

    The box between the corners `covered` (2, d) is left to another emulator.
    """

    encoding: Encoding
    barred: Tensor
    failed: Tensor
    succeeded: Tensor
    covered: Tensor | None = None

    def __call__(self, X: Tensor) -> Tensor:
        width = len(self.barred) + len(self.failed) + len(self.succeeded)
        return torch.cat([self._penalty(part) for part in X.split(chunk_rows(X.device, width))])

    def _penalty(self, X: Tensor) -> Tensor:
        penalty = torch.zeros_like(X[:, 0])
        if len(self.failed):
            distance = self.encoding.distance(X, torch.cat([self.failed, self.succeeded]))
            near, index = distance.topk(min(_NEIGHBOURS, distance.shape[1]), largest=False)
            failed = index < len(self.failed)
            weight = (near + 0.01) ** -4
            penalty = ((weight * ~failed).sum(1) / weight.sum(1)).clamp(min=0.05).log()
            # One failure may be chance. Two mark a region, up to near its nearest success.
            to_failure = near.where(failed, torch.inf).amin(1)
            to_success = near.where(~failed, torch.inf).amin(1)
            penalty += _SHUNNED * ((failed.sum(1) >= 2) & (to_failure < 2 * to_success))
        if self.covered is not None:
            low, high = self.covered.to(X.device)
            penalty += _SHUNNED * ((low <= X) & (high >= X)).all(1)
        if len(self.barred):
            penalty[self.encoding.distance(X, self.barred).amin(1) == 0] = -torch.inf
        return penalty
