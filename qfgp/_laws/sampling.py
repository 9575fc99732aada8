"""New runs of all outputs together: their series first, and then their single numbers."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from qfgp._laws.forecast import Forecast
from qfgp._laws.sequence.chain import Chain, Sampled, Uniforms, by_members
from qfgp._laws.sequence.copula import POOL, in_order
from qfgp._laws.sequence.network import MEMBERS
from qfgp._laws.whole import Runs, WholeRuns
from qfgp._spaces.importance import Sampler
from qfgp._spaces.scenarios import Scenarios

_RECENT = 4  # points whose runs are kept


def sample_runs(
    whole: WholeRuns,
    chain: Chain,
    forecasts: Mapping[str, Forecast],
    X: Tensor,
    count: int,
    seed: int,
    common: bool = False,
) -> Iterator[Runs]:
    """`count` runs at each point, of the chain's series and of the numbers with these forecasts.

    They come in parts of whole points, with a row for each run. With `common`, every point has the
    same random numbers, so that a summary of its runs changes smoothly with it.
    """
    chain = whole.chain() if forecasts else chain
    copula = [whole.copula(forecasts)] if forecasts else []
    laws, pool = [one.law for one in chain.groups], max(count, POOL if forecasts else 1)
    rows, uniforms = chain.rows_at_once(X.device), Uniforms([*laws, *copula], seed)
    generator = torch.Generator().manual_seed(seed % 2**64)
    shared = uniforms(pool, X.device) if common else []
    within = torch.rand(len(forecasts), 1, pool, dtype=X.dtype, generator=generator)
    for points in X.split(
        max(rows // pool, 1) if common else MEMBERS * max(rows // pool // MEMBERS, 1)
    ):
        context, scores = whole.context(points), []
        parts: list[Runs] = []
        for at in torch.arange(len(points) * pool, device=X.device).split(rows):
            own = [one[at % pool] for one in shared] if common else uniforms(len(at), X.device)
            part, given = chain.sample(context[at // pool], own[: len(laws)], bool(copula))
            wanted = at % pool < count
            parts.append({k: Sampled(a[wanted], b[wanted]) for k, (a, b) in part.items()})
            scores += [by_members(one, given, own[-1])[0][:, 0] for one in copula]
        found = joined(parts)
        if not common:
            shape = (len(points), len(forecasts), pool)
            within = torch.rand(shape, dtype=X.dtype, generator=generator).transpose(0, 1)
        for j, (name, forecast) in enumerate(forecasts.items()):
            ranks = torch.cat(scores)[:, j].view(len(points), pool)
            uniform = within[j].to(X.device).expand_as(ranks)
            found[name] = in_order(forecast, points, ranks, uniform)[:, :count].flatten()
        yield found


def joined(parts: Sequence[Runs]) -> Runs:
    found: Runs = {}
    for name, first in parts[0].items():
        each: Any = [part[name] for part in parts]
        series = isinstance(first, Sampled)
        found[name] = (
            Sampled(*map(torch.cat, zip(*each, strict=True))) if series else torch.cat(each)
        )
    return found


def runs_at(
    whole: WholeRuns,
    chain: Chain,
    forecasts: Mapping[str, Forecast],
    environment: Scenarios,
    x: Tensor,
    count: int,
) -> Runs:
    """Runs with common random numbers at a point (d,), each in its own state of any environment."""
    key = (*x.tolist(), len(chain.groups), *forecasts, environment.law, count)
    if (found := whole.recent.pop(key, None)) is None:
        X, each = x[None], count
        if environment.names:
            states = Sampler.plain(environment.law).draw(count, 0).states.to(x.device)
            X, each = torch.cat([x.expand(count, -1), states], 1), 1
        found = joined(list(sample_runs(whole, chain, forecasts, X, each, 0, each == count)))
    whole.recent = dict(list(whole.recent.items())[1 - _RECENT :]) | {key: found}
    return found
