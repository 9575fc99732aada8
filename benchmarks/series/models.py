"""Other people's models that give a series, each as a function on the unit cube.

They are an EoN epidemic on a network, a Ciw queue whose arrivals follow the hour of the day, Mesa's
Boltzmann and virus examples, and QuantLib's Heston process.
"""

import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
from scipy.stats import qmc

DESIGNS = [(2000, 1), (100, 20)]  # inputs, and runs at each
TRUTH = (16, 1000)
Run = tuple[np.ndarray, float, float]  # a series, and two numbers that vary together


@cache
def _contacts() -> object:
    import networkx

    return networkx.barabasi_albert_graph(400, 3, seed=0)


def epidemic(u: np.ndarray, seed: int) -> Run:
    """The infected among 400 people at 100 times, the outbreak's size, and its duration."""
    import EoN

    rng = np.random.default_rng(seed)
    people = rng.permutation(400).tolist()
    immune = people[2 : 2 + round(120 * u[2])]
    times, _, infected, recovered = EoN.fast_SIR(
        _contacts(), 0.1 + 0.5 * u[0], 0.6 + 0.8 * u[1], people[:2], immune or None, rng=rng
    )
    course = infected[np.searchsorted(times, 0.12 * np.arange(100), side="right") - 1]
    return course, recovered[-1] - recovered[0], times[-1]


def clinic(u: np.ndarray, seed: int) -> Run:
    """Those in a clinic at each hour of three days, the mean wait, and the longest."""
    import ciw

    ciw.seed(seed)
    hours = np.arange(1, 25)
    rates = (1.2 + 1.6 * u[0]) * (1 + (0.3 + 0.65 * u[1]) * np.sin(2 * np.pi * (hours - 8) / 24))
    spread = 0.3 + 0.7 * u[2]
    network = ciw.create_network(
        arrival_distributions=[ciw.dists.PoissonIntervals(list(rates), list(hours), 73)],
        service_distributions=[ciw.dists.Lognormal(-(spread**2) / 2, spread)],
        number_of_servers=[3],
    )
    simulation = ciw.Simulation(network, tracker=ciw.trackers.SystemPopulation())
    simulation.simulate_until_max_time(72)
    times, counts = np.array(simulation.statetracker.history).T
    waits = [one.waiting_time for one in simulation.get_all_records()]
    course = counts[np.searchsorted(times, np.arange(1, 73), side="right") - 1]
    return course, np.mean(waits), max(waits)


def wealth(u: np.ndarray, seed: int) -> Run:
    """The Gini coefficient in 40 rounds of giving, the richest one's wealth, and the last Gini."""
    from mesa.examples.basic.boltzmann_wealth_model.model import BoltzmannWealth

    model = BoltzmannWealth(round(15 + 30 * u[0]), round(4 + 10 * u[1]), round(4 + 10 * u[2]), seed)
    course = []
    for _ in range(40):
        model.agents.shuffle_do("step")
        course.append(model.compute_gini())
    return np.array(course), max(one.wealth for one in model.agents), course[-1]


def virus(u: np.ndarray, seed: int) -> Run:
    """The resistant among 30 computers in 50 steps, and the peak and the total of the infected."""
    from mesa.examples.basic.virus_on_network.agents import State
    from mesa.examples.basic.virus_on_network.model import VirusOnNetwork, number_state

    chances = {
        "virus_spread_chance": 0.05 + 0.35 * u[0],
        "gain_resistance_chance": 0.2 + 0.6 * u[1],
    }
    model = VirusOnNetwork(30, 2 + 3 * u[2], 2, seed=seed, **chances)
    counts = []
    for _ in range(50):
        if not counts or counts[-1][1]:  # without a case, a step changes nothing
            model.agents.shuffle_do("step")
        counts.append([number_state(model, one) for one in (State.RESISTANT, State.INFECTED)])
    resistant, infected = np.array(counts).T
    return resistant, infected.max(), infected.sum()


def price(u: np.ndarray, seed: int) -> Run:
    """A price with random volatility in 100 weeks, its greatest fall, and its mean variance."""
    import QuantLib as ql

    def flat(rate: float) -> object:
        return ql.YieldTermStructureHandle(
            ql.FlatForward(0, ql.TARGET(), rate, ql.Actual365Fixed())
        )

    variance, spot = (0.1 + 0.25 * u[1]) ** 2, ql.QuoteHandle(ql.SimpleQuote(100))
    process = ql.HestonProcess(
        flat(0.3 * u[0] - 0.1), flat(0), spot, variance, 1.5, variance, 0.1 + 0.4 * u[2], -0.7
    )
    uniform = ql.UniformRandomSequenceGenerator(200, ql.UniformRandomGenerator(seed + 1))
    normal = ql.GaussianRandomSequenceGenerator(uniform)
    generator = ql.GaussianMultiPathGenerator(process, ql.TimeGrid(2.0, 100), normal)
    sample = generator.next()  # the paths point into both of these, which must so outlive them
    paths = sample.value()
    prices, variances = (np.array([own[t] for t in range(1, 101)]) for own in (paths[0], paths[1]))
    return prices, (1 - prices / np.maximum.accumulate(prices)).max(), variances.mean()


@dataclass(frozen=True)
class Model:
    run: Callable[[np.ndarray, int], Run]
    kind: str


MODELS = {
    "epidemic": Model(epidemic, "counts"),
    "clinic": Model(clinic, "counts, seasonal"),
    "price": Model(price, "continuous"),
    "wealth": Model(wealth, "continuous"),
    "virus": Model(virus, "counts, cumulative"),
}


def runs(name: str, shape: tuple[int, int], folder: Path) -> tuple[np.ndarray, ...]:
    """Inputs (n, 3), series (n, N, T) and pairs (n, N, 2), which are simulated once and kept."""
    file, model, (n, count) = (
        folder / f"series {name} {shape[0]}x{shape[1]}.npz",
        MODELS[name],
        shape,
    )
    if not file.exists():
        rng = np.random.default_rng([n, count, list(MODELS).index(name)])
        X = qmc.LatinHypercube(3, rng=rng).random(n)
        seeds = rng.choice(2**31 - 1, (n, count), replace=False).tolist()
        Y = [[np.hstack(model.run(x, s)) for s in own] for x, own in zip(X, seeds, strict=True)]
        folder.mkdir(parents=True, exist_ok=True)
        np.savez(partial := file.with_suffix(f".{os.getpid()}.npz"), X=X, Y=np.array(Y, float))
        partial.replace(file)
    with np.load(file) as stored:
        return stored["X"], stored["Y"][..., :-2], stored["Y"][..., -2:]
