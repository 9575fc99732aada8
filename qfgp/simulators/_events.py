"""The maintenance event model, for many replications of one strategy at once.

A *generation* counts a unit's components: 0 is the one in place at year 0. A *slot* is one unit
of one replication, numbered replication × units + unit. A *spare* is known by the year from which
it is in stock.

A preventive replacement brings its own part, so it concerns its unit alone, and is settled as soon
as the component it removes is fitted. What is left is a queue of failures for spares: each round
of the loop serves the next failure of every replication that still has one before the horizon.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor


class Rules(NamedTuple):
    """What all strategies have in common, besides the lives. Costs are not yet discounted."""

    stock: int
    delay: float
    horizon: float
    rate: float
    spare_cost: float
    replacement_cost: float
    failure_cost: float
    outage_cost: float


def _exponential(uniform: Tensor) -> Tensor:
    """Turn float32 uniforms into float64 exponentials, each from the middle of its cell."""
    return uniform.double().add_(2.0**-25).log_().neg_()


class Lives:
    """The Weibull lives of the components of `n` replications.

    Whole generations are drawn, in order and when first needed, so a component's life is the same
    under every strategy. A component's number is generation × slots + slot.
    """

    def __init__(
        self, ages: Sequence[float], shape: float, scale: float, n: int, generator: torch.Generator
    ) -> None:
        self._shape, self._scale, self._generator = shape, scale, generator
        self.slots = n * len(ages)
        self._uniform = self._draw(generations=5)
        age = torch.tensor(ages, dtype=torch.float64, device=generator.device)
        # Given survival to its age, a component fails once its hazard has grown by an exponential.
        hazard = (age / scale) ** shape + _exponential(self._uniform.narrow(0, 0, self.slots)).view(
            n, -1
        )
        self.remaining = self._age_at(hazard).sub_(age).clamp_(min=0)  # (n, units): generation 0

    def _draw(self, generations: int) -> Tensor:
        # Single precision halves the largest cost of a call, and leaves 2^24 possible lives.
        size, source = generations * self.slots, self._generator
        return torch.rand(size, generator=source, dtype=torch.float32, device=source.device)

    def _age_at(self, hazard: Tensor) -> Tensor:
        return hazard.log_().div_(self._shape).exp_().mul_(self._scale)

    def reach(self, component: int) -> None:
        """Draw generations until the component of that number has a life."""
        while component >= len(self._uniform):
            self._uniform = torch.cat([self._uniform, self._draw(generations=1)])

    def of(self, components: Tensor) -> Tensor:
        """Return the lives of new components within reach; generations 1 to 4 always are."""
        return self._age_at(_exponential(self._uniform.index_select(0, components)))


def failure_cost(rules: Rules, year: Tensor, restart: Tensor) -> Tensor:
    """Return the discounted cost of failures before the horizon, with their forced outages."""
    outage = restart.clamp(max=rules.horizon).sub_(year)
    if rules.rate:  # the integral of the discount factor over the outage, seen from its start
        outage.mul_(-rules.rate).expm1_().div_(-rules.rate)
    cost = outage.mul_(rules.outage_cost).add_(rules.failure_cost)
    return cost.mul_(year.mul(-rules.rate).exp_())


def reference_cost(rules: Rules, lives: Lives) -> Tensor:
    """Return the discounted costs (n,) of running every unit to failure."""
    if rules.stock:
        return Strategy(rules, lives).run()
    # Without spares each unit waits for its own order, so there is no queue to follow.
    year = lives.remaining.view(-1)
    cost, slot = torch.zeros_like(year), torch.arange(lives.slots, device=year.device)
    first = 0  # the number of the current generation's first component
    while len(going := (year < rules.horizon).nonzero().view(-1)):
        if len(going) < len(year):
            year, slot = year.index_select(0, going), slot.index_select(0, going)
        restart = year + rules.delay
        cost.scatter_add_(0, slot, failure_cost(rules, year, restart))
        first += lives.slots
        lives.reach(first)
        year = lives.of(slot + first).add_(restart)
    return cost.view_as(lives.remaining).sum(dim=1)


class Strategy:
    """The replications of one strategy. With no replacements and no orders, the reference."""

    def __init__(
        self,
        rules: Rules,
        lives: Lives,
        replacements: Sequence[float] = (),
        orders: Sequence[float] = (),
    ) -> None:
        self.rules, self.lives = rules, lives
        first = lives.remaining
        n, self.units = first.shape
        bought = sum(math.exp(-rules.rate * year) for year in orders if year < rules.horizon)
        self.cost = first.new_full((n,), rules.spare_cost * bought)
        self.successor = torch.arange(lives.slots, 2 * lives.slots, device=first.device)  # by slot
        # These three hold only the m replications that still have a failure to come.
        self.rows = torch.arange(n, device=first.device)
        self.failure = first.clone()  # (m, units): the year each unit next fails
        arrivals = [0.0] * rules.stock + [year + rules.delay for year in orders]
        self.spares = [first.new_full((n,), year) for year in arrivals]  # in no order

        self.dates: Tensor | None = None
        if replacements:
            dates = [t if t < rules.horizon else math.nan for t in replacements]  # NaN: never due
            prices = [rules.replacement_cost * math.exp(-rules.rate * t) for t in replacements]
            self.dates = torch.tensor(dates, dtype=first.dtype, device=first.device)
            self.prices = torch.tensor(prices, dtype=first.dtype, device=first.device)
            due = first >= self.dates
            renewed = lives.of(self.successor).view(n, -1).add_(self.dates)
            self.failure = torch.where(due, renewed, first)
            self.successor.add_(due.view(-1), alpha=lives.slots)
            self.cost += due.double() @ self.prices

    def run(self) -> Tensor:
        """Serve every failure before the horizon; return the discounted costs (n,)."""
        while True:
            year, unit = self.failure.min(dim=1)
            # The number of failures has no bound, so each round must ask the device two things:
            # which replications go on, and how many generations they need.
            going = (year < self.rules.horizon).nonzero().view(-1)
            if len(going) == 0:
                return self.cost
            if len(going) < len(year):
                year, unit, self.rows, *self.spares = (
                    part.index_select(0, going) for part in (year, unit, self.rows, *self.spares)
                )
                self.failure = self.failure.index_select(0, going)
            slot, component = self.locate(unit)
            self.lives.reach(int(component.max()) + (self.dates is not None) * self.lives.slots)
            self.repair(year, unit, slot, component)

    def locate(self, unit: Tensor) -> tuple[Tensor, Tensor]:
        """Return the slot of each replication's `unit` (m,), and the component it gets next."""
        slot = unit.add(self.rows, alpha=self.units)
        return slot, self.successor.index_select(0, slot)

    def repair(self, year: Tensor, unit: Tensor, slot: Tensor, component: Tensor) -> None:
        """Fit `component` to the `unit` that failed at `year`, all (m,), and count the cost."""
        rules, lives = self.rules, self.lives
        # The failure orders a part. The unit takes the earliest of it and the spares.
        ready = year + rules.delay
        for i, spare in enumerate(self.spares):
            ready, self.spares[i] = torch.minimum(ready, spare), torch.maximum(ready, spare)
        restart = torch.maximum(ready, year)

        cost = failure_cost(rules, year, restart)
        failure, successor = lives.of(component).add_(restart), component + lives.slots
        if self.dates is not None:
            date = self.dates.index_select(0, unit)
            due = (restart < date) & (failure >= date)
            failure = torch.where(due, lives.of(successor).add_(date), failure)
            successor.add_(due, alpha=lives.slots)
            cost += self.prices.index_select(0, unit).mul_(due)
        self.failure.scatter_(1, unit.unsqueeze(1), failure.unsqueeze(1))
        self.successor.scatter_(0, slot, successor)
        self.cost.scatter_add_(0, self.rows, cost)
