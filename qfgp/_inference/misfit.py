"""Whether the simulator can give the observations at all, and which of them it cannot.

Each observation is compared with the runs whose summaries are nearest to its own. If the model is
right, it differs from them no more than any run differs from its own nearest runs. That is a
conditional predictive check (Bayarri and Berger, 2000), with the runs as its reference.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from qfgp._inference.likelihood import Block
from qfgp._inference.posterior import Posterior
from qfgp._inference.repeats import unlike
from qfgp._inference.summaries import LONG, SHAPES
from qfgp._tensors.ordered import some_rows

_LEVEL = 0.05  # the chance of a false alarm, if every test used up its share
_NEIGHBOURS, _CLOSEST, _MOST_ROWS = 30, 3, 1000
_TAIL = 0.1  # the share of the runs' scores from which the chance of a higher one is extrapolated
_LEAST_SPREAD = 0.5  # of a feature among neighbours, over its usual spread among them
_BINS = 20  # of a series' level, in each of which its kinks have a size of their own
_NAMED = 3  # numbers in one message, and messages


class Nearest(NamedTuple):
    """For n of the runs and then some observations, which are these `rows` of the summaries."""

    rows: Tensor
    n: int
    runs: Tensor  # (·, neighbours) each one's nearest among those n
    distance: Tensor

    @staticmethod
    def of(block: Block, R: int) -> "Nearest":
        numbers = block.summaries.numbers + block.summaries.jitter
        runs, seen = (some_rows(k, _MOST_ROWS, numbers.device) for k in (R, len(block.rows)))
        gaps = torch.cdist(numbers[rows := torch.cat([runs, R + seen])], numbers[runs])
        gaps.diagonal().fill_(torch.inf)
        distance, nearest = gaps.topk(min(_NEIGHBOURS, len(runs) - 1), largest=False)
        return Nearest(rows, len(runs), nearest, distance[:, _CLOSEST - 1])

    def z(self, features: Tensor) -> Tensor:
        """The standard scores of the rows' features (·, p), among their nearest runs."""
        parts = [torch.var_mean(features[own], 1) for own in self.runs.split(64)]
        variance, mean = map(torch.cat, zip(*parts, strict=True))
        usual = (features - mean)[: self.n].square().mean(0)
        return (features - mean) / (variance + _LEAST_SPREAD**2 * usual + 1e-4).sqrt()


class Test(NamedTuple):
    """A score for each row, and the standard scores of the features that can name its cause."""

    scores: Tensor
    z: Tensor
    sources: list[tuple[int, int]]
    spikes: bool = False


def _kinks(Y: Tensor, n: int) -> Tensor:
    """Each inner step's departure from the mean of the two beside it, over the usual one.

    That is the usual one in the first n rows where the series is as high, as counts need.
    """
    kinks = Y[:, 1:-1] - (Y[:, 2:] + Y[:, :-2]) / 2
    level = Y[:, 1:-1] + Y[:, 2:] + Y[:, :-2]
    ranked = level[:n].flatten().sort().values
    bins = torch.bucketize(level, ranked[len(ranked) // _BINS :: len(ranked) // _BINS + 1].clone())
    sizes = torch.stack([kinks[:n][bins[:n] == i].square().mean() for i in range(_BINS + 1)])
    usual = kinks[:n].square().mean()
    return kinks / (sizes.nan_to_num(float(usual))[bins] + 1e-6 * usual + 1e-300).sqrt()


def _tests(block: Block, near: Nearest) -> Iterator[Test]:
    """The worst feature, all features together, the summaries, and a series' spikes and noise."""
    z, sources = near.z(block.summaries.features[near.rows]), block.summaries.sources
    for scores in (z.abs().amax(1), z.square().mean(1).sqrt(), near.distance):
        yield Test(scores, z, sources)
    for i, own in enumerate(block.values):
        if (T := own.shape[1]) >= LONG:
            kinks = _kinks(own[near.rows], near.n)
            noise = near.z((kinks.abs().mean(1, keepdim=True) + 1e-3).log())
            yield Test(noise[:, 0].abs(), noise, [(i, T + SHAPES.index("roughness"))])
            steps = [j for j, source in enumerate(sources) if source[0] == i][1 : T - 1]
            spikes = (kinks * z[:, steps]).clamp(min=0).sqrt()
            yield Test(spikes.amax(1), spikes, [sources[j] for j in steps], True)


def _chances(runs: Tensor, seen: Tensor) -> Tensor:
    """(c,) that of a score as high as each one `seen`. Beyond the runs' it falls as a power."""
    runs, seen = ((own + 1e-3).log() for own in (runs, seen))
    top = runs.topk(max(int(_TAIL * len(runs)), 3) + 1).values
    beyond = ((top[0] - seen) / (top[:-1] - top[-1]).mean().clamp(min=0.01)).clamp(max=0).exp()
    return ((runs >= seen[:, None]).sum(1) + beyond) / (len(runs) + 1)


def _cause(posterior: Posterior, block: Block, near: Nearest, row: int, test: Test, j: int) -> str:
    """Words for one feature of an observation, which is this one of the rows."""
    (i, steps), t = block.steps[test.sources[j][0]], test.sources[j][1]
    one, runs = posterior.observed[i], posterior.likelihood.runs
    which = block.rows[int(near.rows[row]) - len(runs.X)]
    where = f" in observation {which + 1}" if posterior.likelihood.count > 1 else ""
    if t >= len(steps):
        side = "more" if test.z[row, j] > 0 else "less"
        return f"{one.title}{where} has {side} {SHAPES[t - len(steps)]} than the nearest runs"
    value, step = one.seen[which, steps[t]], int(steps[t])
    if test.spikes:
        before, after = one.seen[which, steps[t - 1]], one.seen[which, steps[t + 1]]
        return (
            f"{one.entry(step)}{where} jumps to {value:.4g}, between {before:.4g} and {after:.4g}"
        )
    made = posterior.runs.outputs[i][posterior.runs.worked, step]
    whose = f"all {len(made):,} runs"
    if made.min() <= value <= made.max():
        made, whose = runs.outputs[i][near.rows[near.runs[row]], step], "the nearest runs"
    ends = " to ".join(dict.fromkeys(f"{own:.4g}" for own in made.aminmax()))
    return f"{one.entry(step)}{where} is {value:.4g}, where {whose} give {ends}"


def _outlier(posterior: Posterior, block: Block, level: float) -> str | None:
    """Words for the observation that is least like its nearest runs, if that is beyond chance."""
    near = Nearest.of(block, len(posterior.likelihood.runs.X))
    tests = list(_tests(block, near))
    chances = torch.stack([_chances(t.scores[: near.n], t.scores[near.n :]) for t in tests])
    if not (odd := (chances * chances.numel() <= level).any(0)).any():
        return None
    which, row = divmod(int(chances.argmin()), chances.shape[1])
    test, row = tests[which], near.n + row
    sizes = test.z[row].abs()
    order = sizes.argsort(descending=True, stable=True)[:_NAMED].tolist()
    worst = (j for j in order if sizes[j] >= sizes.max() / 2)
    words = "; ".join(dict.fromkeys(_cause(posterior, block, near, row, test, j) for j in worst))
    others = int(odd.sum()) - 1
    more = f"; and {others:,} other observation{'s are' if others > 1 else ' is'} unusual too"
    return words + more * (others > 0)


def misfits(posterior: Posterior) -> list[str]:
    """A sentence for each way in which the observations are unlike any run."""
    found = []
    for block in posterior.likelihood.blocks:
        level = _LEVEL * len(block.rows) / posterior.likelihood.count / min(len(block.rows), 2)
        if words := _outlier(posterior, block, level) or unlike(posterior, block, level):
            found.append(f"The simulator does not explain the data: {words}.")
    return found[:_NAMED]
