"""The logarithm of a normal variable's expected improvement, stable far into the tail.

EI = s · h(u), with u = gap / s and h(u) = φ(u) + u Φ(u). Below u = -1 the two terms nearly
cancel, so write h(u) = φ(u) (1 - |u| M(|u|)), with Mills' ratio M(t) = √(π/2) erfcx(t/√2).
Far out even that cancels, and the series 1 - t M(t) = t⁻² (1 - 3 t⁻² + 15 t⁻⁴ - …) takes over.
"""

import math

import torch
from torch import Tensor

from qfgp._goals.goal import TINY_VARIANCE

_SERIES_FROM = 200.0
_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


def log_expected_improvement(gap: Tensor, variance: Tensor) -> Tensor:
    """log E[max(Y, 0)] for Y normal with mean `gap`. It rises with both arguments."""
    deviation = variance.clamp(min=TINY_VARIANCE).sqrt()
    u = (gap / deviation).clamp(min=-1e150)
    # Each branch sees only arguments that are safe for it, so that gradients stay finite.
    near, t, far = u.clamp(min=-1), (-u).clamp(1, _SERIES_FROM), (-u).clamp(min=_SERIES_FROM)
    direct = ((-near.square() / 2 - _LOG_ROOT_TWO_PI).exp() + near * torch.special.ndtr(near)).log()
    mills = (-t * math.sqrt(math.pi / 2) * torch.special.erfcx(t / math.sqrt(2))).log1p()
    w = far.reciprocal().square()
    series = w.log() + (w * (15 * w - 3)).log1p()
    tail = torch.where(u > -_SERIES_FROM, mills, series) - u.square() / 2 - _LOG_ROOT_TWO_PI
    return deviation.log() + torch.where(u > -1, direct, tail)


def log_improvement_bound(gap: Tensor, variance: Tensor) -> Tensor:
    """No less than `log_expected_improvement`, within 0.4 of it, and several times faster.

    M(t) ≥ t / (1 + t²) gives h(-t) ≤ φ(t) / (1 + t²), and h(t) = t + h(-t) ≤ t + φ(0).
    """
    deviation = variance.clamp(min=TINY_VARIANCE).sqrt_()
    u = gap / deviation
    square = u.clamp(-1e150, 0).square_()
    height = u.clamp_(min=0).add_(math.exp(-_LOG_ROOT_TWO_PI)).mul_(deviation).div_(square + 1)
    return height.clamp_(min=1e-300).log_().sub_(square, alpha=0.5)
