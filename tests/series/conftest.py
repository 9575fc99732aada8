from types import SimpleNamespace

import numpy as np
import pytest

import qfgp

DAYS = np.arange(1, 21)


def outbreaks(contact, seed):
    """Chain-binomial outbreaks among 120 people, one for each entry of `contact`."""
    rng, contact = np.random.default_rng(seed), np.asarray(contact, float)
    healthy, ill, beds, total = np.full(contact.shape, 118), np.full(contact.shape, 2), [], []
    for _ in DAYS:
        new = rng.binomial(healthy, 1 - np.exp(-contact * ill / 120))
        healthy, ill = healthy - new, ill + new - rng.binomial(ill, 0.45)
        beds.append(ill)
        total.append(120 - healthy)
    beds, total = np.stack(beds, -1), np.stack(total, -1)
    return {"beds": beds, "total": total, "cost": beds.sum(-1) + rng.normal(0, 8, contact.shape)}


@pytest.fixture(scope="session")
def ward():
    """An emulator of two series and a number, its runs, and the simulator."""
    x = np.linspace(0.5, 1.3, 40)
    runs = outbreaks(np.repeat(x[:, None], 12, 1), 0)
    given = {k: qfgp.Series(v, DAYS) if v.ndim == 3 else v for k, v in runs.items()}
    return SimpleNamespace(em=qfgp.QuantileEmulator().fit(x, given), x=x, runs=runs, run=outbreaks)
