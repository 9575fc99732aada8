"""The search's emulators, of all inputs or of a trust region, each refitted from its last fit."""

from collections.abc import Callable, Sequence
from typing import Any

import torch

from qfgp._emulator.emulator import QuantileEmulator, adopting, outputs_of
from qfgp._gp.fit import Start
from qfgp._laws.curves.law import CurveLaw
from qfgp._laws.curves.transforms import Transforms
from qfgp._laws.law import Law
from qfgp._laws.outputs import Outputs
from qfgp._search.fitting import Fitter, Groups, check_kernel_given
from qfgp._search.settings import Settings
from qfgp._spaces.encoding import Encoding
from qfgp._storage.trial import Trial, stratum_of

Memory = dict[str, Any]
# The most principal directions of a search's fit and of an answer's. With common seeds there are
# fewer, since a seed's luck is smooth and would pass for signal.
_BASES, _PAIRED_BASES = (5, 12), (3, 5)
_COLD_GROWTH = 1.25  # a fit also tries the standard starts once the trials have grown so much
_TUNING_GROWTH = 0.04  # of a model's inputs: until so many results are new, it holds its theta


def _remembered(law: Law) -> Memory:
    assert isinstance(law, CurveLaw)
    start, warp = law.fit.start, law.warp
    transforms = [warp.centre, warp.scale, *law.encoding.transforms]
    pilot = None if law.pilot is None else law.pilot.tolist()
    return {
        "kernel": start.kernel,
        "theta": start.theta.tolist(),
        "transforms": transforms,
        "pilot": pilot,
    }


class Models:
    """Fits to some `groups` of the trials. With an `encoding`, they are a local model's."""

    def __init__(self, settings: Settings, fitter: Fitter, device: torch.device) -> None:
        self._settings, self._fitter, self.device = settings, fitter, device
        self._bases = _PAIRED_BASES if settings.pairs else _BASES
        self._fitted: dict[tuple[str, bool], tuple[object, Outputs]] = {}

    def _emulator(
        self, use: tuple[str, bool], key: object, groups: Groups, fit: Callable[[], Outputs]
    ) -> QuantileEmulator:
        check_kernel_given(self._settings)
        if use not in self._fitted or self._fitted[use][0] != key:
            self._fitted[use] = (key, fit())
        outputs = self._fitted[use][1]
        # The answer's emulator is the user's to change.
        laws = outputs.copy() if use[0] == "answer" else outputs
        return adopting(self._fitter.blank(len(groups)), laws)

    def refit(
        self, trials: Sequence[Trial], groups: Groups, encoding: Encoding | None, memory: Memory
    ) -> tuple[QuantileEmulator, Memory]:
        """Fit from the last fit's hyperparameters, or repeat that fit if nothing is new."""
        complete = sum(trial.state == "complete" for trial in trials)
        if memory.get("complete") != complete:
            # Calls in sampled environments are many and small, and all at a few plans.
            chosen = sum(one.state == "complete" and not stratum_of(one) for one in trials)
            cold = chosen >= _COLD_GROWTH * memory.get("cold_at", 0)
            memory = memory | {"complete": complete, "start": memory.get("fit"), "cold": cold}
            memory["cold_at"] = chosen if cold else memory["cold_at"]
            if cold or complete >= memory.get("tuned_at", 0) + _TUNING_GROWTH * len(groups):
                memory["tuned_at"] = complete
        last = memory["start"] or {}
        starts = {name: self._start(own, memory, encoding) for name, own in last.items()}
        emulator = self._emulator(
            ("search", encoding is None),
            (groups, memory["start"], memory["cold"], memory.get("tuned_at"), _key(encoding)),
            groups,
            lambda: self._fitter.outputs(trials, groups, encoding, self._bases[0], starts),
        )
        return emulator, memory | {
            "fit": {k: _remembered(v) for k, v in outputs_of(emulator).items()}
        }

    def _start(
        self, fit: Memory, memory: Memory, encoding: Encoding | None
    ) -> tuple[Start, Transforms]:
        theta = torch.tensor(fit["theta"], dtype=torch.float64, device=self.device)
        centre, scale, *inputs = fit["transforms"]
        transforms = Transforms(
            (centre, scale), tuple(inputs) if encoding is None else encoding.transforms
        )
        pilot = theta.new_tensor(fit["pilot"]) if fit.get("pilot") else None
        held = memory.get("tuned_at", memory["complete"]) < memory["complete"]
        return Start(fit["kernel"], theta, memory["cold"], held, pilot, quick=True), transforms

    def final(self, trials: Sequence[Trial], groups: Groups, memory: Memory) -> QuantileEmulator:
        """The result's emulator, with the inputs' transforms of the last fit to all of them.

        It is a fit of its own, so it changes no trial.
        """
        chosen = {name: fit["transforms"][2:] for name, fit in memory.get("fit", {}).items()}
        return self._emulator(
            ("answer", True),
            (groups, chosen),
            groups,
            lambda: self._fitter.outputs(trials, groups, None, self._bases[1], None, chosen),
        )


def _key(encoding: Encoding | None) -> object:
    return encoding and (encoding.centre.tolist(), encoding.span.tolist(), encoding.transforms)
