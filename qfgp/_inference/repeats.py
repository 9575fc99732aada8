"""Whether repeated observations are distributed as the runs at any one input are.

Each of them may be an ordinary run, and yet all together be too scattered, too alike or of another
shape. This is a posterior predictive check (Gelman, Meng and Stern, 1996).
"""

import torch
from torch import Tensor
from torch.special import ndtr

from qfgp._inference.likelihood import Block
from qfgp._inference.posterior import Posterior
from qfgp._inference.randoms import Randoms
from qfgp._tensors.ordered import some_rows

_FEWEST, _MOST, _SETS = 5, 200, 300  # observations, and sets of new runs that stand beside them
_BLUR = 0.3  # of the residuals' spread; the emulator blurs an atom, so both sides are blurred
_WORDS = (
    ("are lower", "are higher"),
    ("scatter less", "scatter more"),
    ("lean lower", "lean higher"),
)


def _statistics(Y: Tensor) -> Tensor:
    """(..., 3, k) the location, scatter and skew of sets of numbers (..., c, k)."""
    ranked = Y.sort(-2).values
    middle = (ranked[..., (Y.shape[-2] - 1) // 2, :] + ranked[..., Y.shape[-2] // 2, :]) / 2
    scatter = (Y - middle[..., None, :]).abs().mean(-2)
    return torch.stack([middle, scatter.log(), (Y.mean(-2) - middle) / scatter], -2)


def unlike(posterior: Posterior, block: Block, level: float) -> str | None:
    """Words for the statistic that differs most from that of new runs, if that is beyond chance."""
    if (density := block.density) is None or len(block.rows) < _FEWEST:
        return None
    randoms, found = Randoms(0, density.X.device), block.summaries
    seen = (found.numbers + found.jitter)[-len(block.rows) :]
    seen = seen[some_rows(len(seen), _MOST, seen.device)]
    U = posterior.likelihood.whitening(posterior.target.coordinates(posterior.points[:_SETS]))
    sets = torch.stack([density.sample(U, randoms) for _ in seen], 1)
    ours, theirs = (
        _statistics(Y + _BLUR * density.spread * randoms.normal(*Y.shape)) for Y in (seen, sets)
    )
    # Each set has one member of the ensemble, so their spread includes the emulator's error.
    z = (ours - theirs.mean(0)) / theirs.std(0)
    kind, j = divmod(int(z.abs().argmax()), z.shape[1])
    if 2 * z.numel() * ndtr(-z.abs().max()) > level:
        return None
    outputs = [block.steps[found.kept[j][0]]] if found.kept else block.steps
    names = " and ".join(posterior.observed[i].title for i, _ in outputs)
    how = _WORDS[kind][bool(z[kind, j] > 0)] + " than"
    how = how if found.kept or kind == 1 else "are distributed otherwise than"
    return f"the {len(block.rows):,} observations of {names} {how} the runs at any likely input"
