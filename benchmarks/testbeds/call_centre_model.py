"""A call centre in Ciw, and the whole of its study with qfgp."""

import ciw
import numpy as np

import qfgp

CALLS, LIMIT = 100, 2.0


def centre(front, back, rule, seed):
    """One busy spell. Its wait is the minutes in queues that nine callers in ten keep to."""
    ciw.seed(seed)
    arrivals = [*np.random.default_rng(seed).exponential(0.5, CALLS).tolist(), float("inf")]
    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Sequential(arrivals), None],
        service_distributions=[ciw.dists.Exponential(1 / 2.5), ciw.dists.Exponential(1 / 4)],
        routing=[[0.0, 0.35], [0.0, 0.0]],
        number_of_servers=[front, back],
        service_disciplines=[getattr(ciw.disciplines, rule)] * 2,
    )
    simulation = ciw.Simulation(network)
    simulation.simulate_until_max_customers(CALLS)
    callers = simulation.nodes[-1].all_individuals
    waits = [sum(record.waiting_time for record in one.data_records) for one in callers]
    return {"cost": 20 * front + 28 * back, "wait": np.quantile(waits, 0.9)}


def cheapest_plan(seed=0, model=centre):
    """The cheapest plan whose wait is at most two minutes in nine spells of ten."""
    space = qfgp.Grid(
        {"front": range(1, 16), "back": range(1, 16), "rule": ["FIFO", "LIFO"]},
        subject_to=["front + back <= 18"],
    )
    service = qfgp.Constraint(qfgp.Quantile(0.9, of="wait"), at_most=LIMIT)
    return qfgp.optimize(
        qfgp.per_run(model), space, qfgp.Mean(of="cost"), direction="minimize",
        constraints=[service], max_draws=2000, seed=seed,
    )  # fmt: skip
