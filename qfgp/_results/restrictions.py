"""What a study knows against an input, whatever is predicted there: limits, and failed calls."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from qfgp._search.failures import WORKS, Failures
from qfgp._search.fitting import points_of
from qfgp._spaces.domain import Domain
from qfgp._spaces.product import Product
from qfgp._spaces.refusals import Refusals
from qfgp._storage.causes import reason_of
from qfgp._storage.trial import Trial, is_allowed

_WHERE = "The study's where= test"


@dataclass(frozen=True, eq=False)
class Restrictions:
    """Points (m, d) leave out any environment. `record` is what `refusals.record_of` gave."""

    space: Domain
    trials: Sequence[Trial]
    failures: Failures
    record: str | None

    @cached_property
    def _refusals(self) -> Refusals | None:
        if isinstance(self.space, Product) and self.space.lost_where and self.record:
            return Refusals(self.space, self.record)
        return None

    def _points(self, trials: Sequence[Trial], like: Tensor) -> Tensor:
        return points_of(trials, len(self.space.names), like.device)

    def _at(self, x: Tensor) -> list[Trial]:
        """The trials at a point, as far as its printed digits tell."""
        X = self._points(self.trials, x)
        same = torch.isclose(X, x, rtol=5e-6, atol=0).all(1).tolist()
        return [trial for trial, own in zip(self.trials, same, strict=True) if own]

    def fails(self, X: Tensor) -> Tensor:
        """(m,) where a call is expected to fail, or has failed more often than it has worked."""
        found = self.failures.barrier(X) < 0
        for x in self._broken:
            found |= (X.new_tensor(x) == X).all(1)
        return found

    @cached_property
    def _broken(self) -> list[tuple[float, ...]]:
        balance: dict[tuple[float, ...], int] = {}
        for trial in self.trials:
            x = tuple(trial.x[: len(self.space.names)].tolist())
            balance[x] = balance.get(x, 0) + {"failed": 1, "complete": -1}.get(trial.state, 0)
        return [x for x, excess in balance.items() if excess > 0]

    def refuses(self, X: Tensor) -> Tensor:
        """(m,) the points that a `where` which is not at hand is thought to refuse."""
        if self._refusals is None:
            return torch.zeros_like(X[:, 0], dtype=torch.bool)
        return self._refusals.share(X) > 0.5

    def known(self, like: Tensor) -> Tensor | None:
        """(m, d) if `where` is not at hand, the only points that it is known to allow."""
        if not self.space.lost_where:
            return None
        X = self._points([one for one in self.trials if is_allowed(one)], like).unique(dim=0)
        return X[self.space.snap(X)[1]]

    def against(self, x: Tensor) -> list[str]:
        """A sentence for each reason not to choose the point x (d,)."""
        own = self._at(x)
        return [*self._limits(x, any(map(is_allowed, own))), *self._failures(x, own)]

    def doubts(self, x: Tensor) -> list[str]:
        """A sentence if calls may fail at the point x (d,), though they are not expected to."""
        if self._at(x) or self.fails(x[None]) or self.failures.scores(x[None]) >= WORKS:
            return []
        return ["Calls have failed at settings like this one, and may fail here too."]

    def _limits(self, x: Tensor, allowed: bool) -> Iterator[str]:
        space, X = self.space, x[None]
        rows = space.limits.broken(X)[0].nonzero()[:, 0].tolist()
        if rows:
            texts = dict.fromkeys(space.limits.sources[i] for i in rows)
            yield from (f"It breaks the limit {text}." for text in texts)
        elif not space.snap(X)[1]:
            moved = not torch.allclose(space.nearest(X), X)
            yield "It lies outside the study's space." if moved else f"{_WHERE} forbids it."
        elif space.lost_where and not allowed:
            if self._refusals is None:
                yield f"{_WHERE} is not in its file, and may forbid this setting."
            elif share := float(self._refusals.share(X)):
                how = (
                    "the settings round it"
                    if share == 1
                    else "settings near it, and perhaps this one"
                )
                yield f"{_WHERE} forbids {'it' if self._refusals.exact else how}."

    def _failures(self, x: Tensor, own: list[Trial]) -> Iterator[str]:
        if failed := [trial for trial in own if trial.state == "failed"]:
            ended = sum(trial.state != "pending" for trial in own)
            calls = "The one call" if ended == 1 else f"{len(failed):,} of the {ended:,} calls"
            yield f"{calls} at this setting failed: {reason_of(failed[-1])}"
        elif not any(trial.state == "complete" for trial in own) and self.fails(x[None]):
            failed = [trial for trial in self.trials if trial.state == "failed"]
            encoding = self.space.encoding().first(len(x)).to(x.device)
            nearest = failed[int(encoding.distance(x[None], self._points(failed, x)).argmin())]
            yield f"A call is likely to fail here. The nearest failure was: {reason_of(nearest)}"
