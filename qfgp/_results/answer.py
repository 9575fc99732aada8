"""From the final emulator to a study's answer."""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace

import torch
from torch import Tensor

from qfgp._acquisition.joint import pareto_mask
from qfgp._acquisition.maximise import is_exhaustive
from qfgp._arrays import group_rows
from qfgp._errors import InputError
from qfgp._laws.outputs import Outputs
from qfgp._objectives import Probability, Term
from qfgp._results.doubts import doubts
from qfgp._results.estimate import estimate, judged
from qfgp._results.history import History
from qfgp._results.result import Choice, Result
from qfgp._results.rivals import chances_better, promising, rivals
from qfgp._results.views import Views
from qfgp._search.planner import Findings
from qfgp._search.settings import Settings
from qfgp._spaces.environment import NO_ENVIRONMENT
from qfgp._spaces.inputs import params_of
from qfgp._storage.trial import Trial

_SURELY = 0.9


def answer(
    settings: Settings,
    findings: Findings,
    trials: Sequence[Trial],
    stopped: str | None,
    kept: list[list[float]] | None,
) -> Result:
    """Rank the inputs that have been run by their merit, the feasible ones first.

    `kept` are the promising points of an answer that had the same trials, and knew `where`.
    """
    space, goal, views = settings.space, settings.goal, Views.of(findings)
    outputs = views.near
    run = group_rows(views.whole.main.X[:, : len(space.names)])[0]
    inside = space._snap(run)[1]
    if space._lost_where:  # a point is known to be allowed if the test passed it when it was there
        allowed = {tuple(t.x[: run.shape[1]].tolist()) for t in trials if t._allowed}
        inside &= torch.tensor([tuple(x) in allowed for x in run.tolist()], device=run.device)
    X = run[inside]
    if not len(X):
        raise InputError(
            "None of the inputs run so far lies in the space. Run more trials first"
            + (", or give Study.open the space's where=." if space._lost_where else ".")
        )
    all_run = len(X) == space.size and not space._environment.names
    X = X[views.holds(X)]
    mean, variance = judged(outputs, X, goal.terms)
    chance = goal.log_feasible(mean, variance)
    rows, count = goal.feasible(mean).nonzero()[:, 0], len(goal.objectives)
    feasible, first = bool(len(rows)), 0
    if not feasible:
        margins = mean[:, count:]
        missed = margins.clamp(max=0) / margins.std(0, correction=0).clamp(min=1e-300)
        rows = missed.sum(1).argmax()[None]
    elif count == 1:
        merit = goal.merit(mean, variance, goal.floor(mean))
        rows = rows[_ranking(outputs, settings, X[rows], merit[rows])]
        rows = rows[_confirmed_first(outputs, settings, X[rows], findings.finalists)]
    else:
        rows = rows[pareto_mask(mean[rows, :count])]
        rows = rows[mean[rows, 0].argsort(descending=True, stable=True)]
        first = _most_balanced(mean[rows, :count])

    if _beaten_elsewhere(settings, views, run[inside], X[rows[0]] if feasible else None):
        return answer(settings, replace(findings, local=None, part=space), trials, stopped, kept)
    X, gain, sure = X[rows], None, float(chance[rows[first]].exp())
    unrun = None
    if count == 1 and feasible:
        if not space._lost_where:
            unrun = promising(settings, findings, X)
        elif kept is not None:
            unrun = X.new_tensor(kept).view(-1, X.shape[1])
        found, gain = rivals(settings, views, run[inside], X, unrun)
        choices = [Choice(one.x.cpu().numpy(), *one[1:]) for one in found]
    else:
        each = [estimate(outputs.forecast(one.of), one, X) for one in goal.objectives]
        values = zip(*(one.values for one in each), strict=True)
        intervals = zip(*(one.intervals for one in each), strict=True)
        choices = [
            Choice(x, *((value, interval) if count > 1 else (value[0], interval[0])))
            for x, value, interval in zip(X.cpu().numpy(), values, intervals, strict=True)
        ]
    choices = [replace(one, params=params_of(space._inputs, one.x)) for one in choices]
    return Result(
        x=choices[first].x,
        value=choices[first].value,
        interval=choices[first].interval,
        history=History(settings, trials),
        emulator=copy(findings.emulator)._adopt(views.laws.mixing(NO_ENVIRONMENT)),
        feasible=feasible,
        chance_feasible=sure,
        exhaustive=is_exhaustive(space, settings.linear),
        stopped=stopped,
        pareto=tuple(choices) if count > 1 and feasible else (),
        runners_up=tuple(choices[1:]) if count == 1 else (),
        possible_gain=gain,
        cautions=doubts(settings, views, X[first], feasible, sure, all_run),
        _settings=settings,
        _views=views,
        _unrun=None if unrun is None else unrun.tolist(),
        _outside=int((~inside).sum()),
    )


def _ranking(outputs: Outputs, settings: Settings, X: Tensor, signed: Tensor) -> Tensor:
    """Rows from best to worst. Probabilities that round to the same are ranked by their margin."""
    order = torch.arange(len(X), device=X.device)
    objective, sign, *_ = settings.goal.terms[0]
    if isinstance(objective, Probability):
        level, thinning = objective._quantile(0.01 if sign < 0 else 0.99)
        order = outputs.moments(X, [Term(level, -sign * thinning)])[0][:, 0].argsort(
            descending=True
        )
    return order[signed[order].argsort(descending=True, stable=True)]


def _beaten_elsewhere(settings: Settings, views: Views, run: Tensor, x: Tensor | None) -> bool:
    """Whether a feasible input outside the local emulator's part is surely better than its best."""
    goal, far = settings.goal, run[~views.holds(run)]
    if not len(far):
        return False
    mean = judged(views.whole, far, goal.terms)[0]
    if not (feasible := goal.feasible(mean)).any() or x is None:
        return bool(feasible.any())
    (objective, sign, *_), other = goal.terms[0], far[feasible][mean[feasible, 0].argmax()]
    ours = estimate(views.near.forecast(objective.of), objective, x[None]).values[0]
    theirs = estimate(views.whole.forecast(objective.of), objective, other[None]).intervals[0]
    return min(sign * end for end in theirs) > sign * ours


def _confirmed_first(
    outputs: Outputs, settings: Settings, ranked: Tensor, finalists: list[list[float]]
) -> list[int]:
    """The inputs' order, with the best finalist first unless the best input surely beats it."""
    order, term = list(range(len(ranked))), settings.goal.terms[0]
    row = next((i for i, x in enumerate(ranked.tolist()) if x in finalists), 0)
    if row:
        pair = ranked[[row, 0]]
        found = estimate(outputs.forecast(term.objective.of), term.objective, pair)
        chance = settings.goal.log_feasible(*judged(outputs, pair, settings.goal.terms)).exp()
        if chances_better(found, term.sign)[1] < _SURELY and chance[0] >= chance[1].clamp(
            max=_SURELY
        ):
            order.insert(0, order.pop(row))
    return order


def _most_balanced(front: Tensor) -> int:
    """The row nearest to the ideal point, with each objective scaled by its range on the front."""
    shortfall = front.amax(0) - front
    return int((shortfall / shortfall.amax(0).clamp(min=1e-300)).norm(dim=1).argmin())
