"""Under an environment, the runs that measure each plan: each value of the inputs one can choose.

Only calls whose environment was drawn from its law count. The search's other calls went wherever
they told the emulator most, so they have no weight.
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from qfgp._base.errors import OutputError
from qfgp._confirmation.estimate import Estimate, Sample, estimate
from qfgp._confirmation.runs import Key, Pool, Runs
from qfgp._confirmation.stratified import Survey, stratified
from qfgp._draws.paths import Paths, Values
from qfgp._goals.objectives import Objective
from qfgp._storage.trial import Stratum, Trial, stratum_of

Calls = list[tuple[Stratum, Trial]]


class Plans(Runs):
    """The `runs` of these trials by their first `width` inputs.

    A sample counts once all its calls are issued and most have ended. They are issued in a random
    order, so a neighbour can stand in for one that is still out.
    """

    def __init__(self, runs: Runs, trials: Sequence[Trial], width: int) -> None:
        super().__init__(runs._draws.__getitem__)
        self._all, self._draws, self.repeated = runs, runs._draws, runs.repeated
        self._width = width
        self._settled: dict[str, dict[Key, np.ndarray] | None] = {}
        samples: dict[tuple[Key, int], Calls] = defaultdict(list)
        for trial in trials:
            x = tuple(trial.x[:width].tolist())
            self.failures[x] += trial.state == "failed"
            if stratum := stratum_of(trial):
                samples[x, stratum.sample].append((stratum, trial))
        self.failures = +self.failures
        self._samples: dict[Key, list[Calls]] = defaultdict(list)
        for (x, _), own in samples.items():
            done = [trial for _, trial in own if trial.state == "complete"]
            ended = sum(trial.state != "pending" for _, trial in own)
            if done and len(own) == own[0][0].strata < 2 * ended:
                self._samples[x].append(sorted(own, key=lambda call: call[0].place))
                self.calls.setdefault(x, []).extend(done)

    @cached_property
    def design(self) -> list[Key]:
        return list(dict.fromkeys(x[: self._width] for x in self._all.design))

    def failed_share(self, x: Key) -> float:
        """The probability of the environments in which the plan's calls failed."""
        samples = self._samples.get(x, ())
        failed = (one.mass for own in samples for one, trial in own if trial.state == "failed")
        return sum(failed) / max(len(samples), 1)

    def is_flat(self, of: str | None) -> bool:
        return self._all.is_flat(of)

    def _of_all_calls(self, of: str | None) -> dict[Key, np.ndarray] | None:
        """Each plan's runs, if a sample has shown the output to depend on the plan alone."""
        if (name := self.name_of(of)) not in self._settled:
            parts: dict[Key, list[np.ndarray]] = defaultdict(list)
            for x, calls in self._all.calls.items() if self.calls else ():
                parts[x[: self._width]] += [self._finite(trial, name) for trial in calls]
            found = {x: y for x, own in parts.items() if len(y := np.concatenate(own))}
            steady = all(y.min() == y.max() for y in found.values())
            differs = len({y[0] for y in found.values()}) > 1
            self._settled[name] = found if steady and differs else None
        return self._settled[name]

    def is_random(self, of: str | None) -> bool:
        """False if the output depends neither on the environment nor on the seed."""
        return self._of_all_calls(of) is None

    def estimate(self, x: Key, objective: Objective) -> Estimate | None:
        if (values := (self._of_all_calls(objective.of) or {}).get(x)) is None:
            return super().estimate(x, objective)
        sample = Sample(values, np.arange(len(values)), (values[0], values[0]), exact=True)
        return estimate(objective, sample)

    @cached_property
    def outputs(self) -> list[str]:
        return self._all.outputs

    def _estimate(self, x: Key, objective: Objective, pool: Pool) -> Estimate | None:
        if "survey" not in pool.known:
            pool.known["survey"] = self._survey(x, objective.of, pool)
        return stratified(objective, pool.known["survey"])

    def _survey(self, x: Key, of: str | None, pool: Pool) -> Survey:
        name, values, columns = self.name_of(of), [], []
        for own in self._samples[x]:
            draws = [self._finite(trial, name) for _, trial in own]
            sample, place, _, mass, pooled = np.array([stratum for stratum, _ in own]).T
            if not len(used := np.flatnonzero([len(one) for one in draws])):
                continue
            nearest = np.abs(place[:, None] - used).argmin(1)
            failed = [
                not len(y) and t.state != "pending" for y, (_, t) in zip(draws, own, strict=True)
            ]
            shares = (np.bincount(nearest, mass), pooled[used], np.bincount(nearest, mass * failed))
            count = sum(trial.n for _, trial in own)
            columns.append([sample[used], place[used], *(count * one for one in shares)])
            values += [draws[i] for i in used]
        sample, place, mass, pooled, failed_mass = np.hstack(columns)
        return Survey(
            np.concatenate(values),
            (sample * 2**32 + place).astype(np.int64),
            self._extremes(pool, of),
            call=np.repeat(np.arange(len(values)), [len(one) for one in values]),
            sample=sample,
            mass=mass / mass.sum(),
            pooled=pooled / mass.sum(),
            failed=failed_mass / mass.sum(),
        )

    def _finite(self, trial: Trial, name: str) -> np.ndarray:
        if trial.state != "complete" or (draws := self._all.values_in(trial, name)) is None:
            return np.zeros(0)
        if isinstance(draws, Paths):
            raise each_under_environment(name)
        return draws[np.isfinite(draws)]

    def values_in(self, trial: Trial, name: str) -> Values | None:
        return self._all.values_in(trial, name)


def each_under_environment(name: str) -> OutputError:
    return OutputError(
        f"{name!r} cannot be taken under an environment, whose states would each need the weight "
        "of their lists' lengths. Use a number for each run, as in quantile(waits, 0.95), or draw "
        "the environment inside the simulator."
    )
