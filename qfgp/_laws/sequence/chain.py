"""The joint law of all of a run's series, as a chain of groups that each share their steps."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from qfgp._base.errors import InputError
from qfgp._base.progress import stage
from qfgp._draws.paths import Paths
from qfgp._laws.sequence.network import MEMBERS
from qfgp._laws.sequence.steps import Steps, fit_steps
from qfgp._tensors.resources import chunk_rows

MOST_STEPS = 10_000
_FEWEST_ROWS = 2000  # sampled together: a step takes hardly less time for fewer
Sampler = Callable[[Steps, Tensor], tuple[Tensor, Tensor]]  # as `Steps.sample`, from a context


class Group(NamedTuple):
    """Series whose runs have the same steps and lengths. Each is there without any run."""

    series: Mapping[str, Paths]
    law: Steps


class Sampled(NamedTuple):
    """Runs of one series: values (b, T), with what is assumed after each end, and lengths (b,)."""

    values: Tensor
    lengths: Tensor


@dataclass(frozen=True, eq=False)
class Chain:
    """Each group is given the context, and a summary of each group before it."""

    groups: Sequence[Group] = ()

    def through(self, names: Sequence[str]) -> "Chain":
        """The groups that are needed for these series."""
        needed = [i for i, one in enumerate(self.groups) if one.series.keys() & set(names)]
        return Chain(self.groups[: max(needed, default=-1) + 1])

    def rows_at_once(self, device: torch.device) -> int:
        width = sum(steps * count for steps, count in (one.law.shape for one in self.groups))
        rows = max(_FEWEST_ROWS, min(chunk_rows(device, 64), 8 * chunk_rows(device, width)))
        return rows - rows % MEMBERS

    def sample(
        self,
        context: Tensor,
        uniforms: Sequence[Tensor],
        summarise: bool = False,
        samplers: Sequence[Sampler | None] = (),
    ) -> tuple[dict[str, Sampled], Tensor]:
        """A run for each row of the context; and that context with the runs' summaries, if asked.

        Each group has `uniforms` of its own, and row i is sampled by member i modulo their number.
        A group may have one of the `samplers`, which then stands in for its law's own.
        """
        found = {}
        for group, uniform, sampler in zip_longest(self.groups, uniforms, samplers):
            values, lengths = by_members(group.law, context, uniform, sampler)
            ended = torch.arange(values.shape[1], device=values.device) >= lengths[:, None]
            for (name, own), y in zip(group.series.items(), values.unbind(2), strict=True):
                last = y.gather(1, (lengths[:, None] - 1).clamp(min=0))
                after = last.masked_fill((lengths[:, None] == 0) | (not own.holds), torch.nan)
                found[name] = Sampled(after.where(ended, y), lengths)
            if summarise or group is not self.groups[-1]:
                context = torch.cat([context, group.law.summary(values, lengths)], 1)
        return found, context

    def summarised(self, context: Tensor, series: Mapping[str, Paths]) -> Tensor:
        """The context, with the summaries of runs that were made."""
        for group in self.groups:
            runs = _tensors([series[name] for name in group.series], context.device)
            context = torch.cat([context, group.law.summary(*runs)], 1)
        return context


class Uniforms:
    """Random numbers for laws, each from its own stream, the same however they are divided up."""

    def __init__(self, laws: Sequence[Steps], seed: int) -> None:
        seeds = np.random.SeedSequence(seed).generate_state(len(laws)).tolist()
        self._laws, self._streams = laws, [torch.Generator().manual_seed(one) for one in seeds]

    def __call__(self, count: int, device: torch.device) -> list[Tensor]:
        return [
            torch.rand(count, *law.shape, 3, dtype=torch.float32, generator=own).to(device)
            for law, own in zip(self._laws, self._streams, strict=True)
        ]


def by_members(
    law: Steps, context: Tensor, uniform: Tensor, sampler: Sampler | None = None
) -> tuple[Tensor, Tensor]:
    """`law.sample` for any number of rows, of which the members take one each in turn."""
    count = len(context)
    order = (
        torch.arange(count + -count % MEMBERS, device=context.device).view(-1, MEMBERS).T.flatten()
    )
    rows, back = order.clamp(max=count - 1), order.argsort()[:count]
    values, lengths = (
        sampler(law, context[rows]) if sampler else law.sample(context[rows], uniform[rows])
    )
    return values[back], lengths[back]


def check_steps(name: str, paths: Paths) -> None:
    """Refuse a series whose whole runs cannot be emulated."""
    what = f"The series {name!r}" if name else "The series"
    if paths.width > MOST_STEPS:
        raise InputError(
            f"{what} has {paths.width:,} steps, and whole runs are emulated up to {MOST_STEPS:,}. "
            f"Record fewer, or ask for a derived number, such as max({name or 'output'})."
        )
    if (paths.lengths > 0).sum() < MEMBERS:
        raise InputError(
            f"{what} has {(paths.lengths > 0).sum()} runs; whole runs need at least {MEMBERS}."
        )


def fit_chain(
    context: Tensor, series: Mapping[str, Paths], folds: Tensor, bounds: tuple[float, float]
) -> Chain:
    """From each run's context, series and fold."""
    groups: list[Group] = []
    inputs = context.shape[1]
    for names in _alike(series):
        if groups:
            context = Chain(groups[-1:]).summarised(context, series)
        stage(f"fitting the steps of {', '.join(name or 'the series' for name in names)}")
        Y, lengths = _tensors([series[name] for name in names], context.device)
        kept = lengths >= 0
        law = fit_steps(context[kept], Y[kept], lengths[kept], folds[kept], inputs)
        ends = {key: getattr(law.rules, key).clamp(*bounds) for key in ("lower", "upper")}
        law = replace(law, rules=replace(law.rules, **ends))
        groups.append(Group({name: series[name][:0].copy() for name in names}, law))
    return Chain(groups)


def _alike(series: Mapping[str, Paths]) -> Iterator[list[str]]:
    groups: dict[tuple[bytes, bytes], list[str]] = {}
    for name, own in series.items():
        groups.setdefault((own.index.tobytes(), own.lengths.tobytes()), []).append(name)
    return iter(groups.values())


def _tensors(series: Sequence[Paths], device: torch.device) -> tuple[Tensor, Tensor]:
    values = np.stack([one.values for one in series], 2)
    return torch.from_numpy(values).to(device), torch.tensor(series[0].lengths, device=device)
