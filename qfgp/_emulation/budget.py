"""How an emulation shares its budget among the design, the rounds and their calls."""

import math

from qfgp._laws.seeding import FEWEST_PAIRED
from qfgp._search.budget import SMALLEST
from qfgp._search.settings import Settings

_DESIGN = 0.2  # its share of the budget
_DESIGN_CALLS, _CALLS_PER_INPUT = 100, 12  # in the design, at most: the greater of the two
_GROWTH = 0.5  # a round's runs over all those before it
_USUAL_CALLS, _MOST_CALLS = 100, 512  # in a round


def _design_budget(settings: Settings) -> float:
    """A study that may stop early does not let a generous budget make its design larger."""
    total, cost = settings.max_draws or 0, settings.options.call_cost
    small = _most_calls(settings) * (FEWEST_PAIRED + cost)
    return min(_DESIGN * total, small) if settings.accuracy else _DESIGN * total


def _most_calls(settings: Settings) -> int:
    return max(_DESIGN_CALLS, _CALLS_PER_INPUT * len(settings.space.names))


def design_calls(settings: Settings) -> int:
    """The usual size of the initial design. It has every category, if half the budget allows."""
    space, fixed, cost = settings.space, settings.replications, settings.options.call_cost
    price = (fixed if isinstance(fixed, int) else FEWEST_PAIRED) + cost
    most = _most_calls(settings) * (FEWEST_PAIRED if space.environment.names else 1)
    wanted = max(2 * len(space.names) + 6, *(len(one.codes) for one in space.inputs))
    wanted = max(wanted, space.size or 0) if space.named else wanted
    least = (fixed if isinstance(fixed, int) else SMALLEST) + cost
    fewest = min(wanted, (settings.max_draws or 0) / 2 / least)
    calls = max(min(_design_budget(settings) / price, most), fewest, 2)
    return int(min(calls, space.settings_count, settings.most_inputs))


def design_draws(settings: Settings) -> int:
    """The size of each of its calls."""
    if isinstance(settings.replications, int):
        return settings.replications
    share = _design_budget(settings) / max(settings.n_initial, 2)
    return max(int(share - settings.options.call_cost + 1e-9), SMALLEST)


def round_budget(made: float, left: float) -> float:
    """The price of the next round, after so many draws. It leaves no remnant for another."""
    usual = max(_GROWTH * made, 1.0)
    return left if left < (1 + _GROWTH) * usual else usual


def call_draws(settings: Settings, price: float, noise: float) -> int:
    """The size of the calls in a round of this price.

    `noise` is a draw's variance over the emulator's own. While that is large, sharing a call's
    draws among more inputs would gain little. Calls that have a fixed cost are at least as large
    as gives the most information for their price.
    """
    if isinstance(settings.replications, int) and not settings.space.environment.names:
        return settings.replications
    cost = 0.0 if settings.space.environment.names else settings.options.call_cost
    size = min(noise / 2, max(price / _USUAL_CALLS, FEWEST_PAIRED))
    return max(round(size), round(min((cost * noise) ** 0.5, price / 2)), 1)


def round_calls(price: float, each: float, room: float) -> int:
    """The number of calls in a round, if each has this price."""
    return int(max(min(math.ceil(price / each), _MOST_CALLS, room), 1))
