"""The initial design: the user's starts, then points spread over the space."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from itertools import count, islice

import numpy as np
import torch
from torch import Tensor

from qfgp._base.errors import StudyFinished, warn
from qfgp._search.settings import Settings
from qfgp._search.totals import Totals
from qfgp._spaces.importance import states_at

_TRIES = 8  # points for each category, in search of one with a category that is still missing


class Design:
    """A fixed sequence of the simulator's inputs, drawn as far as it is needed."""

    def __init__(self, settings: Settings, seed: int) -> None:
        self._settings, environment = settings, settings.space.environment
        unit = np.full((len(settings.start), len(environment.names)), 0.5)
        # A search sees rare states more than their share. Other purposes take them as they come.
        self._states: Callable[[Tensor], Tensor] = environment.from_unit
        if not settings.searches:
            self._states = partial(states_at, environment)
            unit = np.random.default_rng(seed).random(unit.shape)
        states = self._states(torch.from_numpy(unit)).tolist() if settings.start else []
        self._starts = [(*x, *own) for x, own in zip(settings.start, states, strict=True)]
        self._points: list[Tensor] = []
        self._seed, self._warned = seed, False
        self._stream: Iterator[Tensor] | None = None

    def unrun_start(self, totals: Totals) -> Tensor | None:
        """The first of the user's starts that no trial has taken."""
        x = next((x for x in self._starts if x not in totals.points), None)
        return None if x is None else torch.tensor(x, dtype=torch.float64)

    def unused(self, totals: Totals) -> Tensor | None:
        """The first point that no trial has taken, if one is left."""
        if (start := self.unrun_start(totals)) is not None:
            return start
        inputs = self._settings.space.inputs
        j = max(range(len(inputs)), key=lambda j: len(inputs[j].codes))
        missing = set(inputs[j].codes).difference(x[j] for x in totals.points)
        if len(missing) >= self._settings.n_initial - totals.designed > 0:
            # The rest of the design goes to categories that no trial has.
            for point in islice(self.untaken(totals), _TRIES * len(inputs[j].codes)):
                if float(point[j]) in missing:
                    return point
        return next(self.untaken(totals), None)

    def untaken(self, totals: Totals) -> Iterator[Tensor]:
        """The points of the sequence that no trial has taken, in order."""
        space = self._settings.space
        d = len(space.names)
        for i in count(totals.passed):
            if i == len(self._points):
                if i == 0:
                    self._stream = space.design(self._seed, self._settings.options.design)
                if (point := next(self._stream or iter(()), None)) is None:
                    break
                setting = self._states(point[None, d:])[0]
                self._points.append(torch.cat([point[:d], setting]))
            if tuple(self._points[i].tolist()) not in totals.points:
                yield self._points[i]
            elif i == totals.passed:
                totals.passed += 1

    def next(self, totals: Totals) -> Tensor:
        """An unused point; or else the design goes round again, if that can tell more."""
        if (point := self.unused(totals)) is not None:
            return point
        space, d = self._settings.space, len(self._settings.space.names)
        wanted = 0 if space.named else min(self._settings.n_initial, space.size or math.inf)
        if not self._warned and len(self._points) * space.environment.size < wanted:
            self._warned = True
            remedy = (
                " If more are allowed, where= is too tight to sample: give linear limits as "
                "subject_to=, or list Candidates."
            )
            warn(
                f"Only {len(self._points)} allowed points were found for an initial design of "
                f"{self._settings.n_initial}, so some are run again."
                + (remedy if space.where else "")
            )
        environment = space.environment
        if len(self._points) * environment.size < 2 or not self._settings.method.replicates:
            raise StudyFinished("Every candidate has been run, or is running.")
        point = self._points[totals.count % len(self._points)]
        unit = np.random.default_rng([self._seed, totals.count]).random((1, len(point) - d))
        return torch.cat([point[:d], self._states(point.new_tensor(unit))[0]])
