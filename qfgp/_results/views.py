"""The emulators that a result asks: a local one near the answer, and that of all inputs."""

from dataclasses import dataclass

import torch
from torch import Tensor

from qfgp._laws.outputs import Outputs
from qfgp._search.planner import Findings
from qfgp._spaces.space import Space


@dataclass(frozen=True, eq=False)
class Views:
    """All have the environment mixed in. Without a local emulator, `near` is `whole`.

    Those two steer the study and judge its answer. `laws` are those of the result's emulator.
    """

    whole: Outputs
    near: Outputs
    part: Space
    laws: Outputs

    @staticmethod
    def of(findings: Findings) -> "Views":
        whole = findings.emulator._outputs.mixing(findings.part._environment)
        near = whole if findings.local is None else findings.local._outputs
        return Views(whole, near, findings.part, whole.chosen(findings.emulator._fit_settings()))

    def holds(self, X: Tensor) -> Tensor:
        """(m,) which points `near` serves: those of its part, and the inputs it was fitted to."""
        if self.near is self.whole:
            return torch.ones_like(X[:, 0], dtype=torch.bool)
        low, high = self.part._extent.to(X.device)
        return ((low <= X) & (high >= X)).all(1) | (X[:, None] == self.near.main.X).all(2).any(1)
