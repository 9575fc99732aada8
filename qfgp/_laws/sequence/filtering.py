"""Runs that continue an observed course, by a particle filter (Gordon, Salmond and Smith, 1993).

Each run has a few particles of its own, since its input is already a draw from the posterior. They
fill the steps that were not observed, and the true values behind a measurement error.
"""

import math
from dataclasses import fields
from typing import NamedTuple

import torch
from torch import Tensor

from qfgp._laws.sequence.history import History
from qfgp._laws.sequence.network import MEMBERS, Given, Rows
from qfgp._laws.sequence.steps import Moment, Steps

_PARTICLES = 16


class Course(NamedTuple):
    """Values (T, J), with NaN where none was observed, and the deviations of their errors."""

    seen: Tensor
    error: Tensor


def _log_chance(law: Steps, moment: Moment, j: int, value: Tensor) -> Tensor:
    """(b,) that of the cell in which each next value of series j lies."""
    rows, network = (
        moment.rows(j, value, torch.zeros_like(value, dtype=torch.bool)),
        law.networks[j],
    )
    rows = Rows(*network.standardised(Given(*rows[:2])), *rows[2:])
    found = network.log_likelihood(Rows(*(own.unflatten(0, (MEMBERS, -1)) for own in rows)))
    return found.flatten().double().nan_to_num(-1e6).clamp(min=-1e6)


def _observed(
    law: Steps, moment: Moment, j: int, seen: Tensor, error: Tensor, noise: Tensor
) -> tuple[Tensor, Tensor]:
    """Values at an observed step, and their log weights.

    Under an error, every other particle keeps the value that the law gave it, and the rest start
    from the observation. So either may be the narrower (Veach and Guibas, 1995).
    """
    if not error:
        return (value := seen.expand(len(noise))), _log_chance(law, moment, j, value)
    near = law.rules.settle(j, seen + error * noise).clamp(law.rules.lower[j], law.rules.upper[j])
    value = near.where(torch.arange(len(noise), device=noise.device) % 2 == 0, moment.now[:, j])
    of_law = _log_chance(law, moment, j, value)
    of_error = (law.rules.cell[j] / error).log() - ((value - seen) / error).square() / 2
    of_error = of_error - math.log(2 * math.pi) / 2
    return value, of_law + of_error - of_law.logaddexp(of_error.clamp(max=0))


def continued(
    law: Steps, context: Tensor, course: Course, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """As `Steps.sample`, for runs that took this course."""
    (T, J), b, device = law.shape, len(context), context.device
    known = (~course.seen.isnan()).tolist()
    last = max(t for t in range(T) if any(known[t]))
    exact = all(map(all, known[: last + 1])) and not course.error.any()
    each = 1 if exact else _PARTICLES
    context, firsts = context.repeat_interleave(each, 0), each * torch.arange(b, device=device)
    history, values = History.start(law.profile, b * each), course.seen.new_empty(T, b * each, J)
    lengths, going = firsts.new_full((b,), last + 1), firsts.new_ones(b, dtype=torch.bool)
    for t in range(T):
        moment, n = Moment(law, context, history, t), len(context)
        logs = values.new_zeros(n)
        for j in range(J):
            ends = moment.draw(j, torch.rand(n, 3, generator=generator).to(device))
            going = going & ~ends if t > last else going
            if known[t][j]:
                noise = torch.randn(n, dtype=logs.dtype, generator=generator).to(device)
                pair = course.seen[t, j], course.error[t, j]
                moment.now[:, j], gain = _observed(law, moment, j, *pair, noise)
                logs = logs + gain
        values[t], lengths = moment.now, lengths + (going & (t > last))
        history = history.after(law.profile, t, moment.now)
        if not exact and any(known[t]):
            count = 1 if t == last else each
            uniform = torch.rand(b, count, each, dtype=logs.dtype, generator=generator).to(device)
            chosen = (logs.view(b, 1, each) - (-uniform.log()).log()).argmax(2)  # Gumbel's maximum
            rows = (firsts[:, None] + chosen).flatten()
            history = History(*(getattr(history, own.name)[:, rows] for own in fields(history)))
            values, context = values[:, rows], context[rows]
    return values.transpose(0, 1), lengths
