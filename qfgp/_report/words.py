"""Numbers and objectives in words that need no statistics."""

import math
from dataclasses import dataclass, field

from qfgp._goals.objectives import (
    CVaR,
    Mean,
    Objective,
    Probability,
    Quantile,
    tail_share,
)
from qfgp.plots._words import side

_CLEAR, _LIKELY = 0.05, 0.2  # a runner-up's chances of being better, below which it is worse


@dataclass(frozen=True)
class Amount:
    """An estimate and its 95% interval, rounded alike. An exact value has the interval ""."""

    value: str
    interval: str
    predicted: bool = field(default=False, compare=False)  # and not measured on an input's runs

    @property
    def uncertain(self) -> bool:
        """Whether the interval says more than the value does."""
        return self.interval not in ("", f"{self.value} to {self.value}")


def amount(
    objective: Objective, value: float, interval: tuple[float, float], units: bool = False
) -> Amount:
    """Round to the digits that the interval's width warrants, and at least to any `units`."""
    scale, unit = (100, "%") if isinstance(objective, Probability) else (1, "")
    numbers = [scale * number for number in (value, *interval)]
    size, width = max(map(abs, numbers)), numbers[2] - numbers[1]
    nearer = min(numbers[0] - numbers[1], numbers[2] - numbers[0])
    width = min(max(4 * nearer, width / 10), width)  # a lopsided interval says more on one side
    grain = max(width if width > 1e-9 * size else size / 100, 0.01 if unit else 0.0) or 1.0
    places = -math.floor(math.log10(grain / 4))
    places = max(places, 0) if unit or units else places
    if all(float(number).is_integer() for number in numbers):
        places = min(places, 0)
    if places > 7 or size >= 1e13:
        digits = max(math.floor(math.log10(size)) + places, 1)
        shown = [f"{number:.{digits}e}" for number in numbers]
    else:
        shown = [f"{round(number, places) + 0.0:,.{max(places, 0)}f}" for number in numbers]
    middle, low, high = (_signed(number) + unit for number in shown)
    if unit and numbers[1] >= 0 and numbers[1] < numbers[2] and float(shown[0]) in (0, 100):
        middle, low, high = _uncertain_chance(numbers, places)
    return Amount(middle, f"{low} to {high}")


def _uncertain_chance(percents: list[float], places: int) -> tuple[str, ...]:
    """A chance that rounds to never or to always is called neither, and keeps some interval."""
    step = 10.0**-places
    if percents[0] < 50:
        return f"under {step:.{places}f}%", "0%", f"{max(percents[2], step):.{places}f}%"
    return f"over {100 - step:.{places}f}%", f"{min(percents[1], 100 - step):.{places}f}%", "100%"


def whole(value: float, interval: tuple[float, float]) -> Amount:
    """The same for a figure that can only be a whole number."""
    ends = math.floor(interval[0] + 1e-9), math.ceil(interval[1] - 1e-9)
    return amount(Mean(), round(value), ends)


def points(value: float, interval: tuple[float, float]) -> Amount:
    """The same for a difference of two chances, in percentage points."""
    low, high = (100 * end for end in interval)
    if max(-low, high) < 0.01:
        return Amount("under 0.01 points", "")
    found = amount(Mean(), 100 * value, (low, high), units=True)
    return Amount(f"{found.value} points", found.interval)


def exact(value: float, doubt: float) -> Amount:
    """A value that needs no interval, to six digits; nothing far below `doubt` is shown."""
    size = max(abs(value), 1e3 * doubt) or 1.0
    places = max(5 - math.floor(math.log10(size)), 0)
    if places > 12 or size >= 1e13:
        return Amount(_signed(f"{round(value, places) + 0.0:.6g}"), "")
    number = f"{round(value, places) + 0.0:,.{places}f}"
    return Amount(_signed(number.rstrip("0").rstrip(".") if places else number), "")


def _signed(number: str) -> str:
    return "−" + number[1:] if number.startswith("-") else number


def meaning(objective: Objective) -> str:
    """What an objective measures."""
    if isinstance(objective, Quantile):
        return (
            f"{100 * objective.p:g}% of runs fall below this value, and "
            f"{100 * (1 - objective.p):g}% above."
        )
    if isinstance(objective, CVaR):
        end = "lowest" if objective.tail == "lower" else "highest"
        return f"The average over the {end} {100 * tail_share(objective):g}% of runs."
    if isinstance(objective, Probability):
        return f"The share of runs that give {side(objective)}."
    return "The average over all runs."


def standing(chance_better: float) -> str:
    """How a runner-up compares with the answer."""
    if chance_better < _CLEAR:
        return "Clearly worse"
    if chance_better > 1 - _LIKELY:
        return "Clearly better" if chance_better > 1 - _CLEAR else "Probably better"
    return "Probably worse" if chance_better < _LIKELY else "Too close to call"


def comparison(chances: list[float], recommended: bool = True) -> str:
    """Whether the answer, or else a plan of the user's, can be told apart from its runners-up."""
    subject = "This setting" if recommended else "This plan"
    if not recommended and (better := sum(one > 1 - _LIKELY for one in chances)):
        return f"{subject} is probably worse than {count(better, 'other')}."
    if close := sum(one >= _LIKELY for one in chances):
        others = count(close, "runner-up", "runners-up")
        return (
            f"{subject} cannot be told apart from {others}. Choose among them on other "
            "grounds, or simulate more."
        )
    if max(chances) >= _CLEAR:
        return f"{subject} is probably, but not clearly, better than every runner-up."
    return f"{subject} is clearly better than every runner-up."


def count(number: int, one: str, many: str | None = None) -> str:
    """A number with its noun, in the singular or the plural."""
    return f"{number:,} {one if number == 1 else many or one + 's'}"


def sentence(words: str) -> str:
    """Start with a capital, and leave the rest alone."""
    return words[:1].upper() + words[1:]
