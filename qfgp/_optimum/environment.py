"""The search under an environment: each call has a plan and a state of the environment.

QFEI chooses the plan, and the state is the one that tells most of the goal there, which is where
its tails are made. The closing calls draw their states from the law instead, with weights.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from qfgp._acquisition.joint import JointQFEI, JointUtility
from qfgp._acquisition.maximise import maximise
from qfgp._base.errors import StudyFinished
from qfgp._confirmation.runs import Key
from qfgp._laws.integration import Importance
from qfgp._optimum.gradient import Suggestion
from qfgp._optimum.position import Position, confirming_noise
from qfgp._optimum.surrogate import LEADERS, Surrogate, loss_of
from qfgp._search.budget import FEWEST_STRATA, ROUND
from qfgp._search.purpose import FRESH, SAME, Call, Decision, Planned
from qfgp._storage.trial import Stratum
from qfgp._tensors.arrays import group_rows

_STEPS = 3  # the fewest steps that the calls left are shared among


def suggest_batch(surrogate: Surrogate, call: Call) -> Suggestion:
    """A cycle of calls, each as if those before it had come out as predicted."""
    acquisition = JointQFEI(surrogate.outputs, surrogate.settings.goal)
    best = surrogate.lead(acquisition, call)
    shortlist = surrogate.maximise(acquisition, LEADERS, best, call.seed, rough=True)
    gain = math.inf if acquisition.front is None else float(shortlist.scores[0].exp())
    X = group_rows(torch.cat([shortlist.X, shortlist.peaks]))[0]
    X, chosen = X[surrogate.penalty()(X) > -torch.inf], list[Tensor]()
    for _ in range(int(min(surrogate.settings.block, max(call.room / _STEPS, 1)))):
        if chosen:
            counts = X.new_full((1,), call.n)
            acquisition.outputs = acquisition.outputs.expecting(chosen[-1][None], counts)
        ranked = X[(acquisition(X[:, None]) + surrogate.penalty()(X)).argsort(descending=True)]
        found = (_most_telling(surrogate, acquisition, x, call.n, chosen) for x in ranked)
        if (run := next((one for one in found if one is not None), None)) is None:
            break
        chosen.append(run)
    if not chosen:
        raise StudyFinished("The best candidates have been run, or are running, in every setting.")
    calls = [Planned(one.tolist(), call.n) for one in chosen]
    return Suggestion(Decision.of(calls), gain, best.tolist())


def _most_telling(
    surrogate: Surrogate, acquisition: JointQFEI, x: Tensor, n: int, taken: Sequence[Tensor]
) -> Tensor | None:
    """The plan x in the scenario that removes most of the goal's variance, if one is free."""
    runs = surrogate.outputs.environment.runs(x)
    worth = acquisition.outputs.information(x, acquisition.terms, n).clamp(min=1e-300).log()
    worth = worth + surrogate.penalty(whole=True)(runs)
    for one in taken:
        worth = worth.masked_fill((runs == one).all(1), -torch.inf)
    return runs[worth.argmax()] if worth.max() > -torch.inf else None


def predicted_best(position: Position, leader: Key, to_come: int, seed: int) -> Key | None:
    """The plan of most expected utility, with room for so many runs to confirm its constraints."""
    surrogate, goal, X = position.whole, position.settings.goal, position.tensor([leader])
    if surrogate.space.lost_where:
        return None
    loss = loss_of(position.evidence.runs, goal.objectives[0], goal.terms[0].sign)
    noise = confirming_noise(surrogate, X, to_come)[0]
    utility = JointUtility(surrogate.outputs, goal, X, loss, noise)
    found = maximise(surrogate.space, utility, 1, position.failures.barrier, X, seed, rough=True).X
    return tuple(found[0].tolist()) if len(found) else None


def rounds(call: Call) -> int:
    """The rounds among which the closing calls that are left are shared."""
    return 1 if call.inputs else max(round(call.closing / ROUND), 1)


def sampled(position: Position, plans: Sequence[Key], call: Call) -> Decision:
    """Calls at all these plans in the same states, which are a stratified sample.

    Too few calls to be a sample still tell the emulator something, and so have no weights.
    """
    settings, X = position.settings, position.tensor(plans)
    count = max(call.closing // (rounds(call) * len(plans)), 1)
    outputs, sample = position.whole.outputs, len(position.evidence.trials)
    importance = Importance(outputs, settings.space.environment, X, settings.goal.terms)
    found = importance.sample(max(count, FEWEST_STRATA), call.seed)
    assert found.pooled is not None
    nodes, mass, pooled = (one.tolist() for one in (found.nodes, found.mass, found.pooled))
    calls = [
        Planned(
            [*x, *nodes[i]],
            call.n,
            SAME if j and settings.pairs else FRESH,
            Stratum(sample, i, count, mass[i], pooled[i]) if count >= FEWEST_STRATA else None,
        )
        for i in np.random.default_rng(call.seed).permutation(len(nodes)).tolist()
        for j, x in enumerate(plans)
    ]
    return Decision.of(calls[: min(count * len(plans), call.closing)])
