"""Whether the simulator can give the observations at all, and which of them it cannot.

Each observation is compared with the runs whose summaries are nearest to its own. If the model is
right, it differs from them no more than any run differs from its own nearest runs. That is a
conditional predictive check (Bayarri and Berger, 2000), with the runs as its reference.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from qfgp._inference.likelihood import Block
from qfgp._inference.posterior import Posterior
from qfgp._inference.randoms import Randoms
from qfgp._inference.summaries import SHAPES
from qfgp._ordered import some_rows

_LEVEL = 0.02  # the chance of a false alarm, if every test used up its share
_NEIGHBOURS, _CLOSEST, _MOST_RUNS = 30, 3, 1000
_TAIL = 0.1  # the share of the runs' scores from which the chance of a higher one is extrapolated
_LEAST_SPREAD = 0.5  # of a feature among neighbours, over its usual spread among them
_NAMED = 3  # numbers in one message
_FEWEST_REPEATS, _SMOOTHING = 8, 0.3


class Scores(NamedTuple):
    """For the runs and then the observations: `overall` (·, 3), and each feature's z (·, p)."""

    overall: Tensor
    z: Tensor
    nearest: Tensor


def _scores(block: Block, X: Tensor) -> Scores:
    """The largest z, their root mean square, and the distance to the closest summaries."""
    found, R = block.summaries, len(X)
    runs = some_rows(R, _MOST_RUNS, X.device)
    rows = torch.cat([runs, torch.arange(R, len(found.features), device=X.device)])
    features, numbers = found.features[rows], (found.numbers + found.jitter)[rows]
    gaps = torch.cdist(numbers, numbers[: len(runs)])
    gaps.diagonal().fill_(torch.inf)
    distance, nearest = gaps.topk(min(_NEIGHBOURS, len(runs) - 1), largest=False)
    parts = [torch.var_mean(features[own], 1) for own in nearest.split(64)]
    variance, mean = map(torch.cat, zip(*parts, strict=True))
    usual = (features - mean)[: len(runs)].square().mean(0)
    z = (features - mean) / (variance + _LEAST_SPREAD**2 * usual + 1e-4).sqrt()
    overall = [z.abs().amax(1), z.square().mean(1).sqrt(), distance[:, _CLOSEST - 1]]
    return Scores(torch.stack(overall, 1), z, runs[nearest])


def _chances(runs: Tensor, seen: Tensor) -> Tensor:
    """(c, 3) that of a score as high as each observation's; its logarithm's tail is exponential."""
    runs, seen = ((own + 1e-3).log() for own in (runs, seen))
    top = runs.topk(max(int(_TAIL * len(runs)), 3) + 1, 0).values
    scale = (top[:-1] - top[-1]).mean(0).clamp(min=0.01)
    beyond = ((top[0] - seen) / scale).clamp(max=0).exp()
    return ((runs >= seen[:, None]).sum(1) + beyond) / (len(runs) + 1)


def _feature_words(
    posterior: Posterior, block: Block, row: int, j: int, nearest: Tensor, z: float
) -> str:
    output, t = block.summaries.sources[j]
    (i, steps), which = block.steps[output], block.rows[row]
    one = posterior.observed[i]
    where = f" in observation {which + 1}" if posterior.likelihood.count > 1 else ""
    if t >= len(steps):
        side = "above" if z > 0 else "below"
        return (
            f"the {SHAPES[t - len(steps)]} of {one.title}{where} is {side} that of the nearest runs"
        )
    value, step = one.seen[which, steps[t]], int(steps[t])
    every = posterior.runs.outputs[i][posterior.runs.worked, step]
    if every.min() <= value <= every.max():
        every, which_runs = posterior.likelihood.runs.outputs[i][nearest, step], "the nearest runs"
    else:
        which_runs = f"all {len(every):,} runs"
    return (
        f"{one.entry(step)}{where} is {value:.4g}, where {which_runs} give {every.min():.4g} to "
        f"{every.max():.4g}"
    )


def _outliers(posterior: Posterior, block: Block, level: float) -> Iterator[str]:
    """Observations that are unlike their nearest runs, one by one or all together."""
    scores, c = _scores(block, posterior.likelihood.runs.X), len(block.rows)
    runs, seen = scores.overall[:-c], scores.overall[-c:]
    chances = _chances(runs, seen).amin(1) * 3 * c
    pair = (own[:, 1].cpu().numpy() for own in (seen, runs))
    together = stats.mannwhitneyu(*pair, alternative="greater", method="asymptotic").pvalue
    if min(float(chances.min()), 4 * together) > level:
        return
    row = int(chances.argmin())
    z, nearest = scores.z[row - c], scores.nearest[row - c]
    order = z.abs().argsort(descending=True, stable=True)[:_NAMED].tolist()
    worst = [j for j in order if z[j].abs() >= z.abs().max() / 2]
    words = dict.fromkeys(
        _feature_words(posterior, block, row, j, nearest, float(z[j])) for j in worst
    )
    others = int((chances <= level).sum()) - 1
    more = f" {others:,} other observation{'s are' if others > 1 else ' is'} unusual too."
    yield f"The simulator does not explain the data: {'; '.join(words)}." + more * (others > 0)


def _unlike(posterior: Posterior, block: Block, level: float) -> Iterator[str]:
    """Repeated observations whose distribution is not that of runs under the posterior.

    The test is Kolmogorov and Smirnov's, against so few runs that the emulator's error is allowed
    for. Both samples are blurred, since the emulator blurs an atom.
    """
    if (density := block.density) is None or len(block.rows) < _FEWEST_REPEATS:
        return
    X, randoms, found = posterior.points, Randoms(0, density.X.device), block.summaries
    U = posterior.likelihood.whitening(posterior.target.coordinates(X))
    seen, drawn = (found.numbers + found.jitter)[-len(block.rows) :], density.sample(U, randoms)
    seen, drawn = (
        y + _SMOOTHING * density.spread * randoms.normal(*y.shape) for y in (seen, drawn)
    )
    distances = stats.ks_2samp(seen.cpu().numpy(), drawn.cpu().numpy(), method="asymp").statistic
    size = 1 / (1 / len(seen) + 1 / len(drawn) + max(density.doubt, 4 / len(density.X)))
    j = int(np.argmax(distances))
    if len(distances) * stats.kstwobign.sf(math.sqrt(size) * distances[j]) <= level:
        outputs = [block.steps[found.kept[j][0]]] if found.kept else block.steps
        names = ", ".join(posterior.observed[i].title for i, _ in outputs)
        yield (
            f"The simulator does not explain the data: the {len(seen):,} observations of {names} "
            f"are not distributed as its runs are. Their distribution functions differ by up to "
            f"{distances[j]:.0%}."
        )


def misfits(posterior: Posterior) -> list[str]:
    """A sentence for each way in which the observations are unlike any run."""
    found: list[str] = []
    for block in posterior.likelihood.blocks:
        level = _LEVEL * len(block.rows) / posterior.likelihood.count
        found += list(_outliers(posterior, block, level)) or _unlike(posterior, block, level)
    return found[:_NAMED]
