"""The expected improvement of a batch of q points (Ginsbourger, Le Riche and Carraro, 2010).

The batch gains the largest of its improvements I_1 … I_q. Each E[I_i] has a closed form, so only

    E[max I_i] / E[Σ I_i],  which lies between 1/q and 1,

is left to quasi-Monte Carlo. The result is exact for one point and for repeats of it, and keeps
the closed form's accuracy far in the tail.
"""

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from qfgp._tensors.resources import chunk_rows
from qfgp._tensors.runtime import quiet_imports

with quiet_imports():
    from botorch.utils.safe_math import log_fatmoid, log_fatplus

_SAMPLES = 1024
_SOFTNESS = 1e-3  # in standard deviations, so that the ratio has a gradient


def log_batch_improvement(each: Tensor, mean: Tensor, covariance: Tensor, gains: bool) -> Tensor:
    """(m,) for m batches, from the log score of `each` point (m, q).

    `mean` (m, o, q) and `covariance` (m, o, q, q) are those of o independent terms that must be
    positive. If `gains`, the first is the improvement itself.
    """
    _, o, q = mean.shape
    unit = SobolEngine(o * q, scramble=True, seed=0).draw(_SAMPLES, dtype=torch.float64)
    normals = torch.special.ndtri(unit.clamp(1e-10, 1 - 1e-10)).T.reshape(o, q, -1).to(mean.device)
    rows = chunk_rows(mean.device, normals.numel())
    parts = zip(mean.split(rows), covariance.split(rows), strict=True)
    share = torch.cat([_log_share(*part, normals, gains) for part in parts])
    return (each.logsumexp(1) + share).maximum(each.amax(1))


def _log_share(mean: Tensor, covariance: Tensor, normals: Tensor, gains: bool) -> Tensor:
    deviation = covariance.diagonal(dim1=-2, dim2=-1).clamp(min=1e-200).sqrt()
    correlation = (covariance / (deviation[..., None] * deviation[..., None, :])).clamp(-1, 1)
    eye = torch.eye(mean.shape[-1], dtype=mean.dtype, device=mean.device)
    root, failed = torch.linalg.cholesky_ex(correlation * (1 - eye) * (1 - 1e-8) + eye)
    root = torch.where(failed[..., None, None] > 0, eye, root)  # variances lost in rounding
    scores = (mean / deviation).clamp(-1e8, 1e8)[..., None] + root @ normals
    logs = log_fatmoid(scores[:, int(gains) :], tau=_SOFTNESS).sum(1)
    if gains:
        logs = logs + log_fatplus(scores[:, 0], tau=_SOFTNESS) + deviation[:, 0, :, None].log()
    return logs.amax(1).logsumexp(1) - logs.logsumexp((1, 2))
