"""Other people's models whose runs fall into regimes, each as a function on the unit cube.

They are Mesa's Schelling and Epstein examples, an EoN epidemic on a network, a Ciw queue near
overload, and SimOpt's iron ore mine. Every second output is held out: qfgp was developed on the
others.
"""

import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
from scipy.stats import qmc

os.environ.setdefault("MRG32K3A_BACKEND", "rust")
DESIGNS = [(2000, 1), (100, 20), (30, 10)]  # inputs, and runs at each
TRUTH = (20, 1000)


def schelling(u: np.ndarray, seed: int) -> list[float]:
    """Up to 15 rounds of moving house on a 9 × 9 grid."""
    from mesa.examples.basic.schelling.model import Schelling

    model = Schelling(9, 9, 0.5 + 0.35 * u[0], 0.15 + 0.35 * u[1], 0.2 + 0.55 * u[2], seed=seed)
    model.datacollector.agent_reporters.clear()
    unhappy = [len(model.agents) - model.happy]
    while model.running and len(unhappy) <= 15:
        model.step()
        unhappy.append(len(model.agents) - model.happy)
    pairs = [a.type == b.type for a in model.agents for b in a.cell.neighborhood.agents]
    return [len(unhappy) - 1, np.mean(pairs), sum(unhappy), model.happy / len(model.agents)]


def epstein(u: np.ndarray, seed: int) -> list[float]:
    """15 steps of civil violence on a 9 × 9 grid."""
    from mesa.examples.advanced.epstein_civil_violence.model import EpsteinCivilViolence

    settings = {"cop_density": 0.02 + 0.1 * u[0], "legitimacy": 0.55 + 0.35 * u[1]}
    model = EpsteinCivilViolence(
        9, 9, citizen_vision=2, cop_vision=2, max_jail_term=round(2 + 18 * u[2]), seed=seed,
        **settings,
    )  # fmt: skip
    model.datacollector.agent_reporters.clear()
    active, jailed = [], []
    for _ in range(15):
        model.step()
        active.append(model.ACTIVE)
        jailed.append(model.ARRESTED)
    return [max(active), active[-1], jailed[-1], np.mean(active)]


@cache
def _contacts() -> object:
    import networkx

    return networkx.barabasi_albert_graph(400, 3, seed=0)


def epidemic(u: np.ndarray, seed: int) -> list[float]:
    """An outbreak from two cases among 400 people, some of whom are immune."""
    import EoN

    rng = np.random.default_rng(seed)
    people = rng.permutation(400).tolist()
    immune = people[2 : 2 + round(120 * u[2])]
    times, _, infected, recovered = EoN.fast_SIR(
        _contacts(), 0.1 + 0.5 * u[0], 0.6 + 0.8 * u[1], people[:2], immune or None, rng=rng
    )
    return [recovered[-1] - recovered[0], infected.max(), times[-1], times[infected.argmax()]]


def queue(u: np.ndarray, seed: int) -> list[float]:
    """120 customers at two servers, with a load from 0.6 to 1.2 and a limited waiting room."""
    import ciw

    ciw.seed(seed)
    spread = 0.3 + 0.9 * u[1]
    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Exponential(2 * (0.6 + 0.6 * u[0]))],
        service_distributions=[ciw.dists.Lognormal(-(spread**2) / 2, spread)],
        number_of_servers=[2],
        queue_capacities=[round(8 + 22 * u[2])],
    )
    simulation = ciw.Simulation(network)
    simulation.simulate_until_max_customers(120)
    records = simulation.get_all_records()
    waits = [one.waiting_time for one in records if one.record_type == "service"]
    left = simulation.nodes[1].number_of_individuals
    return [np.mean(waits), max(waits), len(records) - len(waits), left]


def iron_ore(u: np.ndarray, seed: int) -> list[float]:
    """A year of IRONORECONT's mine, given the prices at which it starts, stops and sells."""
    from mrg32k3a.mrg32k3a import MRG32k3a
    from simopt.models.ironore import IronOre

    prices = {"price_prod": 70 + 40 * u[0], "price_stop": 30 + 35 * u[1]}
    model = IronOre(prices | {"price_sell": 90 + 40 * u[2]})
    model.before_replicate([MRG32k3a(s_ss_sss_index=[seed, 0, 0])])
    found = model.replicate()[0]
    return [found["total_profit"], found["frac_producing"], found["mean_stock"]]


@dataclass(frozen=True)
class Model:
    run: Callable[[np.ndarray, int], list[float]]
    outputs: tuple[str, ...]
    inputs: int = 3


MODELS = {
    "Schelling": Model(schelling, ("rounds", "segregation", "moves", "happy")),
    "Epstein": Model(epstein, ("peak", "active", "jailed", "mean active")),
    "epidemic": Model(epidemic, ("size", "peak", "duration", "time of peak")),
    "queue": Model(queue, ("mean wait", "longest wait", "turned away", "left")),
    "iron ore": Model(iron_ore, ("profit", "producing", "stock")),
}
_OUTPUTS = [(name, output) for name, model in MODELS.items() for output in model.outputs]
DEVELOPED_ON, HELD_OUT = _OUTPUTS[::2], _OUTPUTS[1::2]


def runs(name: str, shape: tuple[int, int], folder: Path) -> tuple[np.ndarray, np.ndarray]:
    """Inputs (n, d) and their runs (n, N, outputs), which are simulated once and kept."""
    file, model, (n, count) = folder / f"{name} {shape[0]}x{shape[1]}.npz", MODELS[name], shape
    if not file.exists():
        rng = np.random.default_rng([n, count, list(MODELS).index(name)])
        X = qmc.LatinHypercube(model.inputs, rng=rng).random(n)
        seeds = rng.choice(2**31, (n, count), replace=False).tolist()
        Y = [[model.run(x, seed) for seed in own] for x, own in zip(X, seeds, strict=True)]
        folder.mkdir(parents=True, exist_ok=True)
        np.savez(partial := file.with_suffix(f".{os.getpid()}.npz"), X=X, Y=np.array(Y, float))
        partial.replace(file)
    with np.load(file) as stored:
        return stored["X"], stored["Y"]
