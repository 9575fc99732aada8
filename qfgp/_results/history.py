"""A study's trials, as a sequence and as a table."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from qfgp._search.settings import Settings
from qfgp._spaces.inputs import Input
from qfgp._storage.trial import Trial

if TYPE_CHECKING:
    import pandas as pd


def _column(one: Input, x: np.ndarray) -> Any:
    if one.labels:
        import pandas as pd

        values = [one.value(code) for code in x.tolist()]
        return pd.Series(values, dtype=object if None in one.labels else None)
    return x.astype(np.int64) if one.whole and (x == x.round()).all() else x


def input_columns(inputs: Sequence[Input], X: np.ndarray) -> dict[str, Any]:
    """Points (m, d) as the columns of a data frame, with categories by their labels."""
    return {one.name: _column(one, x) for one, x in zip(inputs, X.T, strict=True)}


class History(Sequence[Trial]):
    """Every trial of a study, in order."""

    def __init__(self, settings: Settings, trials: Sequence[Trial]) -> None:
        self._settings, self._trials = settings, tuple(trials)

    def __len__(self) -> int:
        return len(self._trials)

    def __getitem__(self, index: Any) -> Any:
        return self._trials[index]

    def to_frame(self) -> "pd.DataFrame":
        """One row per trial: its inputs, its call, its state, and each objective on its draws.

        The inputs keep their names; a column that would clash with one gets "trial_" before it.

        Returns:
            A pandas data frame.

        Examples:
            >>> import qfgp
            >>> from qfgp.simulators import bimodal
            >>> space = qfgp.Box(bimodal.inputs)
            >>> result = qfgp.optimize(bimodal, space, qfgp.Mean(), n_iterations=0)
            >>> result.history.to_frame().columns.tolist()
            ['id', 'x', 'n', 'seed', 'kind', 'state', 'mean', 'reason']
        """
        import pandas as pd

        settings, trials = self._settings, self._trials
        X = np.array([trial.x for trial in trials]).reshape(-1, len(settings.names))
        inputs = input_columns(settings.inputs, X)
        others: dict[str, Any] = {
            name: [getattr(trial, name) for trial in trials]
            for name in ("id", "n", "seed", "kind", "state")
        }
        others["seed"] = pd.array(others["seed"], dtype="Int64")
        if settings.options.max_lost:
            others["lost"] = [trial.lost for trial in trials]
        for j, objective in enumerate(settings.summarised):
            others[objective.label] = [t.values[j] if t.values else np.nan for t in trials]
        others["reason"] = [trial.reason for trial in trials]
        first, *rest = (
            ("trial_" * (key in inputs) + key, column) for key, column in others.items()
        )
        return pd.DataFrame(dict([first, *inputs.items(), *rest]))

    def __repr__(self) -> str:
        states = [trial.state for trial in self._trials]
        counts = [f"{states.count(state)} {state}" for state in dict.fromkeys(states)]
        return f"History({', '.join(counts) or 'no trials'})"

    def _repr_html_(self) -> str:
        return self.to_frame().to_html(max_rows=12, index=False)


def settings_in(history: History) -> Settings:
    """Those of its study."""
    return history._settings
