"""A study's runs, pooled by input, with a label for the random numbers of each."""

import math
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import stdtrit

from qfgp._confirmation.estimate import Estimate, Sample, estimate
from qfgp._draws.calls import Draws, formula_of, output_named, values_of
from qfgp._draws.each import thinned
from qfgp._draws.paths import Paths, Values, together
from qfgp._goals.objectives import Objective
from qfgp._storage.trial import Trial, outputs_in, series_in, width_of

Key = tuple[float, ...]  # an input
_MOST_HELD = 2**22  # draws in all, beyond those of the inputs that are held whole
_FEWEST_REPEATS = 8  # repeated runs, all alike, that show an output not to be random
_COINCIDENCE = 1e-9  # two calls' chance of having the same draws, below which they are one
_PREDICTION = 0.995  # the level of the normal prediction bound among a sample's extremes


@dataclass(frozen=True, eq=False)
class Pool:
    """One output at one input. `known` keeps what is worked out from these runs alone."""

    values: np.ndarray
    keys: np.ndarray
    least: float
    median: float
    most: float
    known: dict[object, Any] = field(default_factory=dict)


def _repeats(draws: Draws, earlier: Draws) -> bool:
    """Whether two calls begin with the same draws, and with too varied ones for that to be luck."""
    surprise = 0.0
    for name in draws.keys() & earlier.keys():
        ours, theirs = draws[name][: len(earlier[name])], earlier[name][: len(draws[name])]
        if isinstance(ours, Paths) or isinstance(theirs, Paths):
            continue
        if not np.array_equal(ours, theirs, equal_nan=True):
            return False
        counts = np.unique(ours, return_counts=True)[1]
        surprise = max(surprise, -float(counts @ np.log(counts / len(ours))))
    return surprise > -np.log(_COINCIDENCE)


class Runs:
    """Takes in a study's trials as they finish; `load` gives a trial's draws by its id.

    It holds their single numbers, and the outputs that are `asked` about, which may be derived.
    """

    def __init__(self, load: Callable[[int], Draws], asked: Sequence[str | None] = ()) -> None:
        self._load, self._asked = load, asked
        self._series: dict[int, Draws] = {}  # the first runs of each call, once `detached`
        self.calls: dict[Key, list[Trial]] = {}  # the complete ones, without any that `repeated`
        self.failures: Counter[Key] = Counter()
        self.repeated: dict[int, bool] = {}  # trials with old draws, and whether their seed was new
        self._draws: dict[int, Draws] = {}
        self._alike: dict[tuple[int, int, int], bool] = {}  # by two calls' ids, and the draws held
        self._pools: dict[tuple[int, ...], dict[str, Pool | None]] = {}
        self._tables: dict[str, np.ndarray] = {}
        self._estimates: dict[tuple[Key, Objective], Estimate | None] = {}

    def after(self, trials: Sequence[Trial], whole: Collection[Key] = ()) -> "Runs":
        """The runs of these trials. Of very many, only the inputs in `whole` keep every one."""
        new, done = (
            Runs(self._load, self._asked),
            [trial for trial in trials if trial.state == "complete"],
        )
        new._alike = self._alike
        new.failures.update(tuple(t.x.tolist()) for t in trials if t.state == "failed")
        most = _MOST_HELD
        if sum(trial.n * len(outputs_in(trial)) for trial in done) > _MOST_HELD:
            most = _MOST_HELD >> sum(len(outputs_in(trial)) for trial in done).bit_length() or 1
        for trial in done:
            key = tuple(trial.x.tolist())
            count, draws = (
                min(trial.n, trial.n if key in whole else most),
                self._draws.get(trial.id),
            )
            if draws is None or any(len(own) != count for own in draws.values()):
                draws = {name: own[:count].copy() for name, own in self._numbers(trial.id).items()}
            earlier = new.calls.setdefault(key, [])
            new._draws[trial.id] = draws
            pair = (trial.id, earlier[0].id, count) if earlier else None
            if pair and pair not in new._alike:
                new._alike[pair] = _repeats(draws, new._draws[earlier[0].id])
            if pair and new._alike[pair]:
                seeds = {trial.seed, earlier[0].seed}
                new.repeated[trial.id] = len(seeds - {None}) == 2
            else:
                earlier.append(trial)
        for ids in new.groups:
            if ids in self._pools and all(new._draws[i] is self._draws[i] for i in ids):
                new._pools[ids] = self._pools[ids]
        return new

    def _numbers(self, id: int) -> Draws:
        draws = self._load(id)
        derived = {k: values_of(k, draws) for k in self._asked if k and k not in draws}
        return {k: own for k, own in draws.items() if not isinstance(own, Paths)} | derived

    def detached(self, whole: Collection[Key] = ()) -> "Runs":
        """These runs with their series, now without any hold on their storage.

        Of very many series, only the inputs that begin as one in `whole` does keep every run.
        """
        calls = [trial for own in self.calls.values() for trial in own if series_in(trial)]
        share = _MOST_HELD / max(sum(trial.n * width_of(trial) for trial in calls), 1)
        for trial in calls:
            kept = any(tuple(trial.x[: len(x)].tolist()) == x for x in whole)
            count = trial.n if kept else math.ceil(share * trial.n)
            self._series[trial.id] = {k: v[:count].copy() for k, v in self._load(trial.id).items()}
        self._load = self._draws.__getitem__
        return self

    @cached_property
    def groups(self) -> list[tuple[int, ...]]:
        """For each input, the ids of its calls."""
        return [tuple(trial.id for trial in own) for own in self.calls.values()]

    @cached_property
    def design(self) -> list[Key]:
        """The inputs that the search did not choose, which stand for the whole space."""
        kinds = ("search", "confirm")
        return [x for x, own in self.calls.items() if own[0].kind not in kinds]

    @cached_property
    def outputs(self) -> list[str]:
        calls = sorted((trial for own in self.calls.values() for trial in own), key=lambda t: t.id)
        return list(dict.fromkeys(name for trial in calls for name in outputs_in(trial)))

    def values_in(self, trial: Trial, name: str) -> Values | None:
        """An output of one call, as `values_of` has it; None if the call did not give it."""
        if isinstance(own := self._draws[trial.id].get(name), np.ndarray | Paths):
            return own
        draws = self._series.get(trial.id, self._draws[trial.id])
        return values_of(name, draws) if formula_of(name, draws) else None

    def count(self, x: Key) -> int:
        """The number of runs at an input."""
        return sum(trial.n - trial.lost for trial in self.calls.get(x, ()))

    def name_of(self, of: str | None) -> str:
        """The name of the output that an objective's `of` means."""
        return output_named(of, self.outputs, "the simulator")

    @cached_property
    def ignores_seed(self) -> bool:
        """Whether a call with a new seed gave an earlier call's draws."""
        return any(self.repeated.values())

    def pool(self, x: Key, name: str) -> Pool | None:
        """The runs of the output with this name; None if the input has none."""
        calls = self.calls.get(x, ())
        known = self._pools.setdefault(tuple(trial.id for trial in calls), {})
        if name not in known:
            parts = {t: own for t in calls if (own := self.values_in(t, name)) is not None}
            streams = {t: -1 - t.id if t.seed is None else t.seed for t in parts}
            keys = [streams[t] * 2**32 + np.arange(len(own)) for t, own in parts.items()]
            y, labels = together(list(parts.values())), np.concatenate([np.arange(0), *keys])
            if isinstance(y, Paths):  # whose entries are paired with no others
                y = thinned(y)
                labels = (-1 - min((trial.id for trial in calls), default=0)) * 2**32 + np.arange(
                    len(y)
                )
            y, labels = y[np.isfinite(y)], labels[np.isfinite(y)]
            known[name] = Pool(y, labels, y.min(), np.median(y), y.max()) if len(y) else None
        return known[name]

    def ranges(self, of: str | None) -> np.ndarray:
        """(m, 4) each input's least, median and greatest run, and their number; NaN for none."""
        if (name := self.name_of(of)) not in self._tables:
            pools = (self.pool(x, name) for x in self.calls)
            rows = [
                (p.least, p.median, p.most, len(p.values)) if p else [np.nan] * 4 for p in pools
            ]
            self._tables[name] = np.array(rows, dtype=float).reshape(-1, 4)
        return self._tables[name]

    def is_random(self, of: str | None) -> bool:
        """False if the output depends on the input, and many repeated runs show on nothing else."""
        least, _, most, counts = self.ranges(of).T
        steady = not (most > least).any() and np.nansum(counts - 1) >= _FEWEST_REPEATS
        return not (steady and np.nanmax(most) > np.nanmin(least))

    def is_flat(self, of: str | None) -> bool:
        """Whether every input gave the same least, median, greatest and mean value."""
        table = self.ranges(of)[:, :3]
        if not (table == table[0]).all():
            return False
        means = [pool.values.mean() for x in self.calls if (pool := self.pool(x, self.name_of(of)))]
        return bool(np.ptp(means) <= 1e-12 * np.abs(table[0]).max())

    def can_repeat(self, outputs: Iterable[str | None]) -> bool:
        """Whether running an input again can tell more of these outputs."""
        return not self.ignores_seed and any(map(self.is_random, outputs))

    def _extremes(self, pool: Pool, of: str | None) -> tuple[float, float]:
        """What a further run could give, though none of this input's did.

        A sample that missed a rare loss has no sign of it. So the extremes are those of all inputs
        whose median lies within this one's range. For few runs they are no nearer than a normal
        prediction bound. They never go beyond what any run of the study gave.
        """
        least, median, most, _ = self.ranges(of).T
        alike, n = (pool.least <= median) & (median <= pool.most), len(pool.values)
        reach = np.inf
        if n > 1:
            reach = stdtrit(n - 1, _PREDICTION) * pool.values.std(ddof=1) * (1 + 1 / n) ** 0.5
        low = max(min(least[alike].min(), pool.median - reach), np.nanmin(least))
        return float(low), float(min(max(most[alike].max(), pool.median + reach), np.nanmax(most)))

    def estimate(self, x: Key, objective: Objective) -> Estimate | None:
        """The objective on the runs at an input; None if it has none."""
        if (x, objective) not in self._estimates:
            pool = self.pool(x, self.name_of(objective.of))
            self._estimates[x, objective] = self._estimate(x, objective, pool) if pool else None
        return self._estimates[x, objective]

    def _estimate(self, x: Key, objective: Objective, pool: Pool) -> Estimate | None:
        extremes, exact = self._extremes(pool, objective.of), not self.is_random(objective.of)
        return estimate(objective, Sample(pool.values, pool.keys, extremes, exact))
