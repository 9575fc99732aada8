import numpy as np
import pytest

import qfgp

RULE = "<img src=x onerror=alert(1)>"


def shop(staff, stock, rule, seed):
    rng = np.random.default_rng(seed)
    wait = rng.gamma(4, (2.5 if rule == RULE else 2) / staff) + 3 / (1 + stock)
    return {"cost": 30 * staff + 8 * stock, "<b>wait</b>": wait}


def make_study(path):
    space = qfgp.Box(
        {"staff": range(1, 13), "stock": (0, 5), "rule": ["FIFO", RULE]},
        subject_to=["staff + stock <= 14"],
    )
    return qfgp.Study(
        space,
        qfgp.Mean(of="cost"),
        direction="minimize",
        constraints=[qfgp.Constraint(qfgp.Quantile(0.9, of="<b>wait</b>"), at_most=4)],
        start=[{"staff": 9, "stock": 4, "rule": RULE}],
        n_initial=30,
        replications=100,
        max_draws=4000,
        options=qfgp.Options(common_seeds=False),
        storage=path,
    )


@pytest.fixture(scope="session")
def new_study():
    """A function that makes the shop's study at a path, and the shop as a simulator."""
    return make_study, qfgp.per_run(shop)


@pytest.fixture(scope="session")
def stored(tmp_path_factory):
    """A study's storage, and its result."""
    path = tmp_path_factory.mktemp("explore") / "shop.db"
    return path, make_study(path).run(qfgp.per_run(shop), 4)
