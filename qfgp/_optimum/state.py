"""What the search for the best input remembers from step to step."""

from dataclasses import asdict, dataclass, field
from typing import Any

from qfgp._legacy.study import upgraded_state
from qfgp._optimum.region import TrustRegion
from qfgp._search.models import Memory


@dataclass(frozen=True)
class State:
    """It is stored as JSON with each trial.

    Attributes:
        whole: The last fit to all inputs, which the next starts from.
        local: The same for the trust region's emulator.
        region: The trust region, if an emulator of its own serves it better.
        reviewed: The number of results when it was last chosen.
        gain: The improvement last expected within it by its own emulator, if that is known.
        explored: The number of space-filling calls since the design.
        finals: The ids of the closing calls since the last step of the search.
        queue: The finalists that the present round of closing calls has yet to run.
        answer: The best inputs at the last step.
        answer_since: The number of results when they became that.
    """

    whole: Memory = field(default_factory=dict)
    local: Memory = field(default_factory=dict)
    region: TrustRegion | None = None
    reviewed: int | None = None
    gain: float | None = None
    explored: int = 0
    finals: list[int] = field(default_factory=list)
    queue: list[list[float]] = field(default_factory=list)
    answer: list[list[float]] = field(default_factory=list)
    answer_since: int = 0

    @staticmethod
    def from_dict(stored: dict[str, Any]) -> "State":
        fields = dict(upgraded_state(stored))
        if fields.get("region"):
            fields["region"] = TrustRegion(**fields["region"])
        return State(**fields)

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)
