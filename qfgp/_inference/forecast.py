"""New runs under a posterior: one at each of its points."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.special import ndtr

from qfgp._draws.calls import Draws
from qfgp._draws.paths import present
from qfgp._inference.observations import Matched
from qfgp._laws.forecast import Forecast
from qfgp._laws.outputs import Outputs
from qfgp._laws.sampling import joined
from qfgp._laws.sequence.chain import Group, Uniforms, by_members, check_steps
from qfgp._laws.sequence.filtering import Course, continued
from qfgp._laws.whole import Runs

_AT_ONCE = 2**20  # values of series, before each run gets its particles


def unfinished(observed: Sequence[Matched]) -> list[Matched]:
    """The series of which one course was observed, and not up to their last step."""
    series = (one for one in observed if np.isnan(one.seen[1:]).all())
    return [o for o in series if o.series is not None and o.steps[-1] < o.series.width - 1]


def _course(group: Group, observed: Sequence[Matched], like: Tensor) -> Course | None:
    """What was observed of the group's series, if any of them is to be continued."""
    if not any(one.name in group.series for one in unfinished(observed)):
        return None
    found = Course(like.new_full(group.law.shape, torch.nan), like.new_zeros(group.law.shape))
    for one in (one for one in observed if one.name in group.series):
        at = one.steps.tolist(), list(group.series).index(one.name)
        found.seen[at] = like.new_tensor(one.seen[0])
        found.error[at] = like.new_tensor(one.deviations(one.seen[0]))
    return found


def _at_levels(forecast: Forecast, X: Tensor, levels: Tensor) -> Tensor:
    parts = forecast.chunks(X)
    pairs = zip(parts, levels.split([len(one) for one in parts]), strict=True)
    return torch.cat([forecast.sample(x, p[:, None].clamp(1e-6, 1 - 1e-6))[:, 0] for x, p in pairs])


def new_runs(outputs: Outputs, X: Tensor, observed: Sequence[Matched], seed: int) -> Draws:
    """Each of the simulator's outputs at the points X. They go on from the `observed` series."""
    whole, numbers = outputs.whole, outputs.numbers(doubt=True)
    assert whole is not None
    for name, paths in whole.dataset.series.items():
        if present(paths).any():
            check_steps(name, paths)
    chain, generator = whole.chain(), torch.Generator().manual_seed(seed % 2**63)
    linked = [whole.copula(numbers)] if numbers and len(numbers) + len(chain.groups) > 1 else []
    uniforms = Uniforms([*(one.law for one in chain.groups), *linked], seed)
    courses = [_course(group, observed, X) for group in chain.groups]
    samplers = [own and partial(continued, course=own, generator=generator) for own in courses]
    width, parts = sum(one.law.shape[0] * one.law.shape[1] for one in chain.groups), []
    for points in X.split(max(_AT_ONCE // (4 * width + 1), 64)):
        own = uniforms(len(points), X.device)
        part: Runs = {}
        series, context = chain.sample(whole.context(points), own[: len(courses)], True, samplers)
        if linked:
            levels = ndtr(by_members(linked[0], context, own[-1])[0][:, 0])
        else:
            levels = torch.rand(len(points), 1, dtype=X.dtype, generator=generator).to(X.device)
        for j, (name, forecast) in enumerate(numbers.items()):
            part[name] = _at_levels(forecast, points, levels[:, j])
        parts.append(part | series)
    found = joined(parts)
    return whole.as_draws({name: found[name] for name in whole.dataset.outputs if name in found})
