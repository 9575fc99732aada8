"""The inputs that might yet beat the answer, from the whole space."""

from collections.abc import Sequence

from qfgp._confirmation.runs import Key
from qfgp._results.figures import Figures, chances_better

_RUNNERS_UP = 4
_NEAR = 0.02  # in the encoding's distance: a continuous rival this near is the same choice


def runners_up(
    figures: Figures, finalists: Sequence[Key], others: Sequence[Key], listed: bool
) -> dict[Key, float]:
    """Feasible rivals, each with its chance of being better than the answer, the likeliest first.

    They are the other finalists in their order, and then those that the emulator favours. In a
    space that is not `listed`, they keep a little apart.
    """
    inputs = list(dict.fromkeys([figures.answer, *finalists, *others]))
    (objective, sign, *_), X = figures.goal.terms[0], figures.tensor(inputs)
    found = figures.predict(inputs, objective)
    chances, distance = (
        chances_better(found, sign),
        figures.laws.encoding.first(X.shape[1]).distance(X, X).cpu(),
    )
    ranks = [
        (0, i, 0.0) if x in finalists else (1, -chances[i], -sign * found.values[i])
        for i, x in enumerate(inputs)
    ]
    rows, kept = [0], {}
    for i in sorted(range(1, len(inputs)), key=ranks.__getitem__):
        apart = distance[i, rows].min() > (0 if listed else _NEAR)
        if len(rows) <= _RUNNERS_UP and apart and figures.feasible(inputs[i])[0]:
            measured = figures.chance_better(inputs[i])
            kept[inputs[i]] = chances[i] if measured is None else measured
            rows.append(i)
    return dict(sorted(kept.items(), key=lambda item: -item[1]))
